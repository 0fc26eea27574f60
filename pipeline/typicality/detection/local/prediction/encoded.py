"""Rows as the method sees them: a code for each cell, and the features from which other columns are predicted.

The features of each column come first, in the columns' order. Those that exact sums imply come last.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, Singles
from typicality.detection.local.prediction.category_codes import CategoryEncoder
from typicality.detection.local.prediction.exact_sums import SumOfColumns
from typicality.detection.local.prediction.folds import Membership
from typicality.detection.local.prediction.number_codes import NumberEncoder

Encoder = NumberEncoder | CategoryEncoder


class EncodedRows(NamedTuple):
    #: (columns, rows)
    codes: Singles
    #: (features, rows)
    features: Singles
    membership: Membership

    @property
    def size(self) -> int:
        return self.codes.shape[1]

    def take(self, rows: Ints) -> "EncodedRows":
        return EncodedRows(self.codes.take(rows, axis=1), self.features.take(rows, axis=1), self.membership.take(rows))


class FeatureOrigins(NamedTuple):
    """Where each feature comes from."""

    column: Ints
    #: True if it is the value that a sum implies for that column, and False if it is made from the column's own value.
    implied: Mask

    def made_from(self, column: int) -> Mask:
        return (self.column == column) & ~self.implied

    def implied_for(self, column: int) -> Mask:
        return (self.column == column) & self.implied

    def may_predict(self, column: int) -> Mask:
        """The other columns' features, and the value that a sum implies for this one."""
        return np.where(self.implied, self.column == column, self.column != column)

    def columns_behind(self, features: Ints) -> Ints:
        """The column that each of these features is made from. Implied values are left out."""
        return self.column[features[~self.implied[features]]]


@dataclass(frozen=True, eq=False)
class TableEncoder:
    #: One for each column.
    encoders: list[Encoder]
    sums: list[SumOfColumns]

    @cached_property
    def numbers(self) -> dict[int, NumberEncoder]:
        return {j: encoder for j, encoder in enumerate(self.encoders) if isinstance(encoder, NumberEncoder)}

    @cached_property
    def categories(self) -> dict[int, CategoryEncoder]:
        return {j: encoder for j, encoder in enumerate(self.encoders) if isinstance(encoder, CategoryEncoder)}

    @cached_property
    def origins(self) -> FeatureOrigins:
        owners = [j for j, encoder in enumerate(self.encoders) for _ in range(encoder.feature_count)]
        columns = np.array(owners + [exact_sum.target for exact_sum in self.sums], np.int64)
        return FeatureOrigins(columns, implied=np.arange(len(columns)) >= len(owners))

    @property
    def feature_count(self) -> int:
        return len(self.origins.column)

    def encode(self, x: Floats, membership: Membership) -> EncodedRows:
        codes, features = np.empty(x.shape, np.float32), np.empty((self.feature_count, x.shape[1]), np.float32)
        start = 0
        for j, encoder in enumerate(self.encoders):
            end = start + encoder.feature_count
            encoder.fill_features(encoder.encode(x[j], out=codes[j]), membership.fold, out=features[start:end])
            start = end
        for k, exact_sum in enumerate(self.sums, start):
            features[k] = exact_sum.feature(self.numbers, x)
        return EncodedRows(codes, features, membership)

    def check(self) -> None:
        for category in self.categories.values():
            category.check()
        for exact_sum in self.sums:
            exact_sum.check(list(self.numbers))
