"""Summarise, merge and fit: a sample of each group, and a census of the table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar

from typicality.christoffel.arrays import Floats
from typicality.columns.census import Census
from typicality.detection.archive import Reader
from typicality.detection.block import Block
from typicality.detection.local.fit import LocalFit
from typicality.detection.local.layout import Layout
from typicality.detection.local.stored import read_features, read_fitted, read_periods
from typicality.detection.method import Method, Training
from typicality.detection.pergroup import Spread
from typicality.detection.scorer import Profile
from typicality.detection.summary import Summariser, Summing, Sums, TableSummary, Weight, merge_summaries

#: What a group's share of the detectors may come to, for each column.
_FITTED_BYTES = 2**11


@dataclass(frozen=True)
class Local(Method):
    format: ClassVar[int] = 2
    reads_raw_tables: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "local"

    @property
    def least_rows(self) -> int:
        return 3

    @property
    def _summing(self) -> Summing:
        return Summing(self.features, _FITTED_BYTES * self.features, _weight)

    def _no_rows(self) -> Census:
        return Census.empty(self.features, [j for j, column in enumerate(self.columns) if column.kind == "text"])

    def summarise(self, blocks: Iterable[Block], task_share: float, period_share: float) -> TableSummary:
        summariser, census = Summariser(self._summing, task_share * period_share), self._no_rows()
        for block in blocks:
            summariser.add(block)
            census = census.add(block.x, block.weights, block.texts, block.usable)
        return TableSummary(summariser.finish(), census)

    def merge(self, parts: Sequence[TableSummary], period_share: float = 1.0) -> TableSummary:
        groups = merge_summaries([part.groups for part in parts], self._summing, period_share)
        return TableSummary(groups, reduce(Census.merge, [part.extra for part in parts] or [self._no_rows()]))

    def narrow(self, summary: TableSummary, kept: Sequence[int]) -> TableSummary:
        groups = {key: replace(each, sample=each.sample.of_features(kept)) for key, each in summary.groups.items()}
        return TableSummary(groups, summary.extra.of_features(kept))

    def fit(self, training: Training) -> LocalFit:
        periods = training.merge([*(fit.periods for fit in training.earlier), training.new])
        return LocalFit(self, periods, training.spread, grouped=training.grouped)

    @classmethod
    def load(cls, header: dict[str, Any], reader: Reader, spread: Spread) -> LocalFit:
        columns = read_features(header)
        if [column.name for column in columns] != header["features"]:
            raise ValueError("its columns do not match its features")
        method = cls(len(columns), None, header["robust"], columns)
        fit = LocalFit(method, read_periods(header, reader, len(columns)), spread, grouped=bool(header["by"]))
        fit.restore(Layout.from_json(header["layout"], len(columns)), read_fitted(header, reader))
        fit.profiles.known = {key: Profile(*entry) for key, entry in header["profiles"]}
        fit.detectors[fit.keys[-1]].model  # noqa: B018  A file that does not hold together is refused now.
        return fit


def _weight(x: Floats, weights: Floats | None) -> Sums:
    return (Weight(float(x.shape[1] if weights is None else weights.sum())),)
