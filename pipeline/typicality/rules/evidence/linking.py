"""Which links a table keeps, and what each key's usual value is."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Mask
from typicality.rules.column import Column
from typicality.rules.evidence.links import Crossing, Rates, learn_rates
from typicality.rules.evidence.pairing import Partner, partners_of
from typicality.rules.evidence.segments import Segment, explaining
from typicality.rules.rows import combined
from typicality.rules.training import Training

_LEAST_STRENGTH, _LEAST_STRENGTH_IF_DIRTY = 0.45, 0.35
#: For each column, so many keys are tried, and so many kept.
_TRIED_KEYS, _KEPT_KEYS = 6, 3
MOST_KEYS, _MOST_KEYS_IN_ALL, _LEAST_COMPARED = 20_000, 300_000, 30
#: A link may have these shares of exceptions. In a column of few values, chance scatters real ones too.
_MOST_IF_FEW_VALUES, _MOST_IF_MANY_VALUES, _MOST_IF_DIRTY, _FEW_VALUES = 0.01, 0.06, 0.45, 0.2
#: Among several values, many more may be errors, if they scatter evenly.
_SEVERAL_VALUES, _MOST_IF_EVEN = 0.3, 0.27
#: And it must leave no more than this share of the exceptions that "the commonest value" would.
_MOST_OF_THE_UNAIDED, _MOST_OF_THE_UNAIDED_IF_DIRTY = 0.06, 0.6
#: A quantity that is within this share of its column's usual range has drifted, or been rounded.
_NEAR = 0.03


class Link(NamedTuple):
    """A key that fixes a column. The arrays but the last three are by key."""

    key: Column
    column: Column
    rates: Rates
    slack: float  # how far a quantity may be from the usual one
    segment: Segment | None  # where it does not hold
    keys: Floats  # ascending
    usual: Floats
    key_rows: Floats
    agreement: Floats  # the share of those that have the usual value
    is_telling: Mask  # the usual value is not one that most rows have anyway
    exceptions: Floats  # the `pair_ids` of the training rows' exceptions, ascending
    copies: Floats
    shares: Floats


def links_of(training: Training) -> list[Link]:
    links, room = [], _MOST_KEYS_IN_ALL
    for column, keys in _candidates(training).items():
        found = (_link(key, column, training) for key in keys[:_TRIED_KEYS])
        for link in sorted(filter(None, found), key=lambda link: -link.key_rows.sum())[:_KEPT_KEYS]:
            if (room := room - len(link.keys)) >= 0:
                links.append(link)
    return links


def pair_ids(keys: Floats, values: Floats) -> Floats:
    """Whole numbers below 2**52."""
    digests = combined([(keys + 0.0).view(np.uint64), (values + 0.0).view(np.uint64)], len(keys))
    return (digests >> np.uint64(12)).astype(float)


def _candidates(training: Training) -> dict[Column, list[Column]]:
    """For each column, the keys that seem to fix it, the likeliest first."""
    least = _LEAST_STRENGTH_IF_DIRTY if training.is_dirty else _LEAST_STRENGTH
    found: dict[Column, list[tuple[Partner, Column]]] = defaultdict(list)
    for key in training.columns:
        for partner in partners_of(key, training) if not key.is_quantity or key.profile.decimals == 0 else ():
            if partner.strength >= least and _may_fix(key, partner.column, training):
                found[partner.column].append((partner, key))

    def merit(pair: tuple[Partner, Column]) -> float:
        """A key that seldom repeats has little to say."""
        levels = training.levels(pair[1])
        return pair[0].strength ** 2 * (1 - len(levels.values) / levels.counts.sum()) ** 0.25

    return {column: [key for _, key in sorted(pairs, key=merit, reverse=True)] for column, pairs in found.items()}


def _may_fix(key: Column, column: Column, training: Training) -> bool:
    """Two rows may share a measurement by chance. Whole numbers that fix a label are a code, whatever they seem."""
    if key.is_moment and column.is_moment:  # What mostly ends on the day that it starts need not always.
        return False
    is_a_name = column.is_text and training.levels(column).chance <= _SEVERAL_VALUES
    return not key.is_quantity or (key.profile.decimals == 0 and (is_a_name or training.is_dirty))


def holds_as_a_rule(crossing: Crossing, chance: float, *, is_dirty: bool) -> bool:
    """Whether the exceptions are few enough for the link to be a rule, and no mere tendency."""
    most = _MOST_IF_DIRTY if is_dirty else _MOST_IF_FEW_VALUES if chance > _FEW_VALUES else _MOST_IF_MANY_VALUES
    repeated = crossing.key_rows >= 2
    usual_rows = np.bincount(crossing.usual[repeated], crossing.key_rows[repeated] - 1, 1)
    unaided = crossing.compared - usual_rows.max() + crossing.exceptions
    of_the_unaided = _MOST_OF_THE_UNAIDED_IF_DIRTY if is_dirty else _MOST_OF_THE_UNAIDED
    is_few = crossing.exceptions <= max(min(most * crossing.compared, of_the_unaided * unaided), 1)
    if not is_few and chance <= _SEVERAL_VALUES and crossing.exceptions <= _MOST_IF_EVEN * crossing.compared:
        is_few = crossing.scatters_evenly
    return is_few and unaided >= _LEAST_COMPARED / 2 and crossing.compared >= _LEAST_COMPARED


def slack_of(column: Column) -> float:
    usual = column.profile.usual
    return _NEAR * (usual.high - usual.low) if (column.is_quantity or column.is_moment) and usual else 0.0


def _link(key: Column, column: Column, training: Training) -> Link | None:
    keys, values = training.levels(key), training.levels(column)
    crossing = Crossing.of(keys.codes, values.codes)
    if not holds_as_a_rule(crossing, values.chance, is_dirty=training.is_dirty):
        return None
    is_odd = ~crossing.is_usual
    distances = np.abs(values.values[crossing.values[is_odd]] - values.values[crossing.usual[crossing.keys[is_odd]]])
    if not training.is_dirty and len(distances) >= 3 and np.median(distances) <= slack_of(column):
        return None
    rates, _ = learn_rates(crossing, training.slip_rate)
    # A key with far more exceptions than the others does not fix the column, however they scatter.
    expected = crossing.key_rows * max(rates.errors, training.slip_rate)
    is_like_the_others = crossing.key_rows - crossing.usual_rows <= 2 * expected + 3 * np.sqrt(expected) + 2
    kept = np.flatnonzero(crossing.is_settled & is_like_the_others)
    kept = np.sort(kept[np.argsort(-crossing.key_rows[kept], kind="stable")[:MOST_KEYS]])
    if len(kept) < 2:
        return None
    odd = np.flatnonzero(is_odd & np.isin(crossing.keys, kept))
    pairs = pair_ids(keys.values[crossing.keys[odd]], values.values[crossing.values[odd]])
    compared = (values.codes >= 0) & np.isin(keys.codes, kept)
    differs = compared & (values.codes != crossing.usual[keys.codes])
    order, usual = np.argsort(pairs), crossing.usual[kept]
    return Link(
        key,
        column,
        rates,
        0.0 if training.is_dirty else slack_of(column),
        explaining(training, differs, compared, [key.index, column.index]),
        keys.values[kept],
        values.values[usual],
        crossing.key_rows[kept].astype(float),
        crossing.usual_rows[kept] / crossing.key_rows[kept],
        2 * crossing.value_rows[usual] <= crossing.value_rows.sum(),
        pairs[order],
        crossing.copies[odd[order]].astype(float),
        crossing.shares()[odd[order]],
    )
