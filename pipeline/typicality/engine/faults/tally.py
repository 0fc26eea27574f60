"""The faults of some rows, gathered by column and kind, in bounded memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Ints
from typicality.records import FaultGroupRecord, FaultKind, FaultRecord

#: The rows are cut into so many stretches, to show where the faults lie.
STRETCHES = 60
EXAMPLES = 3


@dataclass
class Group:
    by_stretch: Ints = field(default_factory=lambda: np.zeros(STRETCHES, np.int64))
    examples: list[tuple[int, FaultRecord]] = field(default_factory=list)  # each with its position

    def add_examples(self, examples: Iterable[tuple[int, FaultRecord]]) -> None:
        """Keep the surest, and among those the first, each with a value of its own."""
        best: dict[str | None, tuple[int, FaultRecord]] = {}
        for position, fault in sorted([*self.examples, *examples], key=lambda each: (-each[1]["confidence"], each[0])):
            best.setdefault(fault["value"], (position, fault))
        self.examples = list(best.values())[:EXAMPLES]


@dataclass
class FaultTally:
    groups: dict[tuple[str | None, FaultKind], Group] = field(default_factory=dict)
    rows: int = 0  # that have a fault
    dismissed: int = 0
    unusual_with_faults: list[int] = field(default_factory=list)  # places among the most unusual rows
    tables: list[pa.Table] = field(default_factory=list)  # every fault, if the caller wants them in memory

    def group(self, column: str | None, kind: FaultKind) -> Group:
        return self.groups.get((column, kind)) or self.groups.setdefault((column, kind), Group())

    @classmethod
    def total(cls, parts: Iterable["FaultTally"]) -> "FaultTally":
        total = cls()
        for part in parts:
            total.rows, total.dismissed = total.rows + part.rows, total.dismissed + part.dismissed
            total.unusual_with_faults += part.unusual_with_faults
            total.tables += part.tables
            for key, group in part.groups.items():
                total.group(*key).by_stretch += group.by_stretch
                total.group(*key).add_examples(group.examples)
        return total

    def records(self) -> list[FaultGroupRecord]:
        """The largest first. Codes for "missing" come last, as their owner most likely knows of them."""
        records = [
            FaultGroupRecord(
                column=column,
                kind=kind.value,
                count=int(group.by_stretch.sum()),
                examples=[fault for _, fault in group.examples],
                by_stretch=group.by_stretch.tolist(),
            )
            for (column, kind), group in self.groups.items()
        ]
        return sorted(
            records, key=lambda r: (r["kind"] == FaultKind.MISSING_CODE, -r["count"], r["column"] or "", r["kind"])
        )
