"""What is asked of one column, given the rest of its row. `NumberColumn` and `CategoryColumn` give the answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.detection.local.core.density import Density
from typicality.detection.local.core.frequencies import Frequencies
from typicality.detection.local.prediction.encoded import EncodedRows, Encoder, TableEncoder
from typicality.detection.local.prediction.predictors import Predictors
from typicality.detection.local.prediction.regions import Regions


class Expectation(NamedTuple):
    """What some cells should have been."""

    #: A number in its column's own units, or the hash of a category.
    value: Floats
    #: The middle 95% for a number, and NaN for a category.
    low: Floats
    high: Floats

    @classmethod
    def unknown(cls, shape: int | tuple[int, ...]) -> "Expectation":
        return cls(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, np.nan))

    def at(self, cells: Any) -> "Expectation":
        return Expectation(self.value[cells], self.low[cells], self.high[cells])

    def put(self, cells: Any, other: "Expectation") -> None:
        self.value[cells], self.low[cells], self.high[cells] = other

    def allows(self, x: Floats) -> Mask:
        return (x == self.value) | ((self.low <= x) & (x <= self.high))


@dataclass(frozen=True)
class ColumnModel(ABC):
    index: int
    encoder: Encoder
    predictors: Predictors
    regions: Regions
    #: This turns what the regions expect into p(value | the rest of the row).
    law: Density | Frequencies

    @abstractmethod
    def odds(self, rows: EncodedRows) -> Floats:
        """The odds that each row's value is wrong. A missing value has none."""

    @abstractmethod
    def expect(self, rows: EncodedRows) -> Expectation:
        """What the rest of each row says that its value should be."""

    @abstractmethod
    def shifts(self, probes: EncodedRows, expected: Floats) -> Floats:
        """`probes` is several copies of the rows that expect these values, and each copy after the first is altered.

        Returns (altered copies, rows): how far the prediction moves from that of the first copy.
        """

    @property
    @abstractmethod
    def partners(self) -> Ints:
        """The categories whose levels are looked up, beside the predictors' features."""

    @abstractmethod
    def narrowed(self, expectation: Expectation) -> Mask:
        """Whether each range says more than the column's own distribution does."""

    @abstractmethod
    def check(self, categories: list[int]) -> None:
        """Raise ValueError unless the regions and the law are safe for the kernels."""


def other_categories(table: TableEncoder, column: int, predictors: Predictors) -> dict[int, int]:
    """The other categories' counts of levels. Those that predict the column come first, in the order chosen."""
    order = [*table.origins.columns_behind(predictors.sources).tolist(), *table.categories]
    return {j: table.categories[j].level_count for j in order if j in table.categories and j != column}
