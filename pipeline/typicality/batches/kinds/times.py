"""Times that are stale, ahead, at other hours or written in another way."""

from collections.abc import Iterator
from datetime import UTC, datetime

from typicality.batches import gauges, wording
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.figures import batch_before, usual_step
from typicality.batches.gauges import Figure
from typicality.batches.kinds.labels import format_problem
from typicality.batches.outline import DAY, ColumnOutline, Kind
from typicality.batches.past import Past


def problems(case: Case) -> Iterator[Problem]:
    for name, column, past in case.columns(Kind.TIME):
        if case.rose(gauges.FORMAT, name, usual=0):
            yield format_problem(case, name, column, past)
        elif message := _displaced(case, name, column, past) or _at_other_hours(case, name, column, past):
            yield Problem(ProblemKind.TIME, name, message)


def _displaced(case: Case, name: str, column: ColumnOutline, past: Past) -> str | None:
    """By the date in the batch's name where there is one, as that allows for days with no delivery."""
    step, steps = usual_step(name, case.history), case.earlier(gauges.STEP, name)
    if not (before := batch_before(name, case.batch, case.history)) or case.batch.is_addition:
        return None
    moved = case.value(gauges.STEP, name)
    if not step or 5 * sum(each > 0 for each in steps) < 4 * len(steps):
        # It does not move on with the batches, or none has shown that yet.
        is_far = not steps and not -1 - 10 * past.spread / DAY < moved < 200 + 10 * past.spread / DAY
        if not (is_far and case.batch.day is not None and abs(case.value(gauges.LAG, name)) > 200):
            return None
    elif Figure(gauges.LAG.name, name) in case.readings and case.earlier(gauges.LAG, name):
        if (
            min(steps) - step / 4 <= moved <= max(steps) + step / 4
            and moved > 0
            and case.batch.day != before[0].day
            and not _is_skipping(case, before[0].day, moved)
        ):
            return None
        if not case.side(gauges.LAG, name):
            return None
    elif (
        not case.side(gauges.STEP, name)
        or 0 < moved <= max(steps) * (2 + len(case.history.held))
        or (moved < 0 and _fills_a_gap(case, column, past))
    ):
        return None
    times = wording.span(column.middle, wording.moment)
    how = (
        f"is {wording.duration(abs(moved))} {'after' if moved > 0 else 'before'}"
        if abs(moved) > step / 4
        else "has not moved on from"
    )
    usual = f", where each batch has moved on by about {wording.duration(step)}" if step else ""
    return f"{name} is mostly {times}, which {how} {before[0].name}{usual}.{_cause(case, column, moved)}"


def _is_skipping(case: Case, day_before: int | None, moved: float) -> bool:
    """Whether the name has moved on by far more than the times, as when deliveries resume with stale rows."""
    return day_before is not None and case.batch.day is not None and 1 < case.batch.day - day_before - moved < 14


def _fills_a_gap(case: Case, column: ColumnOutline, past: Past) -> bool:
    """A corrected batch may come after later ones."""
    medians = [each.median for each in past.filled]
    return any(each.name == case.batch.name for each in case.history.held) and min(medians) < column.median < max(
        medians
    )


def _cause(case: Case, column: ColumnOutline, moved: float) -> str:
    if 360 < abs(moved) < 370:
        return " The year seems wrong."
    if case.batch.day is None or abs(column.median) > 1e11:
        return ""
    named, found = datetime.fromordinal(case.batch.day), datetime.fromtimestamp(column.median, UTC)
    return " Day and month seem swapped." if (named.day, named.month) == (found.month, found.day) else ""


def _at_other_hours(case: Case, name: str, column: ColumnOutline, past: Past) -> str | None:
    if (
        column.hours[0] == column.present
        and column.distinct == 1
        and all(2 * each.distinct > each.present >= 10 for each in past.filled)
        and column.present >= 10
    ):
        return f"{name} is {wording.moment(column.median)} in every row; earlier batches had a time of day."
    if not case.rose(gauges.NEW_HOURS, name, usual=0):
        return None
    earlier = [sum(counts) for counts in zip(*(each.hours for each in past.filled), strict=True)]
    shift = max(
        range(-11, 13),
        key=lambda by: sum(
            min(column.hours[(hour + by) % 24] / column.present, count / sum(earlier))
            for hour, count in enumerate(earlier)
        ),
    )
    cause = (
        f" Its clock seems {wording.duration(abs(shift) / 24)} {'ahead' if shift > 0 else 'behind'}." if shift else ""
    )
    part = wording.percent(case.value(gauges.NEW_HOURS, name))
    now, before = _hours(column.hours), _hours(earlier)
    return f"{name} has {part} of its times at hours never seen: {now}, where it had {before}.{cause}"


def _hours(counts: list[int]) -> str:
    """The hours that have rows, from the end of the longest pause."""
    used = [hour for hour, count in enumerate(counts) if count]
    first = max(range(len(used)), key=lambda k: (used[k] - used[k - 1]) % 24)
    return f"{used[first]:02}:00 to {used[first - 1] + 1:02}:00"
