"""Numbers that have changed their level, their spread, their sign or their grid."""

from collections.abc import Iterator
from statistics import median

import numpy as np

from typicality.batches import gauges, wording
from typicality.batches.band import FEWEST
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.gauges import Figure
from typicality.batches.history import RECENT
from typicality.batches.outline import ColumnOutline, Kind
from typicality.batches.past import Past
from typicality.columns import hints

#: A change of unit is at least so large. A column that holds one number for the whole batch must move further still.
_UNIT, _UNIT_OF_A_STAMP = 6, 40


def problems(case: Case) -> Iterator[Problem]:
    for name, column, past in case.columns(Kind.NUMBER):
        if hints.calendar_part(name) or hints.names_an_id(name):
            continue
        if _has_moved(case, name, column, past):
            yield Problem(ProblemKind.LEVEL, name, _level(case, name, column, past))
        elif past.is_stamp:
            continue
        elif _has_changed_sign(case, name, column, past):
            yield Problem(ProblemKind.LEVEL, name, _sign(case, name, column))
        elif _has_left_its_grid(case, name):
            yield Problem(ProblemKind.NEW_VALUES, name, _off_the_grid(case, name, column, past))
        elif case.side(gauges.SPREAD, name) and _has_steady_spread(past):
            yield Problem(ProblemKind.SPREAD, name, _spread(case, name, column, past))


def _has_moved(case: Case, name: str, column: ColumnOutline, past: Past) -> bool:
    """The level alone would alert on a storm, and the size alone on a temperature that nears zero."""
    if not column.size or not case.side(gauges.SIZE, name):
        return False
    sizes = case.earlier(gauges.SIZE, name)
    beyond = max(column.size / max(sizes), min(sizes) / column.size)
    if past.is_stamp:
        return 2 * len(sizes) > len(past.filled) and column.size / max(sizes) > _UNIT_OF_A_STAMP
    if beyond > _UNIT and (case.side(gauges.SPREAD, name) == case.side(gauges.SIZE, name) or not column.spread):
        return True
    if _counts_on(past):
        return beyond > _UNIT
    return bool(case.side(gauges.LEVEL, name)) and (_is_steady(case, name, past) or _is_an_amount(case, past))


def _is_steady(case: Case, name: str, past: Past) -> bool:
    """Whether the batches have been much alike, as those of the weather are not."""
    levels = case.earlier(gauges.LEVEL, name)
    return max(levels) - min(levels) < 0.4 * past.spread


def _is_an_amount(case: Case, past: Past) -> bool:
    """One that is positive and known for two weeks. A delay, which may be negative, has storms."""
    return past.quantiles[2] > 0 and len(case.recent) == RECENT


def _has_steady_spread(past: Past) -> bool:
    spreads = [each.spread for each in past.filled]
    return len(spreads) >= FEWEST and max(spreads) < 1.6 * min(spreads) and min(e.distinct for e in past.filled) >= 20


def _has_left_its_grid(case: Case, name: str) -> bool:
    """As prices from a list have, or the readings of an instrument, when their unit changes."""
    if not case.rose(gauges.NEW_VALUES, name) or case.value(gauges.NEW_VALUES, name) < 0.6:
        return False
    earlier = case.earlier(gauges.NEW_VALUES, name)
    return len(earlier) >= FEWEST and median(earlier) < 0.1


def _counts_on(past: Past) -> bool:
    """As an order number or a meter does, which may jump or start again."""
    medians = np.array([each.median for each in past.filled])
    return len(medians) >= 3 and bool(np.mean(np.diff(medians) > past.spread) > 0.8)


def _has_changed_sign(case: Case, name: str, column: ColumnOutline, past: Past) -> bool:
    """The values with the new sign must stand apart, which those of a first frost or a thaw do not."""
    if not (side := case.side(gauges.NEGATIVES, name)):
        return False
    earlier, now, before = case.earlier(gauges.NEGATIVES, name), column.quantiles, past.quantiles
    if side < 0:  # A column that has lost its minus is judged as its mirror image.
        earlier = [1 - part for part in earlier]
        now, before = [-value for value in now[::-1]], [-value for value in before[::-1]]
    turned = [-value for value in now if value < 0]
    if not turned or max(earlier) > 0.1:
        return False
    return median(turned) >= before[5] > 0 and not (before[0] < 0 < now[-1] < before[5])


