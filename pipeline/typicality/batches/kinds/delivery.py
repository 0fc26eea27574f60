"""A batch that is empty, too short or too long, or that repeats itself or an earlier one."""

from collections.abc import Iterator

from typicality.batches import gauges, wording
from typicality.batches.band import FEWEST
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.figures import most_alike
from typicality.batches.gauges import Figure
from typicality.batches.history import Batch
from typicality.batches.outline import Kind

#: Fewer rows or distinct values may well be the same on two days.
_FEWEST_TELLING = 10
_LEAST_OVERLAP = 0.05


def whole_batch(case: Case) -> Problem | None:
    """What makes it pointless to look at the columns."""
    batch = case.batch
    if not batch.rows and case.findings.refusal:
        return Problem(ProblemKind.UNREADABLE, None, case.findings.refusal)
    if not batch.rows:
        before = f"; {case.had(gauges.ROWS)}" if case.earlier(gauges.ROWS) else ""
        return None if _may_be_empty(case) else Problem(ProblemKind.ROW_COUNT, None, f"it has no rows{before}.")
    if message := _repetition(case):
        return Problem(ProblemKind.REPEATED_BATCH, None, message)
    return None


def _may_be_empty(case: Case) -> bool:
    """As on every Sunday, or ever since an empty batch was accepted."""
    *days, today = case.history.days(case.batch)
    batches = case.history.batches
    empty = [day for day, each in zip(days, batches, strict=True) if not each.rows and not each.is_addition]
    is_weekly = sum(day % 7 == today % 7 for day in empty) >= 2
    return case.batch.is_addition or is_weekly or 5 * len(empty) > len(days) or [b.rows for b in batches[-2:]] == [0, 0]


def _repetition(case: Case) -> str | None:
    if max(case.earlier(gauges.SEEN_BEFORE), default=0) >= 0.98:
        return None  # This feed repeats its rows, as a daily snapshot does.
    if case.findings.copy_of:
        return f"it has the same rows as {case.findings.copy_of}."
    is_repeat = case.rose(gauges.SEEN_BEFORE, usual=0) or _is_first_overlap(case)
    if is_repeat and (closest := most_alike(case.batch, case.history)):
        other, part = closest[0], closest[1].value
        if part == 1 and other.rows == case.batch.rows:
            return f"it has the same rows as {other.name}."
        return f"about {wording.percent(part)} of its rows are the same rows as in {other.name}."
    twins = [each for each in case.history.batches if _has_same_numbers(case, each)]
    if len(twins) == 1 and not _is_accepted(twins[0]):
        return f"it has the same rows as {twins[0].name}, as far as its numbers show."
    return None


def _is_first_overlap(case: Case) -> bool:
    """Where no row has ever come twice, as with ids or times, a small share of old rows is no accident."""
    reading, earlier = case.readings.get(Figure(gauges.SEEN_BEFORE.name)), case.earlier(gauges.SEEN_BEFORE)
    if not reading or len(earlier) < FEWEST or max(earlier) > 0:
        return False
    compared = round(reading.noise**-2)
    return reading.value >= _LEAST_OVERLAP and round(reading.value * compared) >= _FEWEST_TELLING


def _is_accepted(batch: Batch) -> bool:
    return any(problem["kind"] == ProblemKind.REPEATED_BATCH for problem in batch.problems)


def _has_same_numbers(case: Case, other: Batch) -> bool:
    """Old rows may come again under new dates."""
    if not other.outline or other.rows != case.batch.rows:
        return False
    varied = [
        (name, column.quantiles, past)
        for name, column, past in case.columns(Kind.NUMBER)
        if column.distinct >= _FEWEST_TELLING and name in other.outline.columns
    ]
    changing = [
        (n, now) for n, now, past in varied if len({tuple(e.quantiles) for e in past.filled}) == len(past.filled) > 2
    ]
    same = sum(other.outline.columns[name].quantiles == now for name, now in changing)
    return same >= max(2, len(changing) - 1)


def problems(case: Case) -> Iterator[Problem]:
    rows = case.batch.rows
    copies, distinct = case.outline.copies, case.outline.hashed - case.outline.repeated
    is_copied = copies > 1 and distinct >= _FEWEST_TELLING and all(each.copies == 1 for each in case.recent[-2:])
    if is_copied or case.rose(gauges.REPEATED, usual=None if case.recent else 0.25):
        part = case.value(gauges.REPEATED)
        cause = f" Every row comes {'twice' if copies == 2 else f'{copies} times'}." if is_copied else ""
        before = f"; {case.had(gauges.REPEATED)}" if case.earlier(gauges.REPEATED) else ""
        message = f"{wording.percent(part)} of its {rows:,} rows repeat another row{before}.{cause}"
        yield Problem(ProblemKind.REPEATED_ROWS, None, message)
    elif case.side(gauges.ROWS):
        expected = wording.rough(case.expected(gauges.ROWS))
        message = (
            f"it has {rows:,} row{'s' * (rows > 1)}, where about {expected} were expected; {case.had(gauges.ROWS)}."
        )
        yield Problem(ProblemKind.ROW_COUNT, None, message)
