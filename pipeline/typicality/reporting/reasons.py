"""Why rows were flagged: the model's blame, set against what is usual in the training rows."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.detection.block import Key
from typicality.detection.polynomials.fit import PolynomialFit
from typicality.engine.output_columns import REASON
from typicality.reporting import text
from typicality.reporting.subject import Subject
from typicality.reporting.survey import Row, Survey

#: The share of the training rows that lies on each side of the usual range.
_TAIL = 0.01
_SAMPLED_ROWS = 2000
_LISTED_CAUSES = 8
_NAMED_FEATURES, _NAMED_SHARE = 3, 0.2


@dataclass(frozen=True, eq=False)
class Case:
    """A row, and each feature's share of the blame if that can be worked out."""

    row: Row
    shares: Floats | None
    culprit: int | None


class Culprit(NamedTuple):
    """A feature to blame for one row. All but its name are None if the row's values are not known."""

    feature: str
    side: str | None = None  # "high", "low" or "odd"
    value: str | None = None
    usual: str | None = None


class Cause(NamedTuple):
    """A way in which many flagged rows are unusual."""

    group: str
    feature: str
    side: str
    share: float  # of the flagged rows
    seen: str
    usual: str


@dataclass(frozen=True, eq=False)
class Reasons:
    subject: Subject
    survey: Survey

    def cases(self, rows: Sequence[Row]) -> list[Case]:
        alike: dict[tuple[Key, tuple[int, ...]], list[Row]] = defaultdict(list)
        shares: dict[Row, Floats] = {}
        detectors = self.subject.model.fit.detectors
        for row in rows:
            if len(row.x) and row.group in detectors:
                alike[row.group, tuple(np.flatnonzero(~np.isfinite(row.x)).tolist())].append(row)
        for (key, missing), batch in alike.items():
            if detector := (detectors[key].without(missing) if missing else detectors[key]):
                x = np.stack([row.x for row in batch], axis=1)
                x[list(missing)] = 0
                shares |= dict(zip(batch, detector.blame(x).T, strict=True))
        numbers: dict[str | None, int] = {name: j for j, name in enumerate(self.subject.variables.features)}
        blamed = {row: int(each.argmax()) for row, each in shares.items()}
        return [Case(row, shares.get(row), numbers.get(row.reason, blamed.get(row))) for row in rows]

    @cached_property
    def flagged(self) -> list[Case]:
        """A uniform sample of the flagged rows. If the output lacks their values, the model may have them."""
        if not isinstance(self.subject.model.fit, PolynomialFit):
            return []
        if self.subject.has_features and self.subject.is_drawn:
            return self.cases(list(self.survey.sample.values()))
        if self.subject.record["command"] != "run" or not self.survey.flagged.total():
            return []
        model, rows = self.subject.model, []
        above = {}
        for key in filter(self.subject.thresholds.__contains__, model.detectors):
            values = model.summaries[key].sample.values
            above[key] = values[:, model.detectors[key].score(values) > self.subject.thresholds[key]].T
        sizes = {
            k: len(x) * model.summaries[k].rows / len(model.summaries[k].sample) for k, x in above.items() if len(x)
        }
        rate = min(_SAMPLED_ROWS / max(sum(sizes.values()), 1), *(len(above[k]) / size for k, size in sizes.items()), 1)
        for key, size in sizes.items():
            rows += [Row(-1, key, x, None) for x in above[key][: round(rate * size)]]
        return self.cases(rows)

    @cached_property
    def named(self) -> list[Case]:
        """The flagged rows that culprits are counted over. The output's own reasons need no values."""
        own = not (self.subject.has_features and self.subject.is_drawn) and REASON in self.subject.record["added"]
        return self.cases(list(self.survey.sample.values())) if own else self.flagged

    @cached_property
    def _ranges(self) -> dict[tuple[Key, int], Floats]:
        return {}

    def _usual(self, key: Key, feature: int) -> Floats:
        if (key, feature) not in self._ranges:
            values = self.subject.model.summaries[key].sample.values[feature]
            self._ranges[key, feature] = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
        return self._ranges[key, feature]

    def _side(self, row: Row, feature: int) -> str:
        low, high = self._usual(row.group, feature)
        return "high" if row.x[feature] > high else "low" if row.x[feature] < low else "odd"

    def _span(self, feature: int, ends: Floats) -> str:
        for digits in (3, 6, 12):  # A narrow range far from zero needs more of them.
            if ends[0] == ends[1] or ends[1] / 2 - ends[0] / 2 > np.abs(ends).max() * 10.0 ** (1 - digits):
                break
        return " to ".join(dict.fromkeys(self.subject.value_text(feature, end, digits) for end in ends))

    def of(self, case: Case) -> list[Culprit]:
        """The features most to blame for one row."""
        if case.culprit is None:
            return []
        names, row, shares = self.subject.variables.features, case.row, case.shares
        if shares is None:
            return [Culprit(names[case.culprit])]
        others = [j for j in np.argsort(-shares).tolist() if j != case.culprit and shares[j] >= _NAMED_SHARE]
        return [
            Culprit(
                feature=names[j],
                side=self._side(row, j),
                value=self.subject.value_text(j, row.x[j], 6),
                usual=self._span(j, self._usual(row.group, j)),
            )
            for j in [case.culprit, *others][:_NAMED_FEATURES]
        ]

    def causes(self) -> list[Cause]:
        """The commonest ways in which flagged rows are unusual. Groups are pooled if no few of them stand out."""
        apart: dict[tuple[Key, int, str], list[Row]] = defaultdict(list)
        pooled: dict[tuple[Key, int, str], list[Row]] = defaultdict(list)
        for case in self.flagged:
            if case.shares is not None and (j := case.culprit) is not None:
                side = self._side(case.row, j)
                apart[case.row.group, j, side].append(case.row)
                pooled[None, j, side].append(case.row)
        for found in (apart, pooled):
            listed = sorted(found.items(), key=lambda item: -len(item[1]))[:_LISTED_CAUSES]
            if 2 * sum(len(rows) for _, rows in listed) >= len(self.flagged):
                break
        return [self._cause(j, side, rows) for (_, j, side), rows in listed]

    def _cause(self, feature: int, side: str, rows: list[Row]) -> Cause:
        keys = {row.group for row in rows}
        usual = np.quantile([self._usual(key, feature) for key in keys], 0.5, axis=0, method="nearest")
        return Cause(
            group=text.group_name(*keys) if len(keys) == 1 else f"({len(keys):,} groups)",
            feature=self.subject.variables.features[feature],
            side=side,
            share=len(rows) / len(self.flagged),
            seen=self._span(feature, np.quantile([row.x[feature] for row in rows], [0.1, 0.9], method="nearest")),
            usual=self._span(feature, usual) + (" in the median group" if len(keys) > 1 else ""),
        )

    def culprits(self) -> Counter[str]:
        names = self.subject.variables.features
        return Counter(names[case.culprit] for case in self.named if case.culprit is not None)

    def commonest(self) -> dict[Key, str]:
        """The feature most often to blame in each group."""
        pairs = Counter((case.row.group, case.culprit) for case in self.named if case.culprit is not None)
        return {key: self.subject.variables.features[j] for (key, j), _ in reversed(pairs.most_common())}
