"""How likely a category is, given the rest of its row. Its odds of being wrong follow as a number's do in `cells`."""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.search import find
from typicality.detection.local.core.cells import ENOUGH
from typicality.detection.local.core.encoding import MODELLED, levels_of
from typicality.detection.local.core.stored import Singles, require

#: Beyond this many, levels share classes.
CLASSES = 64
#: A surprising category is more often sound than a number that is as surprising.
_CATEGORY_WEIGHT = 0.4


class Frequencies(NamedTuple):
    """A category's p: its regions' counts, refined by counts within each level of the category that tells most."""

    #: Each modelled level's share of the rows, and the weight of the regions against those shares alone.
    shares: Singles
    trust: float
    #: That other category, or -1; its rows by level; and the pairs of levels seen, with their counts.
    partner: int
    totals: Singles
    pairs: Floats
    counts: Singles
    #: The regions' verdict is worth this many rows of a partner's level.
    prior: float
    #: The odds of a wrong category, against a wrong number, before either is looked at.
    weight: float

    def odds(self, codes: Singles, lift: Floats, rarity: Singles) -> Floats:
        """`rarity` is by code. A missing value has no odds."""
        return _odds(codes, levels_of(codes, len(rarity)), lift, rarity, self.weight)

    def lift(self, level: Ints, by_regions: Singles, blind: Singles, codes: Singles, own: Ints) -> Floats:
        """p(level | the rest of the row) / p(level). `blind` is how far to ignore each row's regions."""
        lift = _trusted(by_regions, blind, self.trust)
        if self.partner < 0:
            return lift
        given = levels_of(codes[self.partner], len(self.totals))
        at = find(self.pairs, (given * (MODELLED + 1) + level).astype(np.float64))
        return _refine(self, level, given, at, lift, own)

    def chances(self, by_regions: Singles, codes: Singles) -> Floats:
        """(rows, levels) probabilities, up to a factor, from the regions' lifts for the first levels."""
        levels = np.arange(by_regions.shape[1])
        chances = (self.trust * by_regions.astype(np.float64) + (1 - self.trust)) * self.shares[levels] * self.prior
        if self.partner >= 0:
            given = levels_of(codes[self.partner], len(self.totals))
            at = find(self.pairs, (given[:, None] * (MODELLED + 1.0) + levels).ravel()).reshape(chances.shape)
            # One row is taken off, as it may be the very row in question.
            chances += np.append(self.counts - 1, 0)[at] * (self.totals[given, None] > 0)
        return chances

    def check(self, categories: list[int]) -> None:
        require(self.shares.ndim == self.totals.ndim == 1 and self.shares.size > 0 and self.totals.size > 0, "shares")
        require(self.partner in [-1, *categories], "partner")
        require(self.pairs.shape == self.counts.shape == (self.pairs.size,), "pairs")


def fit_frequencies(
    level: Ints, size: int, by_regions: Singles, own: Ints, partners: dict[int, Ints], sizes: dict[int, int]
) -> Frequencies:
    """Try each of `partners`, the rows' levels in other categories, by how well it predicts rows left out."""
    shares = ((np.bincount(level, minlength=size) + 0.5) / (len(level) + 0.5)).astype(np.float32)
    lifts = by_regions[:ENOUGH].astype(np.float64)
    # Expectation-maximisation creeps towards full trust, and the odds are limited by how near it gets.
    distrust = np.geomspace(0.5 / len(lifts), 1, 16)[:, None]
    trust = 1 - float(distrust[np.log((1 - distrust) * lifts + distrust).sum(axis=1).argmax(), 0])
    best = alone = Frequencies(
        shares, trust, -1, np.zeros(1, "f4"), np.zeros(0), np.zeros(0, "f4"), 1.0, _CATEGORY_WEIGHT
    )
    lift = trust * lifts + (1 - trust)
    # A partner must add a few hundredths of a nat a row to be worth its counts.
    likelihood = np.log(lift).mean() + 0.03
    for j, given in partners.items():
        pairs, at, counts = np.unique(given * (MODELLED + 1) + level, return_inverse=True, return_counts=True)
        totals = np.bincount(given, minlength=sizes[j]).astype(np.float32)
        totals[-1] = 0  # Rare and missing levels have nothing in common.
        for prior in (0.02, 0.3, 4.0, 50.0):
            paired = Frequencies(shares, trust, j, totals, pairs.astype("f8"), counts.astype("f4"), prior, alone.weight)
            tried = np.log(_refine(paired, level[:ENOUGH], given, at, lift, own)).mean()
            if tried > likelihood:
                best, likelihood = paired, tried
    return best


@kernel
def _trusted(by_regions: Singles, blind: Singles, trust: float) -> Floats:
    lift = np.empty(len(blind))
    for i in range(len(lift)):
        lift[i] = trust * (by_regions[i] * (np.float32(1) - blind[i]) + blind[i]) + (1 - trust)
    return lift


@kernel
def _odds(codes: Singles, level: Ints, lift: Floats, rarity: Singles, weight: float) -> Floats:
    odds = np.empty(len(codes))
    for i in range(len(odds)):
        odds[i] = rarity[np.uint64(level[i])]
    for i in range(len(odds)):
        value = weight * (1 / lift[i] + odds[i])
        odds[i] = value if codes[i] == codes[i] else 0
    return odds


@kernel
def _refine(frequencies: Frequencies, level: Ints, given: Ints, at: Ints, lift: Floats, own: Ints) -> Floats:
    refined = np.empty(len(level))
    totals, counts, shares, prior = frequencies.totals, frequencies.counts, frequencies.shares, frequencies.prior
    for i in range(len(level)):
        rows = max(totals[given[i]] - own[i], 0)
        together = max(counts[at[i]] - own[i], 0) if at[i] >= 0 and rows > 0 else 0
        # Regions tell levels apart only roughly, so they cannot speak for a pair that the counts have never seen.
        guess = min(lift[i], 1.0) if together == 0 and rows > 0 else lift[i]
        refined[i] = (together / shares[level[i]] + prior * guess) / (rows + prior)
    return refined
