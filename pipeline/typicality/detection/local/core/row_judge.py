"""Gather the evidence against a row: the highest odds that one of its cells is wrong, and its distances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.detection.local.core.blend import Blend, Evidence
from typicality.detection.local.core.column_model import ColumnModel
from typicality.detection.local.core.neighbours import Distances, Neighbours
from typicality.detection.local.core.number_column import NumberColumn
from typicality.detection.local.prediction.encoded import EncodedRows, TableEncoder
from typicality.detection.local.prediction.folds import Membership


@dataclass(frozen=True, eq=False)
class RowJudge:
    table: TableEncoder
    #: Those that can be blamed: neither context nor empty.
    columns: list[ColumnModel]
    neighbours: Neighbours
    blend: Blend

    @cached_property
    def numbers(self) -> list[int]:
        """The columns that distances are measured in."""
        return [column.index for column in self.columns if isinstance(column, NumberColumn)]

    def encode(self, x: Floats, membership: Membership) -> EncodedRows:
        return self.table.encode(np.ascontiguousarray(x), membership)

    def evidence(self, rows: EncodedRows) -> Evidence:
        highest_odds = np.zeros(rows.size)
        for column in self.columns:
            np.maximum(highest_odds, column.odds(rows), out=highest_odds)
        return Evidence(highest_odds, self.distances(rows))

    def cell_odds(self, rows: EncodedRows) -> Floats:
        """(columns, rows): the odds that each cell is wrong."""
        odds = np.zeros(rows.codes.shape)
        for column in self.columns:
            odds[column.index] = column.odds(rows)
        return odds

    def distances(self, rows: EncodedRows) -> Distances:
        only_numbers = len(self.numbers) == len(rows.codes)  # Then no copy is needed.
        return self.neighbours.distances(rows.codes if only_numbers else rows.codes[self.numbers], rows.membership)

    def check(self) -> None:
        self.table.check()
        categories = list(self.table.categories)
        for column in self.columns:
            column.predictors.check(categories, self.table.feature_count)
            column.check(categories)
        self.neighbours.check(len(self.numbers))
        self.blend.check()
