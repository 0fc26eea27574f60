"""One score from two kinds of evidence: the highest odds that a cell is wrong, and the row's remoteness.

    level = remoteness + weight · log(1 + (odds / usual)⁴) / 4
    score = 1 + exp(1.5 · level)

Remoteness above 1 is first bent towards its logarithm, and from a level of 6 on the score grows as a ninth power.

Remoteness is 0 for the median row and about 1 for the most remote in a hundred. It orders the ordinary rows.
The odds add nothing until they are well above the usual, and then they soon take over.

A row with fewer numbers is nearer to others. So rows are grouped by the share of numbers that they lack, in sixteenths,
and each group has its own scale.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.allocation import empty, flat_view, zeros
from typicality.christoffel.kernels.compiled import kernel, kernel_step
from typicality.christoffel.kernels.exp_log import exp, log
from typicality.detection.local.core.neighbours import Distances
from typicality.detection.local.prediction.parts import require

#: Group k lacks up to k sixteenths of its numbers. One more group has no number at all, and so no distance.
_SIXTEENTHS, _NO_NUMBERS, _GROUPS = 16, 17, 18
#: A group with fewer rows takes its scale from the groups beside it.
_GROUP_ROWS = 60
#: The two distances, as they lie along the last axis of the arrays in `Blend`.
_NEAREST, _RANDOM = 0, 1
#: Small gaps are mostly chance, so a distance has a floor of this many means. The mean is capped at this quantile.
_FLOOR_MEANS, _MEAN_CAP = 10.0, 0.995
#: This keeps a logarithm finite.
_TINY = 1e-3
#: No group's logarithms of a distance are taken to be closer together than this.
_LEAST_SCALE = 0.02
#: From this level on, the score is a ninth power of the level with the same slope, so that it does not overflow.
_STEEPNESS, _POWER_FROM = 1.5, 6.0
#: These keep the exponential from underflowing, and the fourth power of the odds from overflowing.
_LOWEST_LEVEL, _HIGHEST_RATIO = -400.0, 1e75


class Evidence(NamedTuple):
    #: The highest odds among each row's cells.
    odds: Floats
    distances: Distances


class _Balance(NamedTuple):
    """Counting cells more finds wrong cells, and counting them less finds outlying rows."""

    #: The share of remoteness that is the distance to the nearest row.
    nearest_share: float
    #: The usual odds are factor · q^power, where a tenth of the rows have odds above q.
    factor: float
    power: float
    #: As in `Blend`.
    weight: float
    bend: float


#: Both were chosen on tables with wrong cells and tables with outlying rows together.
_PLAIN = _Balance(nearest_share=0.5, factor=0.6, power=1.0, weight=0.26, bend=0.4)
_ROBUST = _Balance(nearest_share=0.0, factor=11.0, power=0.5, weight=0.48, bend=10.0)


class _Quantiles(NamedTuple):
    """By group."""

    median: Floats
    top_tenth: Floats
    top_hundredth: Floats

    @property
    def scale(self) -> Floats:
        """What counts as one unit of remoteness."""
        return np.maximum(self.top_hundredth - self.median, _LEAST_SCALE)


_QUANTILE_SHARES = (0.5, 0.9, 0.99)


class Blend(NamedTuple):
    #: Each distance adds gain · (log(distance + floor) − centre) to the remoteness.
    #: The floors are by distance, and the others by group and distance.
    floors: Floats
    centres: Floats
    gains: Floats
    #: By group, the odds at which cells begin to count.
    usual: Floats
    weight: float
    #: Remoteness beyond 1 counts as bend · log(1 + excess / bend), or an ordinary tail would outrank wrong cells.
    bend: float

    def score(self, evidence: Evidence) -> Floats:
        return _score(self, evidence.odds, evidence.distances)

    def check(self) -> None:
        require(self.centres.shape == self.gains.shape == (_GROUPS, 2), "blend")
        require(self.floors.shape == (2,) and self.usual.shape == (_GROUPS,), "blend")


def fit_blend(evidence: Evidence, *, robust: bool) -> Blend:
    """Put the fitted rows' evidence on one scale."""
    balance = _ROBUST if robust else _PLAIN
    distances = np.array([evidence.distances.nearest, evidence.distances.random])
    capped = np.minimum(distances, np.quantile(distances, _MEAN_CAP, axis=1, keepdims=True))
    floors = _FLOOR_MEANS * capped.mean(axis=1) + _TINY
    logs = np.log(np.vstack([distances + floors[:, None], evidence.odds + _TINY]))
    nearest, random, odds = _quantiles_by_group(logs, _group_of(evidence.distances.lacking))

    centres, gains = np.empty((_GROUPS, 2)), np.empty((_GROUPS, 2))
    centres[:, _NEAREST], gains[:, _NEAREST] = nearest.median, balance.nearest_share / nearest.scale
    centres[:, _RANDOM], gains[:, _RANDOM] = random.median, (1 - balance.nearest_share) / random.scale
    gains[_NO_NUMBERS] = 0
    usual = balance.factor * np.exp(balance.power * odds.top_tenth)
    return Blend(floors, centres, gains, usual, balance.weight, balance.bend)


