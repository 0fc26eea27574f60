"""A fitted model: its summaries, what follows from them, and which shards they came from."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from typicality.engine.blocks import Variables
from typicality.maths import robust
from typicality.maths.calibration import Calibration
from typicality.maths.detector import Detector
from typicality.maths.judge import Judge
from typicality.maths.recipe import Recipe
from typicality.maths.summary import Key, Summaries, Summary, merge_summaries
from typicality.settings import Flagging, Writing

#: Summaries by the partition or day that they cover. Without a window there is one, called "".
Periods = dict[str, Summaries]


class Absorbed(NamedTuple):
    """A shard that a model has seen."""

    digest: str
    stamp: str
    rows: int
    gone: bool = False  # its removal has been reported


@dataclass(frozen=True)
class Definition:
    """What two models must share if their summaries are to merge."""

    variables: Variables
    recipe: Recipe
    window: str | None = None
    window_by: tuple[str, ...] | None = None


@dataclass(eq=False)
class Model:
    """`definition` and `periods` never change, as what is derived from them is cached."""

    definition: Definition
    periods: Periods
    positions: int = 0  # rows seen so far, usable or not: where the next one stands for sampling
    flagging: Flagging = field(default_factory=Flagging)
    thresholds: dict[Key, float] = field(default_factory=dict)
    shards: dict[str, Absorbed] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def summaries(self) -> Summaries:
        merged = merge_summaries(self.periods.values(), self.definition.recipe.views)
        return {key: Summary(s.rows, s.moments, s.sample.shuffled()) for key, s in merged.items()}

    @cached_property
    def plain_detectors(self) -> dict[Key, Detector]:
        """Fitted to all the rows. Groups that are too small have none."""
        recipe = self.definition.recipe
        choices = {key: recipe.choose(summary.support) for key, summary in self.summaries.items()}
        return {key: Detector.fit(self.summaries[key], recipe, some) for key, some in choices.items() if some}

    @cached_property
    def detectors(self) -> dict[Key, Detector]:
        if not self.definition.recipe.robust:
            return self.plain_detectors
        return {
            key: robust.refit(plain, self.summaries[key], self.definition.recipe)
            for key, plain in self.plain_detectors.items()
        }

    @cached_property
    def calibrations(self) -> dict[Key, Calibration]:
        samples = {key: self.summaries[key].sample for key in self.detectors}
        return {key: Calibration.of(self.detectors[key].score(s.values), s) for key, s in samples.items()}

    @property
    def is_paper(self) -> bool:
        """Whether scores are the paper's Q of all the rows, whose mean over them is the rank."""
        return self.definition.recipe.degree is not None and not self.definition.recipe.robust

    def expected_mean(self, key: Key) -> float:
        """The mean score of rows like the training rows."""
        return self.detectors[key].level if self.is_paper else float(self.calibrations[key].scores.mean())

    def fingerprint(self) -> str:
        """Changes whenever a score or a flag would."""
        digest = hashlib.sha256(repr((self.definition, self.flagging, self.thresholds, self.shards)).encode())
        for term in (term for detector in self.detectors.values() for term in detector.terms):
            digest.update(term.factor.centre.tobytes() + term.factor.orthonormal.tobytes())
        return digest.hexdigest()

    def set_rule(self, flagging: Flagging) -> None:
        """Set the thresholds from what the model holds, with no read. `top` must be ranked first."""
        self.flagging = flagging
        if share := flagging.contamination:
            self.thresholds = {key: each.threshold(share) for key, each in self.calibrations.items()}
        elif level := flagging.threshold:
            self.thresholds = {k: d.level if level == "mean" else float(level) for k, d in self.detectors.items()}
        else:
            self.thresholds = {}

    def judges(self, writing: Writing) -> dict[Key, Judge]:
        """What the workers need to write some columns, and no more."""
        alarm, partial = self.flagging.false_alarm, writing.score_missing
        return {
            key: Judge(
                detector if writing.explain or partial else detector.lean(),
                None if alarm else self.thresholds.get(key, float("inf")),
                alarm,
                self.calibrations[key] if alarm or writing.pvalues or partial else None,
                self.summaries[key].sample if partial else None,
            )
            for key, detector in self.detectors.items()
        }
