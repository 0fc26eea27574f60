"""What a report is about: some scores, the record of their run, and their model."""

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from statistics import median

import numpy as np
import pyarrow as pa

from typicality.christoffel.kernels.transforms import undo_transform
from typicality.detection.block import Key
from typicality.detection.polynomials.fit import PolynomialFit
from typicality.engine.findings.recording import found_by_every_run
from typicality.engine.output_columns import NOTE
from typicality.model.definition import Variables
from typicality.model.model import Model
from typicality.records import FoundRecord, Manifest, Totals
from typicality.reporting import text
from typicality.reporting.evaluate import Scores
from typicality.tables.schema import can_be_feature


@dataclass(frozen=True, eq=False)
class Subject:
    scores: Scores
    model: Model
    label: str | None

    @property
    def record(self) -> Manifest:
        return self.scores.record

    @property
    def totals(self) -> Totals:
        """Over every run that has added to the output."""
        return self.record["totals"]

    @property
    def findings(self) -> FoundRecord | None:
        """What every run found when it scored its rows, if that is on record."""
        return found_by_every_run(self.record) if NOTE in self.record["added"] else None

    @property
    def variables(self) -> Variables:
        return self.model.scoring

    @cached_property
    def kinds(self) -> dict[str, pa.DataType | None]:
        """The types of the model's columns in the output. None for those that --keep left out."""
        return {name: self.scores.kind(name) for name in self.variables.names}

    @property
    def has_features(self) -> bool:
        return None not in self.kinds.values()

    @property
    def is_drawn(self) -> bool:
        """Whether the model's features are plain numbers, which the page can blame and draw by itself."""
        return isinstance(self.model.fit, PolynomialFit) and all(
            not kind or can_be_feature(kind) for kind in map(self.kinds.get, self.variables.features)
        )

    @property
    def by(self) -> str | None:
        """The grouping columns, if they were written."""
        return self.variables.by if all(self.kinds[name] for name in self.variables.groups) else None

    @cached_property
    def thresholds(self) -> dict[Key, float]:
        """The run's, which may differ from the model's. For --false-alarm, the scores that flag as many rows."""
        if alarm := self.record["rule"].get("false_alarm"):
            return {key: each.threshold(alarm) for key, each in self.model.calibrations.items()}
        return {group["group"]: group["threshold"] for group in self.record["groups"] if group["threshold"]}

    @cached_property
    def relative(self) -> bool:
        """Whether scores are compared as multiples of their group's threshold, as each has its own."""
        return bool(self.by) and len(set(self.thresholds.values())) > 1

    @cached_property
    def line(self) -> float | None:
        """Where flagging starts, on the scale that scores are compared on. None if there is no one place."""
        levels = set(self.thresholds.values())
        return 1.0 if self.relative else levels.pop() if len(levels) == 1 else None

    @cached_property
    def usual_threshold(self) -> float:
        """Stands in for the threshold of a group that has since left the model."""
        return median(self.thresholds.values() or [1.0])

    def is_time(self, feature: int) -> bool:
        kind = self.kinds[self.variables.features[feature]]
        return bool(kind and (pa.types.is_timestamp(kind) or pa.types.is_date(kind)))

    def value_text(self, feature: int, transformed: float, digits: int = 4) -> str:
        """A value as the model sees it, in the user's units."""
        transform = self.variables.transforms[feature]
        with np.errstate(over="ignore"):
            value = float(undo_transform(transform, np.array(transformed)))
        if transform == "log" and abs(value) < 1e-15:  # what rounding leaves of a zero
            value = 0.0
        if self.is_time(feature):
            return text.moment(value).removesuffix(" 00:00:00")
        return text.number(value, digits)

    @cached_property
    def _input_folder(self) -> str:
        folders = zip(*(entry["path"].split("/")[:-1] for entry in self.record["inputs"]), strict=False)
        return "".join(f"{names[0]}/" for names in takewhile(lambda names: len(set(names)) == 1, folders))

    def shard_name(self, path: str) -> str:
        return path.removeprefix(self._input_folder)

    def counts_live_rows(self, path: str) -> bool:
        """Whether a row's number in a shard, if it is taken from the output's order, passes over deleted rows."""
        is_masked = any(entry["path"] == path and "deleted_rows" in entry for entry in self.record["inputs"])
        return is_masked and not self.scores.only_outliers

    def origin(self, position: int) -> tuple[str, int]:
        """The input shard and row of an output row, which holds because rows keep their order."""
        for entry in self.record["inputs"]:
            if position < entry["rows"]:
                return entry["path"], position
            position -= entry["rows"]
        return "", position
