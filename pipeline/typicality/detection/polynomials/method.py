"""Summarise, merge and fit: moments of the complete rows, and a sample of the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.exact.mixed import MixedSums
from typicality.christoffel.moments import Extent, MomentSums
from typicality.detection.archive import Reader
from typicality.detection.block import Block
from typicality.detection.method import Method, Training
from typicality.detection.pergroup import Spread
from typicality.detection.polynomials.fit import PolynomialFit
from typicality.detection.polynomials.recipe import Recipe
from typicality.detection.polynomials.refining import fit_accurately
from typicality.detection.polynomials.stored import read_periods, read_profiles
from typicality.detection.summary import Summariser, Summary, Summing, Sums, TableSummary, merge_summaries

#: Rows with missing values get this share of the bound on a sample.
_INCOMPLETE_SHARE = 0.25


@dataclass(frozen=True)
class Polynomials(Method):
    """With a degree this is the paper's polynomial, and without one the ensemble."""

    format: ClassVar[int] = 1

    def __post_init__(self) -> None:
        self.recipe  # noqa: B018  It refuses a basis that is too large.

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe(self.features, self.degree, self.robust)

    @property
    def name(self) -> str:
        return "polynomial" if self.degree else "ensemble"

    @property
    def least_rows(self) -> int:
        return self.recipe.least_rows

    @cached_property
    def _summing(self) -> Summing:
        views = [(np.array(view.columns, dtype=np.int64), view.degree) for view in self.recipe.views]
        size = sum(16 * view.size**2 + 2048 for view in self.recipe.views)
        return Summing(self.features, size, partial(_moments, views))

    @property
    def group_bytes(self) -> int:
        return super().group_bytes + self._summing.size

    def narrow(self, summary: TableSummary, kept: Sequence[int]) -> TableSummary:
        assert self._summing.of
        complete = {}
        for key, each in summary.groups.items():
            if len(sample := each.sample.of_features(kept)):
                sums = self._summing.of(sample.values, sample.weights)
                complete[key] = Summary(
                    each.rows, tuple(s if sample.complete else s.scaled(each.weight / s.weight) for s in sums), sample
                )
        incomplete = {key: replace(each, sample=each.sample.of_features(kept)) for key, each in summary.extra.items()}
        return TableSummary(complete, incomplete)

    def summarise(self, blocks: Iterable[Block], task_share: float, period_share: float) -> TableSummary:
        complete = Summariser(self._summing, task_share * period_share)
        # One task may hold all the incomplete rows, so each keeps a whole sample of them.
        incomplete = Summariser(Summing(self.features), _INCOMPLETE_SHARE * period_share)
        for block in blocks:
            complete.add(block)
            if block.usable is not None:
                incomplete.add(block, ~block.usable)
        return TableSummary(complete.finish(), incomplete.finish())

    def merge(self, parts: Sequence[TableSummary], period_share: float = 1.0) -> TableSummary:
        return TableSummary(
            merge_summaries([part.groups for part in parts], self._summing, period_share),
            merge_summaries([part.extra for part in parts], Summing(self.features), _INCOMPLETE_SHARE * period_share),
        )

    def fit(self, training: Training) -> PolynomialFit:
        return fit_accurately(self, self.recipe, training)

    @classmethod
    def load(cls, header: dict[str, Any], reader: Reader, spread: Spread) -> PolynomialFit:
        method = cls(len(header["features"]), header["degree"], header["robust"])
        fit = PolynomialFit(method, read_periods(header, reader, method.recipe), spread)
        fit.profiles.known = read_profiles(header)
        return fit


def _moments(views: Sequence[tuple[Ints, int]], x: Floats, weights: Floats | None) -> Sums:
    extent = Extent.of(x, weights)
    return tuple(MixedSums(MomentSums.of(x, at, degree, extent.select(at), weights)) for at, degree in views)
