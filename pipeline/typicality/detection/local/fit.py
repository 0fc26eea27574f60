"""The roles of a table's columns, and a detector for each of its groups."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

from typicality.columns.census import Census
from typicality.columns.profile import profile_columns
from typicality.columns.roles import Role
from typicality.detection.archive import Writer
from typicality.detection.block import WHOLE, Key
from typicality.detection.calibration import Calibration
from typicality.detection.local.describing import describe_columns
from typicality.detection.local.detector import LocalDetector
from typicality.detection.local.explaining.doubts import Doubter
from typicality.detection.local.explaining.explainer import Explainer
from typicality.detection.local.explaining.peers import Peers
from typicality.detection.local.explaining.sentences import Wording
from typicality.detection.local.layout import Layout
from typicality.detection.local.scorer import LocalScorer
from typicality.detection.local.stored import format_of, write_fit
from typicality.detection.method import Fit, Method
from typicality.detection.pergroup import PerGroup, Spread
from typicality.detection.sample import Sample, capacity, positions_of
from typicality.detection.scorer import Scorer, Wanted
from typicality.detection.summary import Periods, Summaries, Summary, TableSummary, Weight
from typicality.records import ColumnRecord

#: A smaller group is judged better by the whole table's detector than by its own.
LEAST_GROUP_ROWS = 200
#: With fewer rows than this between them, small groups take the whole table's threshold too.
_LEAST_CALIBRATING_ROWS = 500


class LocalFit(Fit):
    """Nothing is fitted until it is needed: `layout` chooses the roles, and `detectors` fits them."""

    grave = 200.0

    def __init__(self, method: Method, periods: Periods, spread: Spread, *, grouped: bool) -> None:
        super().__init__(method, periods, spread)
        self.grouped = grouped
        self._earlier_roles: dict[str, Role] = {}

    def with_periods(self, periods: Periods) -> Self:
        return type(self)(self.method, periods, self.spread, grouped=self.grouped)

    def keep_roles(self, earlier: Fit) -> None:
        assert isinstance(earlier, LocalFit)
        self._earlier_roles = {
            feature.name: Role(each.role, each.use, each.why, each.codes, each.unit)
            for feature, each in zip(earlier.method.columns, earlier.layout.columns, strict=True)
        }

    @property
    def _census(self) -> Census:
        return self.whole.extra

    @cached_property
    def _table(self) -> Summary:
        return self._pooled(list(self.summaries.values()))

    def _pooled(self, groups: list[Summary]) -> Summary:
        if len(groups) == 1:
            return groups[0]
        sample = Sample.union([group.sample for group in groups], capacity([], self.method.features))
        return Summary(sum(group.rows for group in groups), (Weight(sum(group.weight for group in groups)),), sample)

    @cached_property
    def layout(self) -> Layout:
        features, sample = self.method.columns, self._table.sample
        columns = profile_columns(
            features, sample.values, positions_of(sample.priority), self._census, self._table.rows, self._earlier_roles
        )
        return Layout.of(features, columns, sample.values)

    @property
    def format(self) -> int:
        return format_of(self.method.columns, self.layout)

    @cached_property
    def keys(self) -> list[Key]:
        """Of the detectors."""
        if not self.summaries or self._table.support < self.method.least_rows or not self.layout.terms:
            return []
        if not self.grouped:
            return [None]
        return [*(key for key, each in self.summaries.items() if each.support >= LEAST_GROUP_ROWS), WHOLE]

    @cached_property
    def detectors(self) -> PerGroup[LocalDetector]:
        if not self.keys:
            return PerGroup("fit", (), LocalDetector.fit, [])
        work = partial(_fit, self.layout, self._census, self.method.robust)
        rows = {key: self._fitted_rows(key) for key in self.keys}
        is_whole = {key: key == WHOLE or not self.grouped for key in self.keys}
        return PerGroup("fit groups", rows, work, [rows, is_whole], self.spread)

    def _fitted_rows(self, key: Key) -> Summary:
        """The rows of one detector."""
        return self._table if key == WHOLE else self.summaries[key]

    def served_by(self, key: Key) -> Key:
        return key if key in self.detectors or not self.grouped else WHOLE

    @cached_property
    def calibrating(self) -> Summaries:
        if not self.grouped:
            return self.summaries
        small = [summary for key, summary in self.summaries.items() if key not in self.detectors]
        enough = sum(summary.rows for summary in small) >= _LEAST_CALIBRATING_ROWS
        return self.summaries | {WHOLE: self._pooled(small) if enough else self._table}

    @property
    def has_stray_words(self) -> bool:
        sample = self._table.sample.values
        return any(self.layout.columns[j].stray_words(sample[j]).any() for j in self._census.words)

    def reference(self, key: Key) -> Calibration:
        return Calibration.unweighted(self.detectors[key].model.held_out)

    def scorers(self, thresholds: dict[Key, float | None], wanted: Wanted) -> dict[Key, Scorer]:
        features, layout = self.method.columns, self.layout
        labels = {j: each for j, each in self._census.labels.items() if layout.columns[j].use}
        doubter, wording = Doubter(features, layout, labels), Wording(features, layout, labels)
        scorers: dict[Key, Scorer] = {}
        for key, detector in self.detectors.of(thresholds).items():
            reference = self.reference(key) if wanted.false_alarm or wanted.pvalues else None
            scorer = LocalScorer(detector, thresholds[key], wanted.false_alarm, reference)
            if wanted.reasons:
                explainer = Explainer(detector, doubter, Peers(layout, self._fitted_rows(key).sample))
                scorer = replace(scorer, explainer=explainer, wording=wording, in_group=self.grouped and key != WHOLE)
            scorers[key] = scorer
        return scorers

    def roles(self) -> list[ColumnRecord]:
        return describe_columns(self.method.columns, self.layout)

    def warnings(self, names: Sequence[str], where: Callable[[list[Key]], str]) -> list[str]:
        if not (small := [key for key in self.summaries if self.served_by(key) == WHOLE]):
            return []
        return [
            f"there are fewer than {LEAST_GROUP_ROWS} rows{where(small)}, so such rows are judged by the whole table. "
            "For a model of their own, give --by a coarser column."
        ]

    def of_group(self, key: Key) -> "LocalFit":
        served = self.served_by(key)
        summary = self._fitted_rows(served)
        fit = LocalFit(self.method, {"": TableSummary({None: summary}, self._census)}, self.spread, grouped=False)
        fit.restore(self.layout, {None: self.detectors[served].arrays})
        return fit

    def restore(self, layout: Layout, arrays: dict[Key, Any]) -> None:
        """Take what was fitted before, so that nothing is fitted again."""
        self.layout, self.keys = layout, list(arrays)
        self.detectors = PerGroup("open", arrays, partial(LocalDetector, layout), [arrays])

    def store(self, writer: Writer) -> dict[str, Any]:
        arrays = {key: detector.arrays for key, detector in self.detectors.items()}
        return write_fit(self.method.columns, self.periods, self.layout, arrays, writer) | {
            "profiles": list(self.profiles.items())
        }


def _fit(layout: Layout, census: Census, robust: bool, summary: Summary, whole: bool) -> LocalDetector:
    return LocalDetector.fit(layout, census, summary, robust=robust, whole=whole)
