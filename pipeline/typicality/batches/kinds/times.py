"""Times that are stale, ahead, at other hours or written in another way."""

from collections.abc import Iterator
from datetime import UTC, datetime

from typicality.batches import gauges, wording
from typicality.batches.band import FEWEST
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.figures import batch_before, usual_step
from typicality.batches.gauges import Figure
from typicality.batches.history import Batch
from typicality.batches.kinds.labels import format_problem
from typicality.batches.outline import DAY, ColumnOutline, Kind
from typicality.batches.past import Past

#: After only one batch, times are wrong if they are this far both from it and from the date in their own name.
_FAR_DAYS = 200


def problems(case: Case) -> Iterator[Problem]:
    for name, column, past in case.columns(Kind.TIME):
        if case.rose(gauges.FORMAT, name, usual=0):
            yield format_problem(case, name, column, past)
        elif message := _displaced(case, name, column, past) or _at_other_hours(case, name, column, past):
            yield Problem(ProblemKind.TIME, name, message)


def _displaced(case: Case, name: str, column: ColumnOutline, past: Past) -> str | None:
    if case.batch.is_addition or not (found := batch_before(name, case.batch, case.history)):
        return None
    before, moved = found[0], case.value(gauges.STEP, name)
    step, steps = usual_step(name, case.history), case.earlier(gauges.STEP, name)
    is_dated = Figure(gauges.LAG.name, name) in case.readings
    if not steps:
        is_wrong = is_dated and min(abs(moved), abs(case.value(gauges.LAG, name))) > _FAR_DAYS + 10 * past.spread / DAY
    elif not step or 5 * sum(each > 0 for each in steps) < 4 * len(steps):  # It does not move on with each batch.
        is_wrong = is_dated and _has_left_its_date(case, name)
    elif is_dated and case.earlier(gauges.LAG, name):  # The date in the name allows for days with no delivery.
        is_wrong = bool(case.side(gauges.LAG, name)) and not _is_usual_step(case, before, moved, steps)
    else:
        is_catching_up = 0 < moved <= max(steps) * (2 + len(case.history.held))
        is_wrong = bool(case.side(gauges.STEP, name)) and not is_catching_up and not _fills_a_gap(case, column, past)
    if not is_wrong:
        return None
    how = f"is {wording.duration(abs(moved))} {'after' if moved > 0 else 'before'}"
    how = how if abs(moved) > step / 4 else "has not moved on from"
    usual = f", where each batch has moved on by about {wording.duration(step)}" if step > 0.02 else ""
    times = wording.span(column.middle, wording.moment)
    return f"{name} is mostly {times}, which {how} {before.name}{usual}.{_cause(case, column, moved)}"


def _has_left_its_date(case: Case, name: str) -> bool:
    """For a feed with several batches a day, whose times have always been those of the day in their names."""
    lags, lag = case.earlier(gauges.LAG, name), case.value(gauges.LAG, name)
    if len({each.day for each in case.history.batches}) < FEWEST or len(lags) < FEWEST:
        return False
    return max(lags) - min(lags) < 1.5 and not min(lags) - 0.75 < lag < max(lags) + 0.75


def _is_usual_step(case: Case, before: Batch, moved: float, steps: list[float]) -> bool:
    """If so it is the name that is odd, unless deliveries have resumed after a pause with the rows that they missed."""
    named = (case.batch.day or 0) - (before.day or 0)
    return moved > 0 and 0.75 * min(steps) <= moved <= 1.25 * max(steps) and not (named == 0 or 1 < named - moved < 14)


def _fills_a_gap(case: Case, column: ColumnOutline, past: Past) -> bool:
    """A corrected batch may come after later ones."""
    medians = [each.median for each in past.filled]
    was_held = any(each.name == case.batch.name for each in case.history.held)
    return was_held and min(medians) < column.median < max(medians)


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
