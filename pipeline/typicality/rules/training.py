"""The rows that rules are learnt from: the local method's sample, in the table's order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, take_rows
from typicality.christoffel.kernels.search import find
from typicality.columns.census import Labels
from typicality.columns.feature import Feature
from typicality.columns.profile import ColumnProfile
from typicality.columns.roles import Use
from typicality.columns.words import word_ids
from typicality.detection.block import Key
from typicality.detection.local.fit import LocalFit
from typicality.detection.method import Fit
from typicality.detection.sample import Sample, capacity, positions_of
from typicality.rules.column import Column
from typicality.rules.rows import Judge, Rows

#: A table in which this share of the labels are slips of one letter is evidently dirty.
DIRTY = 0.005
_WITNESSES = 20_000
_CATEGORY = ColumnProfile("category", Use.LEVELS, "", 1.0, [], [], None, False, None, None, False, 0)


class Levels(NamedTuple):
    """The distinct values of a column."""

    values: Floats  # ascending
    counts: Ints
    codes: Ints  # each row's place among the values, or -1 if it has none

    @classmethod
    def of(cls, column: Floats) -> "Levels":
        present, codes = np.isfinite(column), np.full(len(column), -1)
        values, codes[present], counts = np.unique(column[present], return_inverse=True, return_counts=True)
        return cls(values, counts, codes)

    @property
    def ranks(self) -> Floats:
        """Of each value, from -0.5 to 0.5."""
        return (self.counts.cumsum() - self.counts / 2) / self.counts.sum() - 0.5

    @property
    def chance(self) -> float:
        """That two different rows with a value have the same one."""
        rows = float(self.counts.sum())
        return float(self.counts @ (self.counts - 1.0)) / max(rows * (rows - 1), 1)


class Training(Rows):
    def __init__(self, columns: Sequence[Column], sample: Sample, table_rows: int, fit: LocalFit) -> None:
        order = np.argsort(positions := positions_of(sample.priority), kind="stable")
        everything = np.ones(len(order), bool)
        super().__init__(
            take_rows(sample.values, order), positions[order], [Judge(fit.detectors[fit.keys[-1]], everything)]
        )
        self.columns, self.table_rows, self.complete = columns, table_rows, sample.complete
        #: Row numbers in random order, so that the first few are a sample too.
        self.shuffled: Ints = np.argsort(sample.priority[order], kind="stable")
        #: The share of the table's labels that are slips. Where that is high, an exception is likelier a fault.
        self.slip_rate = 0.0
        #: The cells that a fault of format has all to itself.
        self.garbled_cells = 0
        #: The column and position of each wrong value that the rules on numbers and links have found, counted once.
        self.lone_faults: list[tuple[int, int]] = []
        self._levels: dict[int, Levels] = {}

    @classmethod
    def of(cls, fit: LocalFit, columns: Sequence[Column]) -> "Training":
        return cls(columns, _pooled(fit), sum(summary.rows for summary in fit.summaries.values()), fit)

    @property
    def is_dirty(self) -> bool:
        return self.slip_rate >= DIRTY

    def levels(self, column: Column) -> Levels:
        """Of the column as it has been mended so far."""
        if column.index not in self._levels:
            self._levels[column.index] = Levels.of(self.x[column.index])
        return self._levels[column.index]

    def some_rows(self, columns: Sequence[Column], most: int) -> Floats:
        """Some columns of a random sample."""
        return self.x[:, self.shuffled[:most]][[column.index for column in columns]]

    def forget_levels(self, column: int | None) -> None:
        """Say that a column has been mended, or with None that they all have."""
        self._levels = {j: each for j, each in self._levels.items() if column not in (j, None)}

    def label_counts(self, column: Column) -> dict[float, float]:
        """How many of the table's rows have each label whose text is known, and which is no fault so far."""
        levels, labels = self.levels(column), column.labels
        counts = dict(zip(levels.values.tolist(), levels.counts.tolist(), strict=True))
        if labels.complete and not self.complete:  # The census has counted them all.
            faulty = set(self.raw[column.index, self.faulty[column.index]].tolist()) - set(counts)
            pairs = zip(labels.values.tolist(), labels.counts.tolist(), strict=True)
            counts = {value: count for value, count in pairs if value not in faulty}
        return {value: count for value, count in counts.items() if value in column.texts}

    def texts(self, column: int, rows: Ints) -> list[str]:
        known, values = self.columns[column], self.raw[column, rows]
        return [known.texts.get(each, "") for each in (values if known.is_text else word_ids(values)).tolist()]

    def matches(self, column: int, pattern: str) -> Mask:
        return np.append(self.columns[column].matching(pattern), False)[self._places(column)]

    def has_text(self, column: int) -> Mask:
        return self._places(column) >= 0

    def _places(self, column: int) -> Ints:
        return find(self.columns[column].whole_labels, np.ascontiguousarray(self.raw[column]))


def columns_of(fit: Fit, by: str | None) -> list[Column]:
    """The model's columns. With --by, the groups are one more, so that they can explain an exception."""
    if not isinstance(fit, LocalFit):
        raise ValueError("only the local method has rules")
    census = fit.whole.extra
    columns = [
        Column(j, feature, profile, census.labels.get(j) or census.words.get(j) or Labels.empty())
        for j, (feature, profile) in enumerate(zip(fit.method.columns, fit.layout.columns, strict=True))
    ]
    if by:
        counts = np.array([summary.rows for summary in fit.summaries.values()], float)
        labels = Labels(np.arange(len(counts), dtype=float), counts, list(map(group_label, fit.summaries)), True)
        columns.append(Column(len(columns), Feature(by, "group"), _CATEGORY, labels))
    return columns


def witnesses(fit: Fit) -> Floats:
    """All the training rows if the sample has them all, and otherwise a few."""
    sample = _pooled(fit)
    return sample.values if sample.complete else sample.values[:, :_WITNESSES].copy()


def _pooled(fit: Fit) -> Sample:
    samples = [summary.sample for summary in fit.summaries.values()]
    if isinstance(fit, LocalFit) and fit.grouped:
        samples = [_with_group(each, number) for number, each in enumerate(samples)]
    return Sample.union(samples, capacity([], fit.method.features))


def group_label(key: Key) -> str:
    return "" if key is None else key


def _with_group(sample: Sample, number: int) -> Sample:
    return Sample(np.vstack([sample.values, np.full(len(sample), float(number))]), sample.priority, sample.cutoff)