def _quantiles_by_group(lines: Floats, group: Ints) -> list[_Quantiles]:
    """Those of each line. They are measured in the groups that have enough rows, and interpolated for the rest."""
    sizes = np.bincount(group, minlength=_GROUPS)
    if sizes[:_NO_NUMBERS].any():
        sizes[_NO_NUMBERS] = 0
    large = np.flatnonzero(sizes >= min(_GROUP_ROWS, sizes.max()))
    measured = np.array([np.quantile(lines[:, group == k], _QUANTILE_SHARES, axis=1) for k in large])
    # `measured` is (groups, quantiles, lines).
    return [_Quantiles(*(np.interp(np.arange(_GROUPS), large, quantile) for quantile in line)) for line in measured.T]


@kernel
def _group_of(lacking: Floats) -> Ints:
    group = empty(len(lacking), np.int64)
    for i in range(len(group)):
        group[i] = _NO_NUMBERS if lacking[i] == 1 else np.int32(np.ceil(lacking[i] * _SIXTEENTHS))
    return group


@kernel
def _score(blend: Blend, odds: Floats, distances: Distances) -> Floats:
    """A look-up by group would keep a loop from being vectorised, so the look-ups have loops of their own."""
    rows, group = len(odds), flat_view(_group_of(distances.lacking), np.uint64)
    remoteness = zeros(rows)
    _add_remoteness(blend, _NEAREST, distances.nearest, group, remoteness)
    _add_remoteness(blend, _RANDOM, distances.random, group, remoteness)

    usual, weight, bend = blend.usual, blend.weight, blend.bend
    times_usual, level, scores = empty(rows), empty(rows), empty(rows)
    for i in range(rows):
        times_usual[i] = odds[i] / usual[group[i]]
    for i in range(rows):
        bent = min(remoteness[i], 1.0) + bend * log(1 + max(remoteness[i] - 1, 0.0) / bend)
        level[i] = bent + weight * log(1 + min(times_usual[i], _HIGHEST_RATIO) ** 4) / 4
    for i in range(rows):
        exponential = exp(_STEEPNESS * min(max(level[i], _LOWEST_LEVEL), _POWER_FROM))
        ninth_power = math.exp(_STEEPNESS * _POWER_FROM) * ((level[i] / _POWER_FROM) ** 3) ** 3
        scores[i] = 1 + (exponential if level[i] < _POWER_FROM else ninth_power)
    return scores


@kernel_step
def _add_remoteness(blend: Blend, which: int, distance: Floats, group: np.ndarray, remoteness: Floats) -> None:
    floor, centres, gains = blend.floors[which], blend.centres, blend.gains
    has_gain = False
    for gain in gains[:, which]:
        has_gain |= gain != 0
    if not has_gain:  # As the nearest row has none in a robust fit.
        return
    logs = empty(len(distance))
    for i in range(len(distance)):
        logs[i] = log(distance[i] + floor)
    for i in range(len(distance)):
        remoteness[i] += gains[group[i], which] * (logs[i] - centres[group[i], which])
