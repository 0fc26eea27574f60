"""The rows that a rule is given: a block of the table, or the training sample."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.detection.local.detector import LocalDetector
from typicality.detection.scorer import Detector

Digests = NDArray[np.uint64]


class Judge(NamedTuple):
    """The local method's detector for some of the rows."""

    detector: LocalDetector
    rows: Mask

    @classmethod
    def of(cls, detector: Detector, rows: Mask) -> "Judge":
        assert isinstance(detector, LocalDetector)
        return cls(detector, rows)


class Rows(ABC):
    """A label is held as a hash, a null as NaN, and a word among numbers as a NaN that `columns.words` can read."""

    def __init__(self, raw: Floats, positions: Ints, judges: Sequence[Judge]) -> None:
        #: Shape (columns, rows), as the table has them.
        self.raw = raw
        #: The same, with each fault that has been found replaced by its right value, or else by NaN.
        self.x = raw.copy()
        self.faulty: Mask = np.zeros(raw.shape, bool)
        #: The rows that are no rows of data, which only the rule that found them reports.
        self.malformed: Mask = np.zeros(raw.shape[1], bool)
        #: By rule, what it has worked out of these rows, and will want again.
        self.worked_out: dict[object, Any] = {}
        self.positions, self.judges = positions, judges

    def __len__(self) -> int:
        return len(self.positions)

    @abstractmethod
    def texts(self, column: int, rows: Ints) -> list[str]:
        """The text of some labels or words."""

    @abstractmethod
    def matches(self, column: int, pattern: str) -> Mask:
        """The labels in which a pattern is found. It must mean the same to Python's `re` and to RE2."""

    def has_text(self, column: int) -> Mask:
        """The cells that `texts` and `matches` can read."""
        return ~np.isnan(self.raw[column])

    def digests(self, column: int) -> Digests:
        """Equal for equal cells, and for no others."""
        return (self.raw[column] + 0.0).view(np.uint64)  # Adding zero takes the sign from -0.

    def digests_of_the_rest(self) -> Digests:
        """Of each row's cells in the columns that the rules do not know, such as lists and partition keys."""
        return np.zeros(len(self), np.uint64)

    def scores(self) -> Floats:
        """Each row's outlier score, as the table has it."""
        return self._scores(np.arange(len(self)), self.raw)

    def scores_if(self, rows: Ints, cells: Mapping[int, Floats]) -> Floats:
        """The outlier scores that some rows would have if they held other values, which are given by column."""
        x = self.x[:, rows]
        for column, values in cells.items():
            x[column] = values
        return self._scores(rows, x)

    def _scores(self, rows: Ints, x: Floats) -> Floats:
        scores = np.ones(len(rows))
        for detector, judged in self.judges:
            if (own := judged[rows]).any():
                scores[own] = detector.score(np.ascontiguousarray(x[: len(detector.layout.columns), own]))
        return np.nan_to_num(scores, nan=1.0)


def mixed(digests: Digests) -> Digests:
    """Spread every bit over all the others, as SplitMix64 does."""
    digests = (digests ^ (digests >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    digests = (digests ^ (digests >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return digests ^ (digests >> np.uint64(31))


def combined(parts: Sequence[Digests], rows: int) -> Digests:
    """One digest for each row, from those of its cells."""
    total = np.zeros(rows, np.uint64)
    for part in parts:
        total += part
        total ^= total >> np.uint64(32)
        total *= np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(29)
    return mixed(total)
