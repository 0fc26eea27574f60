"""What is counted over all the rows, because a sample would miss it: ranges, nulls and rare categories."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.search import find
from typicality.detection.block import Block

#: A text column with more distinct values than the first is not counted exactly. It then keeps the labels of its
#: commonest values alone, and their counts come from the sample.
_MOST_LEVELS, _COMMONEST = 10_000, 2_000
_LABEL_CHARACTERS = 200
_GUESSED_ROWS = 4096


class Labels(NamedTuple):
    """The values of one text column."""

    values: Floats  # ascending hashes
    counts: Floats
    texts: list[str]
    complete: bool  # whether these are all of them, which does not depend on how the rows were cut

    @classmethod
    def merge(cls, parts: Sequence["Labels"]) -> "Labels":
        values, first, which = np.unique(
            np.concatenate([part.values for part in parts]), return_index=True, return_inverse=True
        )
        counts = np.bincount(which, np.concatenate([part.counts for part in parts]), len(values))
        complete = all(part.complete for part in parts) and len(values) <= _MOST_LEVELS
        kept, texts = _kept(counts, complete), [text for part in parts for text in part.texts]
        return cls(values[kept], counts[kept], [texts[k] for k in first[kept].tolist()], complete)

    def add(self, block: Block, feature: int) -> "Labels":
        """Only a value that is new needs its text, which costs far more than its count."""
        values, at = _places(block.x[feature], self.values)
        counts = np.bincount(at, minlength=len(values) + 1)[1:]
        seen = np.flatnonzero(counts)
        counts = counts if block.weights is None else np.bincount(at, block.weights, len(values) + 1)[1:]
        complete = self.complete and len(seen) <= _MOST_LEVELS
        kept = seen[_kept(counts[seen], complete)]
        texts = [""] * len(kept)
        if len(new := np.flatnonzero(find(self.values, values[kept]) < 0)):
            rows = np.empty(len(values) + 1, np.int64)
            rows[at] = np.arange(len(at))  # Any row that has a hash has its text.
            for k, text in zip(new.tolist(), block.texts(feature, rows[kept[new] + 1]), strict=True):
                texts[k] = text[:_LABEL_CHARACTERS]
        return Labels.merge([self, Labels(values[kept], counts[kept].astype(float), texts, complete)])


def _places(hashes: Floats, known: Floats) -> tuple[Floats, Ints]:
    """Ascending values that include all the hashes, and each hash's place among them, from 1. A null has place 0.

    A column of labels has few that are neither known nor in its first rows, and only those few need sorting.
    """
    first = hashes[:_GUESSED_ROWS]
    values = np.union1d(known, first[~np.isnan(first)])
    at = find(values, hashes)
    if len(rest := np.flatnonzero((at < 0) & ~np.isnan(hashes))):
        values = np.union1d(values, hashes[rest])
        at = find(values, hashes)
    return values, at + 1


def _kept(counts: np.ndarray, complete: bool) -> np.ndarray:
    return np.arange(len(counts)) if complete else np.sort(np.argsort(-counts, kind="stable")[:_COMMONEST])


class Census(NamedTuple):
    low: Floats  # each feature's least value, or NaN if it has none
    high: Floats
    missing: Floats
    labels: dict[int, Labels]  # by feature

    @classmethod
    def empty(cls, features: int, texts: Sequence[int]) -> "Census":
        none, nan = Labels(np.empty(0), np.empty(0), [], True), np.full(features, np.nan)
        return cls(nan, nan, np.zeros(features), dict.fromkeys(texts, none))

    def add(self, block: Block) -> "Census":
        x = block.x if block.usable is None else block.x[:, block.usable]
        return Census(
            np.fmin(self.low, np.fmin.reduce(x, axis=1, initial=np.nan)),
            np.fmax(self.high, np.fmax.reduce(x, axis=1, initial=np.nan)),
            self.missing + [np.count_nonzero(np.isnan(values)) for values in x],
            {j: labels.add(block, j) for j, labels in self.labels.items()},
        )

    def merge(self, other: "Census") -> "Census":
        labels = {j: Labels.merge([each, other.labels[j]]) for j, each in self.labels.items()}
        return Census(
            np.fmin(self.low, other.low), np.fmax(self.high, other.high), self.missing + other.missing, labels
        )


class Weight(NamedTuple):
    """All that is summed for a group."""

    weight: float

    def merge(self, other: "Weight") -> "Weight":
        return Weight(self.weight + other.weight)
