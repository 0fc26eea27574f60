"""A flagged row that a result will show."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from typicality.detection.finding import Finding, Kind
from typicality.detection.scorer import Note
from typicality.records import Cells


@dataclass
class Suspect:
    position: int  # in the table
    score: float
    reason: str  # the column most to blame
    expected: str | None
    note: str
    finding: Finding
    column: str  # that the finding is about
    wrong: Cells  # the expected value of each cell that seems wrong
    cells: Cells = field(default_factory=dict)

    @classmethod
    def of(cls, position: int, score: float, note: Note, features: Sequence[str]) -> "Suspect":
        wrong = {features[j]: expected for j, expected in note.cells.items()}
        reason, column = features[note.reason], features[note.feature]
        return cls(position, score, reason, note.expected, note.text, note.finding, column, wrong)

    def rank(self) -> tuple[float, int]:
        """The most unusual row sorts first, and of two that tie, the earlier."""
        return -self.score, self.position

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"finding": [self.finding.kind.name, self.finding.column, self.finding.detail]}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Suspect":
        kind, column, detail = data["finding"]
        return replace(cls(**data), finding=Finding(Kind[kind], column, detail))
