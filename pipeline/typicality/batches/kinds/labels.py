"""Labels that are new, gone, written in another way, or mixed in other proportions."""

from collections.abc import Iterator
from statistics import median

from typicality.batches import gauges, wording
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.history import RECENT
from typicality.batches.outline import ColumnOutline, Kind
from typicality.batches.past import DATED, Past
from typicality.columns import hints

#: A label that every batch has had is gone if even a batch that was poor in it would have given this many rows.
_EXPECTED_ROWS, _EXPECTED_ROWS_OF_A_CODE = 7, 12
_FEW_LABELS = 12


def problems(case: Case) -> Iterator[Problem]:
    for name, column, past in case.columns(Kind.LABEL):
        if _follows_the_calendar(past):
            continue
        gone = next((label for label in case.labels[name] if _is_gone(case, name, label, column)), None)
        new = [(value, n) for value, n in zip(column.values, column.counts, strict=True) if value not in past.values]
        has_successor = gone and new and new[0][1] / column.present > past.shares[gone] / 2
        is_closed = median(case.earlier(gauges.NEW_VALUES, name) or [_novelty(past)]) < 0.25
        if new and (has_successor or (is_closed and case.rose(gauges.NEW_VALUES, name, usual=_novelty(past)))):
            yield Problem(ProblemKind.NEW_VALUES, name, _new_label(case, name, column, past, new[0], gone))
        elif case.rose(gauges.FORMAT, name, usual=0.1) and not (is_closed and _few_new(column, past)):
            yield format_problem(case, name, column, past)
        elif gone:
            before = case.had(gauges.LABEL, name, gone)
            message = f"{name} has no {wording.shown(gone)} in its {case.batch.rows:,} rows; {before}."
            yield Problem(ProblemKind.LOST_LABEL, name, message)
        elif case.side(gauges.LENGTH, name):
            now, before = wording.rough(column.size or 0), wording.rough(case.expected(gauges.LENGTH, name))
            yield Problem(
                ProblemKind.FORMAT, name, f"{name} is about {now} characters long, where it was about {before}."
            )


def lost_codes(case: Case) -> Iterator[Problem]:
    """Whole numbers stand for labels if every recent batch has had the same few, as with precincts."""
    for name, column, past in case.columns(Kind.NUMBER):
        if len(past.filled) < RECENT or not 2 < len(past.values) <= _FEW_LABELS or hints.calendar_part(name):
            continue
        if any(each.distinct != len(past.values) for each in past.filled) or any(code % 1 for code in past.values):
            continue
        for code in sorted(past.values.difference(column.values)) if past.values.issuperset(column.values) else ():
            shares = [each.count_of(code) / each.present for each in past.filled]
            if min(shares) >= 0.05 and min(shares) * column.present >= _EXPECTED_ROWS_OF_A_CODE:
                before = f"recent batches had {wording.span(shares, wording.percent)}"
                message = f"{name} has no {wording.shown(code)} in its {case.batch.rows:,} rows; {before}."
                yield Problem(ProblemKind.LOST_LABEL, name, message)


def mixes(case: Case) -> Iterator[Problem]:
    for name, column, past in case.columns(Kind.LABEL):
        if past.is_stamp and not past.is_lopsided:
            continue
        for label in case.labels[name]:
            if (
                case.side(gauges.LABEL, name, label)
                and abs(case.value(gauges.LABEL, name, label) - past.shares[label]) > 0.4
            ):
                rows = wording.rows_of(column.count_of(label), column, case.batch.rows)
                message = f"{name} is {wording.shown(label)} in {rows}; {case.had(gauges.LABEL, name, label)}."
                yield Problem(ProblemKind.LABEL_MIX, name, message)
                break


def _follows_the_calendar(past: Past) -> bool:
    """One value for a whole batch, such as the month or a run's id, is expected to change."""
    if 2 * sum(each.distinct == 1 for each in past.filled) <= len(past.filled):
        return False
    if past.is_constant:
        return len(past.filled) < 3 or any(DATED.search(value) for value in past.values)
    return max(past.shares.values()) < 0.9 or any(DATED.search(value) for value in past.values)


def _novelty(past: Past) -> float:
    """The share of new labels to expect, before any has been measured. Many labels in one batch may be its own."""
    *before, last = past.filled
    if not before and last.distinct > _FEW_LABELS:
        return 1.0
    known = {value for each in before for value in each.values}
    pairs = zip(last.values, last.counts, strict=True)
    return 1 - sum(count for value, count in pairs if (value in known if before else count > 1)) / last.present


def _few_new(column: ColumnOutline, past: Past) -> bool:
    """One new label, such as a new country's, may well have a shape of its own."""
    return sum(value not in past.values for value in column.values) <= 2


def _is_gone(case: Case, name: str, label: str, column: ColumnOutline) -> bool:
    if column.count_of(label):
        return False
    earlier = sorted(case.earlier(gauges.LABEL, name, label))
    # Among many labels, one that has become a little rarer may just have left the list of the commonest.
    may_be_unlisted = column.distinct > len(column.values) and column.counts[-1:] > [column.present // 100 + 2]
    if not earlier or may_be_unlisted:
        return False
    past = case.pasts[name].filled
    if (
        not past[-1].count_of(label)
        or sum(not each.count_of(label) for each in past) > len(past) // 10
        or earlier[0] == 0
    ):
        return False
    if case.side(gauges.LABEL, name, label) < 0:
        return True
    poor = earlier[len(earlier) // 5]
    return len(earlier) >= RECENT and poor >= 0.15 and poor * column.present >= _EXPECTED_ROWS


def _new_label(case: Case, name: str, column: ColumnOutline, past: Past, new: tuple[str, int], gone: str | None) -> str:
    value, count = new
    message = (
        f"{name} is {wording.shown(value)} in {wording.rows_of(count, column, case.batch.rows)}, a value never seen"
    )
    if (all_new := case.value(gauges.NEW_VALUES, name)) > 1.5 * count / column.present:
        message += f" ({wording.percent(all_new)} of the rows have such values)"
    folded = value.casefold().strip()
    if twin := next((known for known in sorted(past.values) if known.casefold().strip() == folded), None):
        fate = "" if column.count_of(twin) else " is gone, and"
        return f"{message}. {wording.shown(twin)}{fate} differs from it only in letter case or spaces."
    if gone:
        before = case.had(gauges.LABEL, name, gone)
        return f"{message}, and {wording.shown(gone)} is gone; {before} of that. It was probably renamed."
    return f"{message}; {case.had(gauges.NEW_VALUES, name)} of new values."


def format_problem(case: Case, name: str, column: ColumnOutline, past: Past) -> Problem:
    example = next(text for shape, (_, text) in column.shapes.items() if shape not in past.shapes)
    part = wording.percent(case.value(gauges.FORMAT, name))
    message = (
        f"the format of {name} has changed in {part} of its values: they are now like {wording.shown(example)}, "
        f"and were like {wording.shown(past.example)}."
    )
    return Problem(ProblemKind.FORMAT, name, message)
