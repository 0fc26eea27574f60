"""What is counted over all the rows, because a sample would miss it: ranges, nulls and rare labels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.christoffel.kernels.search import find
from typicality.columns.words import is_word, word_ids

#: A column with more distinct labels than this is not counted exactly.
_MOST_LABELS = 10_000
#: It then keeps the text of this many, the commonest, and their counts come from the sample.
_COMMONEST = 2_000
LABEL_CHARACTERS = 200
#: The first rows of a block hold nearly all of its labels.
_FIRST_ROWS = 4096
#: Given a feature and some rows of a block, the text in those cells.
Texts = Callable[[int, Ints], list[str]]


class Labels(NamedTuple):
    """The distinct texts of one column."""

    values: Floats  # ascending hashes
    counts: Floats
    texts: list[str]
    complete: bool  # whether these are all of them, which does not depend on how the rows were cut

    @classmethod
    def empty(cls) -> "Labels":
        return cls(np.empty(0), np.empty(0), [], True)

    @classmethod
    def merge(cls, parts: Sequence["Labels"]) -> "Labels":
        every_value = np.concatenate([part.values for part in parts])
        every_text = [text for part in parts for text in part.texts]
        values, first, which = np.unique(every_value, return_index=True, return_inverse=True)
        counts = np.bincount(which, np.concatenate([part.counts for part in parts]), len(values))
        complete = all(part.complete for part in parts) and len(values) <= _MOST_LABELS
        kept = _kept(counts, complete)
        return cls(values[kept], counts[kept], [every_text[k] for k in first[kept].tolist()], complete)

    def add(self, hashes: Floats, weights: Floats | None, texts_at: Callable[[Ints], list[str]]) -> "Labels":
        """Count one column of a block. Only a new value needs its text, which costs far more than its count."""
        values, places = _places(hashes, self.values)
        counts = np.bincount(places, minlength=len(values) + 1)[1:]
        seen = np.flatnonzero(counts)
        if weights is not None:
            counts = np.bincount(places, weights, len(values) + 1)[1:]
        complete = self.complete and len(seen) <= _MOST_LABELS
        kept = seen[_kept(counts[seen], complete)]
        texts = [""] * len(kept)
        new = np.flatnonzero(find(self.values, values[kept]) < 0)
        if len(new):
            row_at_place = np.empty(len(values) + 1, np.int64)
            row_at_place[places] = np.arange(len(places))  # Any row that has a hash has its text.
            for k, text in zip(new.tolist(), texts_at(row_at_place[kept[new] + 1]), strict=True):
                texts[k] = text[:LABEL_CHARACTERS]
        return Labels.merge([self, Labels(values[kept], counts[kept].astype(float), texts, complete)])

    def texts_by_value(self) -> dict[float, str]:
        return dict(zip(self.values.tolist(), self.texts, strict=True))


def _places(hashes: Floats, known: Floats) -> tuple[Floats, Ints]:
    """Ascending values that include all the hashes, and each hash's place among them, from 1. A null has place 0.

    A column of labels has few that are neither known nor in its first rows, and only those few need sorting.
    """
    first = hashes[:_FIRST_ROWS]
    values = np.union1d(known, first[~np.isnan(first)])
    at = find(values, hashes)
    unplaced = np.flatnonzero((at < 0) & ~np.isnan(hashes))
    if len(unplaced):
        values = np.union1d(values, hashes[unplaced])
        at = find(values, hashes)
    return values, at + 1


def _kept(counts: np.ndarray, complete: bool) -> np.ndarray:
    if complete:
        return np.arange(len(counts))
    return np.sort(np.argsort(-counts, kind="stable")[:_COMMONEST])


class Census(NamedTuple):
    low: Floats  # each feature's least value, or NaN if it has none
    high: Floats
    missing: Floats
    labels: dict[int, Labels]  # of each feature that is text
    words: dict[int, Labels]  # of each other feature that has any, by their ids

    @classmethod
    def empty(cls, features: int, text_features: Sequence[int]) -> "Census":
        unknown = np.full(features, np.nan)
        return cls(unknown, unknown, np.zeros(features), dict.fromkeys(text_features, Labels.empty()), {})

    def add(self, x: Floats, weights: Floats | None, texts: Texts, usable: Mask | None) -> "Census":
        """Count a block, of shape (features, rows). A row that is not `usable` is all NaN, and does not count."""
        unusable = 0 if usable is None else np.count_nonzero(~usable)
        missing = np.array([np.count_nonzero(np.isnan(values)) - unusable for values in x])
        words = dict(self.words)
        for j in np.flatnonzero(missing).tolist():
            if is_word(x[j]).any():
                words[j] = words.get(j, Labels.empty()).add(word_ids(x[j]), weights, partial(texts, j))
        return Census(
            np.fmin(self.low, np.fmin.reduce(x, axis=1, initial=np.nan)),
            np.fmax(self.high, np.fmax.reduce(x, axis=1, initial=np.nan)),
            self.missing + missing,
            {j: labels.add(x[j], weights, partial(texts, j)) for j, labels in self.labels.items()},
            words,
        )

    def of_features(self, kept: Sequence[int]) -> "Census":
        labels, words = ({k: each[j] for k, j in enumerate(kept) if j in each} for each in (self.labels, self.words))
        return Census(self.low[list(kept)], self.high[list(kept)], self.missing[list(kept)], labels, words)

    def merge(self, other: "Census") -> "Census":
        return Census(
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
            self.missing + other.missing,
            _merged(self.labels, other.labels),
            _merged(self.words, other.words),
        )


def _merged(one: dict[int, Labels], other: dict[int, Labels]) -> dict[int, Labels]:
    return {j: Labels.merge([each[j] for each in (one, other) if j in each]) for j in sorted({*one, *other})}
