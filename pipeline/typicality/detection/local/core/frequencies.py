"""The odds that a category is wrong: 1 / lift, plus the odds that come from its rarity alone.

The lift is p(level | the rest of the row) / p(level). It comes first from the counts in the row's regions.
Regions tell levels apart only roughly, so a category may also have a partner, as a country has the city.
The counts among the rows with the same level of the partner then refine the lift.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Singles
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.search import find
from typicality.detection.local.core.density import MIXTURE_ROWS
from typicality.detection.local.prediction.category_codes import MOST_LEVELS, levels_of
from typicality.detection.local.prediction.parts import require
from typicality.detection.local.prediction.regions import class_shares

NO_PARTNER = -1
#: A surprising category is more often sound than a number that is as surprising.
_CATEGORY_WEIGHT = 0.4
#: To be worth its counts, a partner must add this much to the mean log probability of a row.
_PARTNER_GAIN = 0.03
_PRIORS_TRIED = (0.02, 0.3, 4.0, 50.0)
_TRUSTS_TRIED = 16


class Partner(NamedTuple):
    """Another category, as a candidate."""

    column: int
    #: Of each fitted row.
    level: Ints
    level_count: int


class Frequencies(NamedTuple):
    #: Each level's share of the rows.
    shares: Singles
    #: The weight of the regions' counts, against those shares alone.
    trust: float
    #: The partner's column, or `NO_PARTNER`, and its rows by level.
    partner: int
    totals: Singles
    #: The ascending `_pair_keys` of the pairs of levels that were seen, and their counts.
    pairs: Floats
    counts: Singles
    #: The regions' lift is worth this many rows of a partner's level.
    prior: float
    #: The odds of a wrong category, against a wrong number, before either is looked at.
    weight: float

    @property
    def level_count(self) -> int:
        return len(self.shares)

    def odds(self, codes: Singles, lift: Floats, rarity: Singles) -> Floats:
        """`rarity` is by code. A missing value has no odds."""
        return _odds(codes, levels_of(codes, len(rarity)), lift, rarity, self.weight)

    def lift(self, level: Ints, by_regions: Singles, blindness: Singles, codes: Singles, own: Ints) -> Floats:
        """That of each row's level. `blindness` is how far to ignore its regions, and `codes` has every column."""
        lift = _temper(by_regions, blindness, self.trust)
        if self.partner == NO_PARTNER:
            return lift
        partner_level = levels_of(codes[self.partner], len(self.totals))
        pair = find(self.pairs, _pair_keys(partner_level, level).astype(np.float64))
        return _refine_by_partner(self, level, partner_level, pair, lift, own)

    def chances(self, by_regions: Singles, codes: Singles) -> Floats:
        """(rows, levels) probabilities, up to a factor, from the regions' lifts for the first levels."""
        levels = np.arange(by_regions.shape[1])
        lifts = self.trust * by_regions.astype(np.float64) + (1 - self.trust)
        chances = lifts * self.shares[levels] * self.prior
        if self.partner == NO_PARTNER:
            return chances
        partner_level = levels_of(codes[self.partner], len(self.totals))[:, None]
        pair = find(self.pairs, _pair_keys(partner_level, levels).ravel().astype(np.float64)).reshape(chances.shape)
        # One row is taken off, as it may be the very row in question. A pair that was not found, -1, takes the 0.
        together = np.append(self.counts - 1, 0)[pair]
        return chances + np.where(self.totals[partner_level] > 0, together, 0)

    def check(self, categories: list[int]) -> None:
        require(self.shares.ndim == self.totals.ndim == 1 and self.shares.size > 0 and self.totals.size > 0, "shares")
        require(self.partner in [NO_PARTNER, *categories], "partner")
        require(self.pairs.shape == self.counts.shape == (self.pairs.size,), "pairs")


def _pair_keys(partner_level: Ints, level: Ints) -> Ints:
    return partner_level * MOST_LEVELS + level


