"""Columns that have changed places, or no longer move together."""

from collections.abc import Collection, Iterator

import numpy as np

from typicality.batches import wording
from typicality.batches.band import FEWEST
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.history import RECENT
from typicality.batches.outline import ColumnOutline, Kind
from typicality.batches.past import Past

_FEWEST_ROWS = 20
#: In percent: a rank correlation that was always at least the first is lost if it falls below the second.
_TIED, _LOOSE = 75, 25


def swaps(case: Case, troubled: Collection[str]) -> Iterator[Problem]:
    """`troubled` are the columns that have a problem, which a swap may explain."""
    columns = {name: (now, past) for name, now, past in case.columns(Kind.NUMBER, Kind.LABEL)}
    for a in (name for name in columns if name in troubled):
        alike = [b for b in columns if b != a and case.history.kinds[b] is case.history.kinds[a]]
        gains = {b: _gain(*columns[a], *columns[b]) for b in alike}
        if gains and gains[b := max(gains, key=gains.__getitem__)] > 0:
            now, past = columns[a]
            before = _usual(past.filled[-1])
            message = f"{a} seems swapped with {b}: it is {_usual(now)}, as {b} was, and it used to be {before}."
            yield Problem(ProblemKind.SWAPPED, a, message, [b])
    names, above, earlier = _tables(case, "above")
    if len(earlier) == RECENT:
        always = (earlier.max(axis=0).T <= 1) & (np.median(earlier, axis=0) >= 80)
        for i, j in np.argwhere(always & (above <= 1) & (above.T >= 60)).tolist():
            a, b = names[i], names[j]
            # If just one of them has a problem, it has passed the other by a change of its own.
            if _are_varied(case, a, b) and (a in troubled) == (b in troubled) and _may_be_crossed(case, a, b):
                message = (
                    f"{a} seems swapped with {b}: it is below it in {above[j, i]}% of the rows, and never used to be."
                )
                yield Problem(ProblemKind.SWAPPED, a, message, [b])


def _may_be_crossed(case: Case, a: str, b: str) -> bool:
    """Neither is nowhere near the values that the other had."""
    columns = case.outline.columns
    return max(_distance(columns[a], case.pasts[b]), _distance(columns[b], case.pasts[a])) < 0.95


def _gain(a: ColumnOutline, past_a: Past, b: ColumnOutline, past_b: Past) -> float:
    """Positive if each column is clearly more like the other's past than its own."""
    crossed = max(_distance(a, past_b), _distance(b, past_a))
    return min(_distance(a, past_a), _distance(b, past_b)) - 1.5 * crossed if crossed < 0.6 else 0


def _distance(column: ColumnOutline, past: Past) -> float:
    """From 0 to 1."""
    if not column.quantiles:
        return (
            1 - sum(n for v, n in zip(column.values, column.counts, strict=True) if v in past.values) / column.present
        )
    now, before = np.array(column.quantiles[2:-2]) / 2, np.array(past.quantiles[2:-2]) / 2
    apart = float(np.abs(now - before).mean())
    return apart / (apart + max(column.spread, past.spread)) if apart else 0.0


def _usual(column: ColumnOutline) -> str:
    if column.quantiles:
        return f"mostly {wording.span(column.middle)}"
    return f"like {wording.shown(next(iter(column.shapes.values()))[1])}"


def problems(case: Case) -> Iterator[Problem]:
    names, now, earlier = _tables(case, "correlation")
    if len(earlier) < FEWEST:
        return
    sign = np.sign(earlier[-1])
    weakest = (earlier * sign).min(axis=0)
    pairs = [(i, j) for i, j in np.argwhere((weakest >= _TIED) & (now * sign < _LOOSE)).tolist() if i != j]
    pairs = [
        (i, j)
        for i, j in pairs
        if _are_varied(case, names[i], names[j])
        and _is_beyond_chance(case, earlier[:, i, j] * sign[i, j], now[i, j] * sign[i, j])
    ]
    if pairs:
        # The column that has lost the most partners is the one that changed. Among equals, the model may know.
        i, j = max(
            pairs,
            key=lambda pair: (sum(pair[0] == first for first, _ in pairs), names[pair[0]] == case.findings.blamed),
        )
        message = (
            f"{names[i]} no longer moves with {names[j]}: their rank correlation is {now[i, j] / 100:g}; earlier "
            f"batches had {wording.span((earlier[:, i, j] / 100).tolist())}."
        )
        yield Problem(ProblemKind.RELATION, names[i], message, [names[j]])


def _is_beyond_chance(case: Case, earlier: np.ndarray, now: int) -> bool:
    """On Fisher's scale."""
    before, after = np.arctanh(np.minimum(earlier, 99) / 100), np.arctanh(max(now, -99) / 100)
    return bool(before.mean() - after > 8 * np.hypot(before.std(ddof=1), 1 / np.sqrt(case.batch.rows)))


def _are_varied(case: Case, *names: str) -> bool:
    columns = [(case.outline.columns[name], case.pasts[name]) for name in names]
    return all(now.present >= _FEWEST_ROWS and now.distinct >= FEWEST and not past.is_stamp for now, past in columns)


def _tables(case: Case, table: str) -> tuple[list[str], np.ndarray, np.ndarray]:
    """One of the tables of `Ties`, for this batch and for each recent one, in the columns that they all have."""
    every = [case.outline.ties, *(each.ties for each in case.recent if each.ties.names)]
    names = [name for name in every[0].names if all(name in ties.names for ties in every)]
    if len(names) < 2:
        return [], np.empty((0, 0)), np.empty((0, 0, 0))
    places = [list(map(ties.names.index, names)) for ties in every]
    tables = np.array([np.array(getattr(ties, table))[at][:, at] for ties, at in zip(every, places, strict=True)])
    return names, tables[0], tables[1:]
