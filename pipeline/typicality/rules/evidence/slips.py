"""The odds that a label is a slip for a commoner one. "Calfornia" is, and "A17" beside "A18" is not.

Two counts are weighed. As a slip, count(right label) × the column's rate of slips × P(this text | right label) copies
are expected. As a label of its own, the text is expected as often as the column's other labels suggest. The rate of
slips and the usual counts of real labels come from a few rounds of expectation and maximisation.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import OSA

from typicality.christoffel.arrays import Floats, Ints
from typicality.rules.evidence.edits import Edit, Vocabulary, edit_between, words_of
from typicality.rules.evidence.shapes import fine_shape
from typicality.rules.evidence.trigrams import Trigrams
from typicality.rules.training import DIRTY

#: Only the commonest labels can be the right ones, and texts are compared with them so many at a time.
_MOST_ANCHORS, _COMPARED_AT_ONCE = 2000, 2000
_MOST_EDITS, _CHARACTERS_PER_EDIT = 6, 4
_ROUNDS = 6
#: Before any is seen, a column is taken to have this many slips in this many more rows.
_PRIOR_SLIPS, _PRIOR_ROWS = 0.7, 300
#: The other columns' rate of slips counts for this many rows.
_TABLE_ROWS = 100
#: This share of labels have a misspelling that is copied into many rows, though fewer than a third of the right one's.
_HABIT, _COMMONER_THAN_HABIT = 0.015, 3
#: A column is evidently dirty only with this many plain slips.
_LEAST_SLIPS = 4
#: The right label is named only if it has this share of the odds.
_CLEARLY = 0.8
_COUNT_BINS, _SHADOWING = 48, 5
#: A label with so many different slips is one that is hard to spell, and has a rate of its own.
_HARD_TO_SPELL, _WELL_KNOWN = 5, 25
#: Given two labels, how much the other columns multiply the odds that they are the same thing.
Witness = Callable[[int, int], float]


class Slip(NamedTuple):
    meant: int  # the likeliest right label
    odds: float
    is_clear: bool  # no other label is nearly as likely


class Rates(NamedTuple):
    """What has been learnt of one column."""

    slips: float  # the number of rows with a plain slip
    rows: float
    table_rate: float  # of slips in the table's other columns
    own_counts: Floats  # how many real labels have 1 row, 2 to 3, 4 to 7, and so on
    crowding: float  # how many times as often as is usual its real labels lie one edit apart

    def rate(self, but_for: Floats) -> Floats:
        """No slip is evidence for itself, so each is judged by the rate without it."""
        prior_rows = _TABLE_ROWS if self.table_rate >= DIRTY else _PRIOR_ROWS
        prior = _PRIOR_SLIPS + self.table_rate * _TABLE_ROWS
        return (np.maximum(self.slips - but_for, 0) + prior) / (max(self.rows - self.slips, 1) + prior_rows)

    @property
    def is_dirty(self) -> bool:
        return self.table_rate >= DIRTY or self.slips >= max(_LEAST_SLIPS, DIRTY * self.rows)

    def chance_of_count(self, counts: Floats) -> Floats:
        """That a real label has so many rows."""
        bins, used = _bin_of(counts), math.log2(self.rows + 1) + 1
        return (self.own_counts[bins] + 2 / used) / (self.own_counts.sum() + 2) / 2.0**bins


class _Pairs(NamedTuple):
    """Texts, each beside a commoner label that it may be a slip for."""

    seen: Ints
    meant: Ints
    rows: Floats  # of the text
    chance: Floats
    neighbours: Floats
    is_doubtful: np.ndarray
    expected_labels: Floats
    witness: Floats


class Speller:
    """Weighs the texts of one column. Labels are known by their places in `texts`."""

    def __init__(self, texts: Sequence[str], counts: Floats, unknown: Floats | None = None) -> None:
        """`unknown` has the counts of any other labels, whose texts were too many to keep."""
        self._texts, self._counts, self._unknown = texts, counts, np.empty(0) if unknown is None else unknown
        commonest = np.argsort(-counts, kind="stable")[:_MOST_ANCHORS]
        self._anchors = commonest[counts[commonest] >= 2]

    def learn(self, witness: Witness, table_rate: float) -> tuple[Rates, dict[int, Slip]]:
        """The rates, and the odds of each of the column's own labels that is near a commoner one."""
        rates, slips = self._learn(self._pairs(self._texts, self._counts, witness, many_edits=False), table_rate)
        if rates.is_dirty:
            rates, slips = self._learn(self._pairs(self._texts, self._counts, witness, many_edits=True), table_rate)
        return rates, slips

    def judge(self, texts: Sequence[str], rates: Rates) -> dict[int, Slip]:
        """The odds of new texts. Each counts as one row, so that its verdict does not depend on the others."""
        pairs = self._pairs(texts, np.ones(len(texts)), lambda *_: 1.0, many_edits=rates.is_dirty)
        return _best(pairs, self._odds(pairs, rates, *np.zeros((2, len(pairs.seen)))))

    def _learn(self, pairs: _Pairs, table_rate: float) -> tuple[Rates, dict[int, Slip]]:
        counts, size = self._counts, len(self._counts)
        is_plain = np.bincount(pairs.seen, ~pairs.is_doubtful, size) > 0
        # A habit counts as the one slip that was copied.
        weight = np.where(counts > 3, np.sqrt(3 * counts), counts)
        is_slip = 0.5 * (np.bincount(pairs.seen, pairs.rows * 2 <= counts[pairs.meant], size) > 0)
        usual_copies = self._usual_copies(pairs)
        for _ in range(_ROUNDS):
            own = 1 - is_slip
            plain_slips = is_slip * weight * is_plain
            own_counts = np.bincount(_bin_of(counts), own, _COUNT_BINS).astype(float)
            own_counts += np.bincount(_bin_of(self._unknown), minlength=_COUNT_BINS)
            rows = float(counts.sum() + self._unknown.sum())
            rates = Rates(float(plain_slips.sum()), rows, table_rate, own_counts, self._crowding)
            odds = self._odds(pairs, rates, plain_slips[pairs.seen], usual_copies) * own[pairs.meant]
            total = np.bincount(pairs.seen, odds, size)
            is_slip = total / (1 + total)
        return rates, _best(pairs, odds)

    def _usual_copies(self, pairs: _Pairs) -> Floats:
        """Where many far rarer texts surround a label, the copies that the others lead one to expect. Else 0."""
        is_variant = (~pairs.is_doubtful | (pairs.neighbours < 1)) & (
            self._counts[pairs.meant] >= _SHADOWING * pairs.rows
        )
        # Among names, most of which are rare, Lola has Lila, Lyla and Zola around her.
        is_variant &= self._counts[self._counts >= _WELL_KNOWN].sum() >= 0.6 * self._counts.sum()
        variants, rows = (np.bincount(pairs.meant, each)[pairs.meant] for each in (is_variant, is_variant * pairs.rows))
        copies = (rows - pairs.rows) * np.maximum(1 / (variants - 1), pairs.chance)
        return np.where(is_variant & (variants >= _HARD_TO_SPELL), copies, 0)

    def _odds(self, pairs: _Pairs, rates: Rates, but_for: Floats, usual_copies: Floats) -> Floats:
        right = self._counts[pairs.meant]
        copies = np.maximum(right * rates.rate(but_for) * pairs.chance, usual_copies)
        by_chance = _overdispersed_poisson(pairs.rows, copies)
        may_be_habit = (right >= _COMMONER_THAN_HABIT * pairs.rows) & ~pairs.is_doubtful
        by_habit = may_be_habit * _HABIT * pairs.chance / (pairs.rows * np.log(right + 1))
        as_own = pairs.neighbours * rates.crowding * pairs.chance + pairs.expected_labels
        odds = pairs.witness * (by_chance + by_habit) / (as_own * rates.chance_of_count(pairs.rows))
        return np.where(pairs.is_doubtful & (not rates.is_dirty), 0, np.nan_to_num(odds, posinf=1e12).clip(max=1e12))

    def _pairs(self, texts: Sequence[str], counts: Floats, witness: Witness, *, many_edits: bool) -> _Pairs:
        found: list[tuple[int, int, Edit]] = []
        for k, meant, distance in self._near(texts, _MOST_EDITS if many_edits else 1):
            longest = max(len(texts[k]), len(self._texts[meant]))
            is_near = distance < longest if distance == 1 else distance * _CHARACTERS_PER_EDIT <= longest
            if is_near and counts[k] < self._counts[meant]:
                found.append((k, meant, edit_between(texts[k], self._texts[meant], distance, self._vocabulary)))
        seen = np.array([k for k, _, _ in found], np.int64)
        return _Pairs(
            seen,
            np.array([meant for _, meant, _ in found], np.int64),
            counts[seen],
            np.array([edit.chance for _, _, edit in found]),
            np.array([edit.neighbours for _, _, edit in found]),
            np.array([edit.is_doubtful for _, _, edit in found], bool),
            np.array([self._trigrams.expected_labels(texts[k], self._texts[meant]) for k, meant, _ in found]),
            np.array([witness(k, meant) for k, meant, _ in found]),
        )

    def _near(self, texts: Sequence[str], most_edits: int) -> Iterator[tuple[int, int, int]]:
        """Each text with its few nearest anchors, the commonest first, and the edits between them."""
        anchors = [self._texts[k] for k in self._anchors.tolist()]
        for start in range(0, len(texts) if anchors else 0, _COMPARED_AT_ONCE):
            some = texts[start : start + _COMPARED_AT_ONCE]
            distances = process.cdist(some, anchors, scorer=OSA.distance, score_cutoff=most_edits, dtype=np.uint8)
            distances[distances == 0] = most_edits + 1
            nearest = distances.min(axis=1)
            for k in np.flatnonzero(nearest <= most_edits).tolist():
                for place in np.flatnonzero(distances[k] == nearest[k])[:8].tolist():
                    yield start + k, int(self._anchors[place]), int(nearest[k])

    @cached_property
    def _common(self) -> list[str]:
        """The labels that are common enough to be real: the commonest, up to three quarters of the rows.

        Where a third of the rows have slips, the commonest slips are among those, beside a far commoner label.
        """
        order = np.argsort(-self._counts, kind="stable")
        ordered = self._counts[order]
        least = ordered[np.searchsorted(np.cumsum(ordered), 0.75 * ordered.sum())]
        common = order[ordered >= min(least, max(ordered[0] / 10, 3))]
        texts, counts = [self._texts[k] for k in common.tolist()], self._counts[common]
        is_shadowed = {
            k for k, other, _ in self._near(texts, 1) if self._counts[other] >= _COMMONER_THAN_HABIT * counts[k]
        }
        return [text for k, text in enumerate(texts) if k not in is_shadowed]

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        """A word in one label only may be the slip itself."""
        words = Counter(word for text in self._common for word in set(words_of(text)))
        shapes = Counter(map(fine_shape, self._common))
        least = 1 if self._counts[self._anchors].sum() >= 0.75 * self._counts.sum() else 2
        return Vocabulary({w for w, n in words.items() if n >= least}, {s for s, n in shapes.items() if n >= least})

    @cached_property
    def _trigrams(self) -> Trigrams:
        return Trigrams(self._common)

    @cached_property
    def _crowding(self) -> float:
        """From the labels that have a neighbour with about as many rows, and so are no slips for it."""
        anchors = self._anchors[self._counts[self._anchors] >= 3]
        texts, is_crowded = [self._texts[k] for k in anchors.tolist()], set[int]()
        for k, other, _ in self._near(texts, 1):
            is_match = 0.5 <= self._counts[other] / self._counts[anchors[k]] <= 2 and texts[k] in self._common_set
            if is_match and edit_between(texts[k], self._texts[other], 1, Vocabulary((), ())).neighbours < 0.3:
                is_crowded.add(k)
        return max((len(is_crowded) + 1) / (0.01 * len(anchors) + 1), 1.0)

    @cached_property
    def _common_set(self) -> set[str]:
        return set(self._common)


def _bin_of(counts: Floats) -> Ints:
    return np.log2(np.maximum(counts, 1)).astype(np.int64)


def _overdispersed_poisson(count: Floats, mean: Floats) -> Floats:
    """The negative binomial of shape 2. Some slips are easier to make than others."""
    return (count + 1) * (mean / (mean + 2)) ** count * (2 / (mean + 2)) ** 2


def _best(pairs: _Pairs, odds: Floats) -> dict[int, Slip]:
    totals = np.bincount(pairs.seen, odds)
    likeliest = {int(pairs.seen[k]): k for k in np.argsort(odds, kind="stable").tolist()}
    return {
        seen: Slip(int(pairs.meant[k]), float(totals[seen]), bool(odds[k] >= _CLEARLY * totals[seen]))
        for seen, k in likeliest.items()
    }