def _sign(case: Case, name: str, column: ColumnOutline) -> str:
    rows = wording.rows_of(column.negatives, column, case.batch.rows)
    cause = " It seems to have lost its minus sign." if case.side(gauges.NEGATIVES, name) < 0 else ""
    return f"{name} is negative in {rows}; {case.had(gauges.NEGATIVES, name)}.{cause}"


def _comparable(case: Case, name: str, past: Past) -> list[ColumnOutline]:
    """The batches that have the size which is now expected. After a change of unit, the older ones do not."""
    size = case.expected(gauges.SIZE, name) if case.earlier(gauges.SIZE, name) else 0
    return [each for each in past.filled if each.size and size / 3 < each.size < 3 * size] or past.filled


def _usual_range(alike: list[ColumnOutline]) -> tuple[float, float]:
    return median(each.middle[0] for each in alike), median(each.middle[1] for each in alike)


def _ranges(name: str, now: tuple[float, float], before: tuple[float, float]) -> str:
    return f"{name} is mostly {wording.span(now)}; in earlier batches it was mostly {wording.span(before)}."


def _spread(case: Case, name: str, column: ColumnOutline, past: Past) -> str:
    now, before = column.middle, _usual_range(_comparable(case, name, past))
    if now[0] == now[1]:
        return _ranges(name, now, before)
    factor = wording.factor((now[1] - now[0]) / (before[1] - before[0]))
    return f"{_ranges(name, now, before)} Its spread is {factor} what it was."


def _level(case: Case, name: str, column: ColumnOutline, past: Past) -> str:
    """A factor or a shift is named only if it takes the one range to the other."""
    alike = _comparable(case, name, past)
    now, before = column.middle, _usual_range(alike)
    size = median([each.size for each in alike if each.size] or [case.expected(gauges.SIZE, name)])
    if wording.span(now) == wording.span(before):
        sizes = wording.number(column.size or 0), wording.number(size)
        return f"{name} has a typical size of {sizes[0]}, zeros aside, where about {sizes[1]} was expected."
    ratio, shift = (column.size or 1) / size, column.level - median(each.level for each in alike)
    off_if_scaled = max(abs(new - old * ratio) for new, old in zip(now, before, strict=True))
    off_if_shifted = max(abs(new - old - shift) for new, old in zip(now, before, strict=True))
    is_shifted = off_if_shifted < abs(shift) / 2
    is_scaled = off_if_scaled < 0.6 * max(*map(abs, now), *(abs(old * ratio) for old in before))
    widening = column.spread / past.spread if past.spread and column.spread else ratio
    is_wider_too = abs(np.log(widening / ratio)) < abs(np.log(widening)) or max(ratio, 1 / ratio) > _UNIT
    if before[0] >= 0 > now[1] or now[0] > 0 > before[1]:
        cause = " Its sign has changed."
    elif is_scaled and is_wider_too:
        cause = f" That is {wording.factor(ratio)} what it was."
    elif is_shifted:
        cause = f" That is about {wording.rough(abs(shift))} {'more' if shift > 0 else 'less'}."
    else:
        cause = ""
    return _ranges(name, now, before) + cause


def _off_the_grid(case: Case, name: str, column: ColumnOutline, past: Past) -> str:
    new = [value for value in column.values if value not in past.values]
    part = wording.percent(case.readings[Figure(gauges.NEW_VALUES.name, name)].value)
    message = (
        f"{name} has left its usual values: {part} lie between them, such as {wording.number(new[0])}; "
        f"{case.had(gauges.NEW_VALUES, name)}."
    )
    ratio = _common_factor(new[:12], past)
    return f"{message} They are {wording.factor(ratio)} the usual ones." if ratio else message


def _common_factor(new: list[float], past: Past) -> float | None:
    """The factor nearest to 1 that takes nearly all of some new values back to known ones."""
    known = np.array(sorted(past.values - {0.0}))
    if len(new) < FEWEST:
        return None
    factors = new[0] / known
    undone = np.array(new)[None, :, None] / factors[:, None, None]
    fits = np.isclose(undone, known, rtol=2e-3, atol=0).any(axis=2).mean(axis=1) * (factors > 0)
    best = factors[fits >= max(fits.max(), 0.7)]
    return float(best[np.abs(np.log(best)).argmin()]) if len(best) else None
