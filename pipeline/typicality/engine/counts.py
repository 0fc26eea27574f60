"""What became of the rows that a pass has scored."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import HUGE, Floats, Ints, Mask
from typicality.detection.block import Key
from typicality.detection.sample import EVERYTHING
from typicality.engine.findings.gathering import Findings
from typicality.engine.reading.blocks import Invalid, TableBlock

_NAMED_GROUPS = 1000
_EXAMPLES = 40
_TOTALS = ("rows", "partial", "breaking", "without_model", "malformed", "malformed_scored", "malformed_flagged")


class Example(NamedTuple):
    priority: int  # as in a `Sample`
    group: Key
    values: list[float]


@dataclass
class Counts:
    """What became of some rows."""

    rows: int = 0
    partial: int = 0  # scored on some of their features
    breaking: int = 0  # broke a relation that held in training
    without_model: int = 0  # usable, but in a group that has no model
    malformed: int = 0  # in no group, and so not in `scored` or `flagged`
    malformed_scored: int = 0
    malformed_flagged: int = 0
    unknown: list[Key] = field(default_factory=list)  # some of those groups
    invalid: Invalid = field(default_factory=Invalid)
    #: By feature, and by which of its codes for "missing" the rows hold.
    coded: Counter[tuple[int, int]] = field(default_factory=Counter)
    scored: Counter[Key] = field(default_factory=Counter)
    flagged: Counter[Key] = field(default_factory=Counter)
    score_sums: dict[Key, float] = field(default_factory=dict)  # over the rows that have every feature
    complete: Counter[Key] = field(default_factory=Counter)  # how many those are
    examples: list[Example] = field(default_factory=list)  # a uniform sample of the flagged rows
    findings: Findings = field(default_factory=Findings)

    @classmethod
    def total(cls, parts: Iterable["Counts"]) -> "Counts":
        total = cls()
        for part in parts:
            for name in _TOTALS:
                setattr(total, name, getattr(total, name) + getattr(part, name))
            for name in ("invalid", "coded", "scored", "flagged", "complete"):
                getattr(total, name).update(+getattr(part, name))
            total.findings.merge([part.findings])
            total.add_examples(part.examples)
            total.unknown = list(dict.fromkeys(total.unknown + part.unknown))[:_NAMED_GROUPS]
            for key, value in part.score_sums.items():
                total.add_scores(key, value)
        return total

    @property
    def rows_scored(self) -> int:
        return self.scored.total() + self.malformed_scored

    @property
    def rows_flagged(self) -> int:
        return self.flagged.total() + self.malformed_flagged

    def add_flagged(self, block: TableBlock, rows: Ints) -> None:
        priority = block.priorities_of(rows)
        cutoff = self.examples[-1].priority if len(self.examples) == _EXAMPLES else EVERYTHING
        low = np.flatnonzero(priority < cutoff)
        low = low[np.argsort(priority[low])[:_EXAMPLES]]
        self.add_examples(Example(int(priority[k]), block.key_of(rows[k]), block.x[:, rows[k]].tolist()) for k in low)

    def add_unknown(self, key: Key, rows: int) -> None:
        self.without_model += rows
        if len(self.unknown) < _NAMED_GROUPS and key not in self.unknown:
            self.unknown.append(key)

    def add_scored(self, key: Key, scores: Floats, flags: Mask, *, on_scale: bool) -> None:
        """`on_scale` says that the scores are the group's own detector's, and so can be averaged."""
        if np.isnan(total := float(scores.sum())):
            scores = scores[~np.isnan(scores)]
            total = float(scores.sum())
        self.scored[key] += len(scores)
        self.flagged[key] += int(np.count_nonzero(flags))
        if on_scale:
            self.complete[key] += len(scores)
            self.add_scores(key, total)

    def add_examples(self, examples: Iterable[Example]) -> None:
        """Keep those of the lowest priority, which are a uniform sample."""
        self.examples = sorted([*self.examples, *examples], key=lambda example: example.priority)[:_EXAMPLES]

    def add_scores(self, key: Key, value: float) -> None:
        self.score_sums[key] = min(self.score_sums.get(key, 0.0) + value, HUGE)

    def mean_score(self, keys: Iterable[Key]) -> float | None:
        present = [key for key in keys if self.complete[key]]
        rows = sum(self.complete[key] for key in present)
        return sum(self.score_sums[key] / rows for key in present) if present else None

    def to_json(self) -> dict[str, Any]:
        data = {name: list(value.items()) if isinstance(value, dict) else value for name, value in vars(self).items()}
        return data | {"findings": self.findings.to_json()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Counts":
        typed: dict[str, Any] = {name: Counter(dict(data[name])) for name in ("scored", "flagged", "complete")}
        typed |= {name: Counter({tuple(key): count for key, count in data[name]}) for name in ("invalid", "coded")}
        typed["score_sums"] = dict(data["score_sums"])
        typed["examples"] = [Example(*each) for each in data["examples"]]
        typed["findings"] = Findings.from_json(data["findings"])
        return cls(**{**data, **typed})
