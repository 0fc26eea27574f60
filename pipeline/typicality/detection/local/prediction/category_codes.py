"""A category's code is its rank by frequency: 0 for the commonest value, and NaN for a missing one.

The commoner values are modelled, and each is a level of its own. All the rarer ones share one last level.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Singles
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.search import find
from typicality.detection.local.prediction.folds import FOLDS
from typicality.detection.local.prediction.number_codes import blank_feature, blanks_tell
from typicality.detection.local.prediction.parts import require, within

#: Values beyond this many count as never seen. This bounds memory, as the next does.
_MOST_CODES = 16384
#: With the last level, which the rare values share.
MOST_LEVELS = 2048
#: A value is modelled if more than this many of the fitted rows are due to have it.
_MODELLED_ROWS = 1.5
#: A category becomes up to this many features. That is exact for four levels, and more did not help.
MOST_DIMENSIONS = 3
#: Rare values that hold fewer rows than this between them are more likely slips than a tail.
_SLIP_ROWS = 50


@dataclass(frozen=True)
class Levels:
    """What is known of one categorical column over all training rows."""

    #: Ascending hashes.
    values: Floats
    #: How often each occurs: exact if `complete`, and otherwise scaled up from the sample.
    counts: Floats
    #: False when there were too many distinct values to count them all.
    complete: bool


class CategoryEncoder(NamedTuple):
    #: Ascending hashes, and the code of each. A value that is not among them has the code len(values).
    values: Floats
    codes: Ints
    #: By code, the odds that a value is wrong for its rarity alone.
    rarity: Singles
    #: (dimensions, folds, levels): the features of each level.
    embedding: Singles
    #: Whether being blank is one more feature, as no coupon tells that there is no discount.
    telling: bool = False

    @property
    def level_count(self) -> int:
        """With the last level, which the rare values share."""
        return self.embedding.shape[2]

    @property
    def feature_count(self) -> int:
        return len(self.embedding) + 1 if self.telling else len(self.embedding)

    def encode(self, x: Floats, out: Singles | None = None) -> Singles:
        codes = np.empty(len(x), np.float32) if out is None else out
        _look_up_codes(x, find(self.values, x), self.codes, codes)
        return codes

    def decode(self, codes: Ints) -> Floats:
        """The hashes, and NaN for a code that no value has."""
        by_code = np.append(self.values[np.argsort(self.codes)], np.nan)
        return by_code[np.minimum(codes, len(self.values))]

    def fill_features(self, codes: Singles, fold: Ints, out: Singles) -> None:
        """`out` is (features, rows). A blank that tells has features of 0, and any other has missing features."""
        _look_up_features(self.embedding, codes, fold, 0.0 if self.telling else np.nan, out)
        if self.telling:
            out[-1] = blank_feature(codes)

    def check(self) -> None:
        size = self.values.size
        require(self.values.shape == self.codes.shape == (size,) and self.rarity.shape == (size + 1,), "levels")
        require(within(self.codes, size) and self.embedding.ndim == 3 and self.embedding.size > 0, "levels")
        require(self.embedding.shape[1] == FOLDS, "embedding")


def regular_rows(rows: float) -> float:
    """A value with many more rows than this, in a table of `rows`, is no slip. It is 12 of 10,000."""
    return 2 + math.sqrt(rows) / 10


def fit_category_encoder(levels: Levels, x: Floats) -> CategoryEncoder:
    """The codes and the rarities. The embedding is left at zero, for `embedding.embed` to fill."""
    values, counts = np.asarray(levels.values, np.float64), np.asarray(levels.counts, np.float64)
    rows = max(counts.sum(), 1.0)
    commonest_first = np.argsort(-counts, kind="stable")
    coded_values = values[commonest_first[:_MOST_CODES]]
    codes = np.argsort(coded_values)
    rarity = _rarity(counts[commonest_first], rows, complete=levels.complete)

    fitted_counts = counts * min(len(x) / rows, 1)
    modelled = min(int((fitted_counts > _MODELLED_ROWS).sum()), MOST_LEVELS - 1)
    # It takes k − 1 numbers to tell k levels apart, and the last level counts only if some value is in it.
    levels_in_use = modelled if modelled == len(counts) else modelled + 1
    dimensions = max(min(MOST_DIMENSIONS, levels_in_use - 1), 1)
    embedding = np.zeros((dimensions, FOLDS, modelled + 1), np.float32)
    return CategoryEncoder(coded_values[codes], codes, rarity, embedding, blanks_tell(x))


def _rarity(descending: Floats, rows: float, *, complete: bool) -> Singles:
    """From the values' counts: the odds that each code is wrong for its rarity alone, and last those of a new value."""
    # A value never seen is as likely as all those seen once (Good and Turing).
    seen_once = 1.0 if complete or len(descending) == 0 else descending.min()
    counts = np.append(descending[:_MOST_CODES], max(seen_once, descending[_MOST_CODES:].max(initial=0)))
    regular = regular_rows(rows)

    # A value's tail is the rows of all the values that are as rare, or too rare to be regular.
    ascending = descending[::-1]
    values_in_tail = np.searchsorted(ascending, np.maximum(counts, regular), "right")
    tail_rows = np.maximum(np.append(0, ascending.cumsum())[values_in_tail], 1)

    # A value is less suspect in a long tail, if it is regular itself, and among many regular values.
    by_tail = rows / tail_rows * (1 + _SLIP_ROWS / tail_rows)
    regularity = (1 + (counts / regular) ** 2) ** 2
    regular_values = max((descending > regular).sum(), 1)
    return (by_tail / regularity / math.sqrt(regular_values)).astype(np.float32)


@kernel
def levels_of(codes: Singles, level_count: int) -> Ints:
    """Each code's level. The last level takes the higher codes, and the missing ones."""
    levels, last = empty(len(codes), np.int64), np.float32(level_count - 1)
    for i in range(len(codes)):
        levels[i] = np.int32(codes[i] if codes[i] < last else last)
    return levels


@kernel
def _look_up_codes(x: Floats, found_at: Ints, codes: Ints, out: Singles) -> None:
    """`found_at` is -1 for a value that has no code. Those are mended in a second loop, so that no row branches."""
    if len(codes) > 0:
        for i in range(len(x)):
            out[i] = codes[np.uint64(max(found_at[i], 0))]
    for i in range(len(x)):
        otherwise = np.float32(np.nan) if math.isnan(x[i]) else np.float32(len(codes))
        out[i] = out[i] if found_at[i] >= 0 else otherwise


@kernel
def _look_up_features(embedding: Singles, codes: Singles, fold: Ints, blank: float, out: Singles) -> None:
    """Each dimension is copied into a table with one more level, for a missing value, so that no row branches."""
    dimensions, _, level_count = embedding.shape
    table = empty((FOLDS, level_count + 1), np.float32)
    entry = levels_of(codes, level_count)
    for i in range(len(codes)):
        entry[i] += fold[i] * (level_count + 1) + (1 if math.isnan(codes[i]) else 0)
    for k in range(dimensions):
        for f in range(FOLDS):
            for level in range(level_count):
                table[f, level] = embedding[k, f, level]
            table[f, level_count] = blank
        entries, feature = table.reshape(-1), out[k]
        for i in range(len(codes)):
            feature[i] = entries[np.uint64(entry[i])]
