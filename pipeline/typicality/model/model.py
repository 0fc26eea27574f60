"""A model: a method's fit, the rule that flags rows by it, and the shards that it came from."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from typicality.detection.block import WHOLE, Key
from typicality.detection.calibration import Calibration
from typicality.detection.method import Fit, Method
from typicality.detection.pergroup import PerGroup
from typicality.detection.scorer import Detector, Scorer, Wanted
from typicality.detection.summary import Summaries
from typicality.model.definition import Definition, Variables
from typicality.model.watch import Watch
from typicality.records import ColumnRecord, UpdateRecord
from typicality.rules.rulebook import Rulebook
from typicality.settings import Flagging, Writing
from typicality.tables.shards import Shard


class Sighting(NamedTuple):
    """How a data file of a table with a log stood when the model last looked."""

    version: int  # the table's
    deleted: int  # how many of the file's rows were deleted
    unread: int  # how many were deleted already when it was absorbed


class Absorbed(NamedTuple):
    """A shard that a model has seen."""

    digest: str
    stamp: str
    rows: int
    gone: bool = False  # its removal has been reported
    sighting: Sighting | None = None

    @classmethod
    def of(cls, shard: Shard) -> "Absorbed":
        logged = shard.file.logged
        sighting = Sighting(logged.version, shard.deleted_rows, shard.deleted_rows) if logged else None
        return cls(shard.digest, shard.file.stamp, shard.rows, sighting=sighting)


@dataclass(eq=False)
class Model:
    definition: Definition
    fit: Fit
    positions: int = 0  # rows seen so far, usable or not: where the next one stands for sampling
    flagging: Flagging = field(default_factory=Flagging)
    thresholds: dict[Key, float] = field(default_factory=dict)
    shards: dict[str, Absorbed] = field(default_factory=dict)
    history: list[UpdateRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    named: dict[str, str] = field(default_factory=dict)  # what tables with a log called their columns, by id
    checksum: str = ""  # of the file that it came from
    present: Collection[Key] | None = None  # if set, only these groups get thresholds and scorers
    rulebook: Rulebook | None = None  # once faults have been asked for
    watch: Watch = field(default_factory=Watch)

    @property
    def method(self) -> Method:
        return self.definition.method

    @cached_property
    def roles(self) -> list[ColumnRecord]:
        return self.fit.roles()

    @property
    def absorbing(self) -> Variables:
        """What an update reads. A column that was left out may since have gone, or have come to be of use."""
        unused = frozenset(role["column"] for role in self.roles if not role["used"])
        return replace(self.definition.variables, optional=unused)

    @property
    def scoring(self) -> Variables:
        """What scoring reads."""
        variables = self.absorbing
        return replace(variables, unread=variables.optional)

    @property
    def summaries(self) -> Summaries:
        return self.fit.summaries

    @property
    def detectors(self) -> PerGroup[Detector]:
        return self.fit.detectors

    @property
    def calibrations(self) -> PerGroup[Calibration]:
        return self.fit.calibrations

    @property
    def rows(self) -> int:
        return sum(summary.rows for summary in self.summaries.values())

    @property
    def scored_keys(self) -> list[Key]:
        return [key for key in self.detectors if self.present is None or key in self.present or key == WHOLE]

    def learn_rules(self) -> Rulebook:
        """From the summaries, with no read. A model that has its rules stores them."""
        self.rulebook = self.rulebook or Rulebook.learn(self.fit, self.definition.variables.by)
        return self.rulebook

    def expected_mean(self, key: Key) -> float:
        """The mean score of rows like the training rows."""
        key = self.fit.served_by(key)
        return self.detectors[key].level if self.fit.mean_is_level else float(self.calibrations[key].scores.mean())

    def fingerprint(self) -> str:
        """Changes whenever a score or a flag would."""
        state = self.method, self.definition.variables.names, self.flagging, self.thresholds, self.shards, self.checksum
        return hashlib.sha256(repr(state).encode()).hexdigest()

    def set_rule(self, flagging: Flagging) -> None:
        """Set the thresholds from what the model holds, with no read. `top` must be ranked first."""
        kept = self.thresholds if flagging == self.flagging else {}
        self.flagging, keys = flagging, [key for key in self.scored_keys if key not in kept]
        if share := flagging.contamination:
            self.thresholds = kept | {key: each.threshold(share) for key, each in self.calibrations.of(keys).items()}
        elif flagging.threshold == "mean":
            self.thresholds = kept | {key: detector.level for key, detector in self.detectors.of(keys).items()}
        else:
            self.thresholds = dict.fromkeys(self.detectors, float(flagging.threshold)) if flagging.threshold else {}

    def scorers(self, writing: Writing) -> dict[Key, Scorer]:
        alarm = self.flagging.false_alarm
        thresholds = {key: None if alarm else self.thresholds.get(key, float("inf")) for key in self.scored_keys}
        wanted = Wanted(self.flagging.contamination, alarm, writing.pvalues, writing.explain, writing.score_missing)
        return self.fit.scorers(thresholds, wanted)
