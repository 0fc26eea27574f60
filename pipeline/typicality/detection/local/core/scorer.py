"""One score from two kinds of evidence: the odds that some cell is wrong, and the row's distances from others.

The distances order the ordinary rows. The odds add nothing until they are well above the ordinary, and then soon rule.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.columns import Column, NumberColumn
from typicality.detection.local.core.encoding import Category, Number
from typicality.detection.local.core.lanes import exp, log
from typicality.detection.local.core.neighbours import Neighbours
from typicality.detection.local.core.predictors import Block, encode, owners_of
from typicality.detection.local.core.relations import Relation
from typicality.detection.local.core.stored import require
from typicality.detection.local.core.training import Roles

#: Rows with fewer numbers are nearer to others, so each share of missing numbers, in sixteenths, has its own scale.
#: The last group has no number at all, and so no distance.
_GROUPS = 18
#: A group with fewer rows takes its scale from the groups beside it.
_GROUP_ROWS = 60
#: Remoteness is 0 for the median row and 1 at this quantile.
_HIGH = 0.99
#: The floor under each distance, in means of that distance: small gaps are mostly chance.
_FLOOR = 10.0


class _Balance(NamedTuple):
    """Counting cells more finds wrong cells, and counting them less finds outlying rows."""

    #: The share of remoteness that is the distance to the nearest row.
    nearest: float
    #: Cells count from odds of factor · q^power on, where a tenth of the rows have odds above q.
    factor: float
    power: float
    weight: float
    bend: float


#: Both were chosen on tables with wrong cells and tables with outlying rows together.
_PLAIN = _Balance(nearest=0.5, factor=0.6, power=1.0, weight=0.26, bend=0.4)
_ROBUST = _Balance(nearest=0.0, factor=11.0, power=0.5, weight=0.48, bend=10.0)


class Blend(NamedTuple):
    """level = remoteness + weight · log(1 + (odds / usual)⁴) / 4, and score = 1 + exp(1.5 · level) up to level 6."""

    #: Remoteness is the sum over both distances of gain · (log(distance + floor) − centre), by group.
    floors: Floats
    centres: Floats
    gains: Floats
    #: By group, the odds at which cells begin to count.
    usual: Floats
    weight: float
    #: Remoteness beyond 1 counts as bend · log(1 + excess / bend), or an ordinary tail would outrank wrong cells.
    bend: float

    def score(self, evidence: Floats) -> Floats:
        return _score(self, evidence)


@dataclass(frozen=True, eq=False)
class Scorer:
    encoders: list[Number | Category]
    #: Those that can be blamed: neither context nor empty.
    columns: list[Column]
    neighbours: Neighbours
    blend: Blend
    relations: list[Relation]

    @cached_property
    def numbers(self) -> list[int]:
        return [column.index for column in self.columns if isinstance(column, NumberColumn)]

    def encode(self, x: Floats, roles: Roles) -> Block:
        return encode(self.encoders, self.relations, x, roles)

    def odds(self, block: Block) -> Floats:
        """(columns, rows)."""
        odds = np.zeros(block.codes.shape)
        for column in self.columns:
            odds[column.index] = column.odds(block)
        return odds

    def evidence(self, block: Block, odds: Floats | None = None) -> Floats:
        """(4, rows): the highest odds of a cell, the two distances, and the share of the numbers that are missing."""
        evidence = np.empty((4, block.codes.shape[1]))
        whole = evidence[0]
        whole.fill(0)
        for column in self.columns:
            np.maximum(whole, column.odds(block) if odds is None else odds[column.index], out=whole)
        numbers = block.codes if len(self.numbers) == len(block.codes) else block.codes[self.numbers]
        self.neighbours.distances(numbers, block.roles, evidence[1:])
        return evidence

    def check(self) -> None:
        categories = {j: encoder for j, encoder in enumerate(self.encoders) if isinstance(encoder, Category)}
        for category in categories.values():
            category.check()
        features = len(owners_of(self.encoders, self.relations))
        for relation in self.relations:
            relation.check([j for j in range(len(self.encoders)) if j not in categories])
        for column in self.columns:
            column.predictors.check(list(categories), features)
            column.check(list(categories))
        self.neighbours.check(len(self.numbers))
        blend = self.blend
        require(blend.centres.shape == blend.gains.shape == (_GROUPS, 2) and blend.usual.shape == (_GROUPS,), "blend")
        require(blend.floors.shape == (2,), "blend")


def fit_blend(evidence: Floats, *, robust: bool) -> Blend:
    """Put the fitted rows' evidence on one scale."""
    balance = _ROBUST if robust else _PLAIN
    odds, distances, group = evidence[0], evidence[1:3], _groups(evidence[3])
    floors = _FLOOR * np.minimum(distances, np.quantile(distances, 0.995, axis=1)[:, None]).mean(axis=1) + 1e-3
    logs = np.log(np.vstack([distances + floors[:, None], odds + 1e-3]))
    sizes = np.bincount(group, minlength=_GROUPS)
    sizes[-1] *= not sizes[:-1].any()
    known = np.flatnonzero(sizes >= min(_GROUP_ROWS, sizes.max()))
    quantiles = np.array([np.quantile(logs[:, group == at], [0.5, 0.9, _HIGH], axis=1).ravel() for at in known])
    by_group = np.array([np.interp(np.arange(_GROUPS), known, line) for line in quantiles.T])
    median, upper, high = by_group.reshape(3, 3, _GROUPS).transpose(0, 2, 1)
    gains = np.array([balance.nearest, 1 - balance.nearest]) / np.maximum(high - median, 0.02)[:, :2]
    gains[-1] = 0
    usual = balance.factor * np.exp(balance.power * upper[:, 2])
    return Blend(floors, median[:, :2].copy(), gains.copy(), usual, balance.weight, balance.bend)


@kernel
def _groups(missing: Floats) -> Ints:
    groups = np.empty(len(missing), np.int64)
    for i in range(len(groups)):
        groups[i] = np.int32(np.ceil(missing[i] * (_GROUPS - 2))) + (missing[i] == 1)
    return groups


@kernel
def _score(blend: Blend, evidence: Floats) -> Floats:
    group, centres, gains, usual = _groups(evidence[3]).view(np.uint64), blend.centres, blend.gains, blend.usual
    levels, work = np.zeros(len(group)), np.empty(len(group))
    for k in range(2):
        distances, floor, counts = evidence[1 + k], blend.floors[k], False
        for gain in gains[:, k]:
            counts |= gain != 0
        for i in range(len(work) * counts):
            work[i] = log(distances[i] + floor)
        for i in range(len(work) * counts):
            levels[i] += gains[group[i], k] * (work[i] - centres[group[i], k])
    odds, weight, bend = evidence[0], blend.weight, blend.bend
    for i in range(len(work)):
        work[i] = odds[i] / usual[group[i]]
    for i in range(len(work)):
        bent = min(levels[i], 1.0) + bend * log(1 + max(levels[i] - 1, 0.0) / bend)
        levels[i] = bent + weight * log(1 + min(work[i], 1e75) ** 4) / 4
    for i in range(len(work)):
        # A power takes over with the same slope, so that no score overflows.
        rising, cube = exp(1.5 * min(max(levels[i], -400.0), 6.0)), (levels[i] / 6) ** 3
        work[i] = 1 + (rising if levels[i] < 6 else math.exp(9) * cube**3)
    return work