def fit_frequencies(
    level: Ints, level_count: int, by_regions: Singles, own: Ints, partners: list[Partner]
) -> Frequencies:
    """Choose the trust, the partner and its prior by how well they predict each row from the others."""
    by_regions_alone = by_regions[:MIXTURE_ROWS].astype(np.float64)
    trust = _best_trust(by_regions_alone)
    lift = trust * by_regions_alone + (1 - trust)
    alone = Frequencies(
        shares=class_shares(level, level_count),
        trust=trust,
        partner=NO_PARTNER,
        totals=np.zeros(1, np.float32),
        pairs=np.zeros(0),
        counts=np.zeros(0, np.float32),
        prior=1.0,
        weight=_CATEGORY_WEIGHT,
    )
    best, to_beat = alone, np.log(lift).mean() + _PARTNER_GAIN
    for partner in partners:
        pairs, pair, counts = np.unique(_pair_keys(partner.level, level), return_inverse=True, return_counts=True)
        totals = np.bincount(partner.level, minlength=partner.level_count).astype(np.float32)
        totals[-1] = 0  # The rare and the missing values, which share the last level, have nothing in common.
        paired = alone._replace(
            partner=partner.column, totals=totals, pairs=pairs.astype(np.float64), counts=counts.astype(np.float32)
        )
        for prior in _PRIORS_TRIED:
            tried = paired._replace(prior=prior)
            mean_log = np.log(_refine_by_partner(tried, level[:MIXTURE_ROWS], partner.level, pair, lift, own)).mean()
            if mean_log > to_beat:
                best, to_beat = tried, mean_log
    return best


def _best_trust(lifts: Floats) -> float:
    """By trial. Expectation-maximisation only creeps towards full trust, and the odds depend on how near it gets."""
    distrust = np.geomspace(0.5 / len(lifts), 1, _TRUSTS_TRIED)
    log_likelihoods = np.log((1 - distrust[:, None]) * lifts + distrust[:, None]).sum(axis=1)
    return 1 - float(distrust[log_likelihoods.argmax()])


@kernel
def _temper(by_regions: Singles, blindness: Singles, trust: float) -> Floats:
    """Move the regions' lift towards 1, which says nothing: first by the row's blindness, and then by the distrust."""
    lift = empty(len(blindness))
    for i in range(len(lift)):
        seen = by_regions[i] * (np.float32(1) - blindness[i]) + blindness[i]
        lift[i] = trust * seen + (1 - trust)
    return lift


@kernel
def _refine_by_partner(
    frequencies: Frequencies, level: Ints, partner_level: Ints, pair: Ints, lift: Floats, own: Ints
) -> Floats:
    """The level's lift among the other rows with the partner's level, shrunk towards `lift`. A new `pair` is -1."""
    totals, counts, shares, prior = frequencies.totals, frequencies.counts, frequencies.shares, frequencies.prior
    refined = empty(len(level))
    for i in range(len(level)):
        with_partner = max(totals[partner_level[i]] - own[i], 0)
        together = max(counts[pair[i]] - own[i], 0) if pair[i] >= 0 and with_partner > 0 else 0
        # The regions cannot speak for a pair that the counts have never seen.
        guess = min(lift[i], 1.0) if together == 0 and with_partner > 0 else lift[i]
        refined[i] = (together / shares[level[i]] + prior * guess) / (with_partner + prior)
    return refined


@kernel
def _odds(codes: Singles, rarity_index: Ints, lift: Floats, rarity: Singles, weight: float) -> Floats:
    """The look-ups have a loop of their own, so that the divisions are vectorised."""
    odds = empty(len(codes))
    for i in range(len(odds)):
        odds[i] = rarity[np.uint64(rarity_index[i])]
    for i in range(len(odds)):
        value = weight * (1 / lift[i] + odds[i])
        odds[i] = 0 if math.isnan(codes[i]) else value
    return odds
