"""Count the flagged rows that are unusual in the same way, and keep the most unusual of them whole."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.detection.finding import Finding
from typicality.detection.scorer import Note
from typicality.engine.findings.malformed_rows import MALFORMED_SCORE, note_of
from typicality.engine.findings.suspect import Suspect
from typicality.engine.findings.suspect_cells import add_cells
from typicality.engine.reading.blocks import TableBlock

MOST_SUSPECTS, MOST_FINDINGS = 100, 200
_LINE_CHARACTERS = 2000


@dataclass
class Findings:
    """It merges with another, in any order."""

    counts: Counter[Finding] = field(default_factory=Counter)
    examples: dict[Finding, Suspect] = field(default_factory=dict)  # the highest-scoring row of each finding
    suspects: list[Suspect] = field(default_factory=list)  # the highest-scoring rows of all

    def add(self, block: TableBlock, features: Sequence[str], rows: Ints, scores: Floats, notes: list[Note]) -> None:
        """Take some flagged rows of a block, with their scores and notes."""
        part = Findings(Counter(note.finding for note in notes))
        kept: dict[int, Suspect] = {}  # by row
        for k in np.argsort(-scores, kind="stable").tolist():
            row, score, note = int(rows[k]), float(scores[k]), notes[k]
            is_example = note.finding not in part.examples and self._may_be_example(note.finding, score)
            is_suspect = len(part.suspects) < MOST_SUSPECTS and self._may_be_suspect(score)
            if is_example or is_suspect:
                kept[row] = Suspect.of(block.position + row, score, note, features)
            if is_example:
                part.examples[note.finding] = kept[row]
            if is_suspect:
                part.suspects.append(kept[row])
        add_cells(block.table, kept)
        self.merge([part])

    def add_malformed(self, block: TableBlock, column: str) -> None:
        """Take the malformed rows of a block. Their one cell is their text, in `column`."""
        part = Findings()
        for row, malformed in block.malformed.items():
            note = note_of(malformed, 0)
            part.counts[note.finding] += 1
            if note.finding not in part.examples or len(part.suspects) < MOST_SUSPECTS:
                suspect = Suspect.of(block.position + row, MALFORMED_SCORE, note, [column])
                suspect.cells = {column: malformed.text[:_LINE_CHARACTERS]}
                part.examples.setdefault(note.finding, suspect)
                part.suspects.append(suspect)
        self.merge([part])

    def merge(self, parts: Iterable["Findings"]) -> None:
        for part in parts:
            self.counts.update(part.counts)
            for finding, example in part.examples.items():
                self.examples[finding] = min(example, self.examples.get(finding, example), key=Suspect.rank)
            self.suspects = sorted([*self.suspects, *part.suspects], key=Suspect.rank)[:MOST_SUSPECTS]

    def gravest_examples(self) -> list[Suspect]:
        """One for each finding that a result will hold."""
        return sorted(self.examples.values(), key=Suspect.rank)[:MOST_FINDINGS]

    def to_json(self) -> dict[str, Any]:
        """For a part's receipt, which lets a rerun skip that part."""
        return {
            "examples": [[each.to_json(), self.counts[finding]] for finding, each in self.examples.items()],
            "suspects": [each.to_json() for each in self.suspects],
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Findings":
        findings = cls(suspects=list(map(Suspect.from_json, data["suspects"])))
        for entry, count in data["examples"]:
            example = Suspect.from_json(entry)
            findings.examples[example.finding], findings.counts[example.finding] = example, count
        return findings

    def _may_be_example(self, finding: Finding, score: float) -> bool:
        return finding not in self.examples or score >= self.examples[finding].score

    def _may_be_suspect(self, score: float) -> bool:
        return len(self.suspects) < MOST_SUSPECTS or score >= self.suspects[-1].score
