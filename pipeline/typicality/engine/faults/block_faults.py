"""The confirmed faults of one block, as sentences, as a tally and as rows of the faults table."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Ints
from typicality.engine.faults.checking import READER, Pending, RuleCounts
from typicality.engine.faults.origins import Origins
from typicality.engine.faults.tally import EXAMPLES, STRETCHES, FaultTally
from typicality.records import FaultKind, FaultRecord
from typicality.rules.rule import Counted, JointRule, alike
from typicality.rules.rulebook import Rulebook
from typicality.tables.convert import labels_to_arrow, to_arrow
from typicality.tables.faults.faults_file import SCHEMA

_NO_ORIGINAL = -1


@dataclass(frozen=True, eq=False)
class Describer:
    rulebook: Rulebook
    origins: Origins
    are_training_rows: bool  # so that their own counts are the evidence
    ignores_index: bool  # in comparing rows

    def kind(self, suspect: Pending) -> FaultKind:
        return FaultKind.MALFORMED_ROW if suspect.rule == READER else self.rulebook.rules[suspect.rule].kind

    def column(self, suspect: Pending) -> str | None:
        return None if suspect.found.column is None else self.rulebook.columns[suspect.found.column].name

    def counted(self, rule: int, counts: RuleCounts) -> Counted:
        if self.are_training_rows or isinstance(self.rulebook.rules[rule], JointRule):
            return self.rulebook.own_counts(counts[rule])
        return self.rulebook.training_counts(rule)

    def note(self, suspect: Pending, counts: RuleCounts) -> str:
        if suspect.rule == READER:
            return f"The row cannot be used as it stands: {suspect.found.evidence}."
        note = self.rulebook.rules[suspect.rule].note(suspect.found, suspect.value, self.counted(suspect.rule, counts))
        is_row_copy = suspect.found.originals is not None and suspect.found.column is None
        return f"{note.removesuffix('.')}, the index aside." if is_row_copy and self.ignores_index else note


class BlockFaults:
    """In the order of their rows and columns. Only the faults that are shown or written get a sentence."""

    def __init__(self, suspects: list[Pending], describer: Describer, counts: RuleCounts) -> None:
        self._suspects, self._describer, self._counts = suspects, describer, counts
        breaks, nothing = [suspect.found for suspect in suspects], np.empty(0, np.int64)
        which = np.repeat(np.arange(len(breaks)), [len(found.rows) for found in breaks])
        positions = np.concatenate([nothing, *(found.rows for found in breaks)])
        originals = [
            np.full(len(each.rows), _NO_ORIGINAL) if each.originals is None else each.originals for each in breaks
        ]
        columns = np.array([0 if found.column is None else found.column + 1 for found in breaks], np.int64)
        _, kept = np.unique(positions * (len(describer.rulebook.columns) + 1) + columns[which], return_index=True)
        #: For each fault: its row, its suspect, and the row that it repeats.
        self._positions, self._which = positions[kept], which[kept]
        self._originals = np.concatenate([nothing, *originals])[kept]
        self._confidences = np.array([round(float(found.confidence), 2) for found in breaks])

    def __len__(self) -> int:
        return len(self._positions)

    def among(self, positions: Sequence[int]) -> list[int]:
        """The places of those positions whose rows have a fault."""
        return np.flatnonzero(np.isin(positions, self._positions)).tolist()

    def add_to(self, tally: FaultTally) -> None:
        tally.rows += len(np.unique(self._positions))
        describer = self._describer
        numbers: dict[tuple[str | None, FaultKind], int] = defaultdict(lambda: len(numbers))
        groups = np.array([numbers[describer.column(each), describer.kind(each)] for each in self._suspects], np.int64)
        for faults in alike(np.arange(len(self)), groups[self._which]):
            first = self._suspects[self._which[faults[0]]]
            group = tally.group(describer.column(first), describer.kind(first))
            stretches = self._positions[faults] * STRETCHES // describer.origins.rows
            group.by_stretch += np.bincount(stretches, minlength=STRETCHES)
            surest_first = faults[np.argsort(-self._confidences[self._which[faults]], kind="stable")]
            group.add_examples(self._examples(surest_first))

    def _examples(self, faults: Ints) -> list[tuple[int, FaultRecord]]:
        """The first few with different values."""
        chosen: dict[str | None, int] = {}
        for fault in faults[np.sort(np.unique(self._which[faults], return_index=True)[1])].tolist():
            chosen.setdefault(self._suspects[self._which[fault]].value, fault)
            if len(chosen) == EXAMPLES:
                break
        return [(int(self._positions[fault]), self._record(fault)) for fault in chosen.values()]

    def _record(self, fault: int) -> FaultRecord:
        suspect, describer = self._suspects[self._which[fault]], self._describer
        (shard,), (row,) = describer.origins.locate(self._positions[[fault]])
        return FaultRecord(
            source_shard=describer.origins.names[shard],
            source_row=int(row),
            column=describer.column(suspect),
            value=suspect.value,
            expected=suspect.found.expected,
            kind=describer.kind(suspect).value,
            note=describer.note(suspect, self._counts) + self._endings(np.array([fault])).get(fault, ""),
            confidence=float(self._confidences[self._which[fault]]),
        )

    def _endings(self, faults: Ints) -> dict[int, str]:
        """What some faults' sentences have of their own: the row that a duplicate repeats, and a workbook's cell."""
        origins, endings = self._describer.origins, {}
        copies = faults[self._originals[faults] != _NO_ORIGINAL]
        own_shards, (shards, rows) = origins.locate(self._positions[copies])[0], origins.locate(self._originals[copies])
        for fault, own, shard, row in zip(*(each.tolist() for each in (copies, own_shards, shards, rows)), strict=True):
            endings[fault] = f" The first is row {row}{'' if shard == own else f' of {origins.names[shard]}'}."
        for fault in faults.tolist() if origins.has_addresses else ():
            column, original = self._describer.column(self._suspects[self._which[fault]]), self._originals[fault]
            if original != _NO_ORIGINAL and (first := origins.address(original, column)):
                endings[fault] = f" The first is {first}."
            if address := origins.address(self._positions[fault], column):
                endings[fault] = f" This is {address}.{endings.get(fault, '')}"
        return endings

    def table(self, but_for: Collection[str]) -> pa.Table:
        """Without the faults of some shards."""
        suspects, describer = self._suspects, self._describer
        shards, rows = describer.origins.locate(self._positions)
        notes, which_note = [describer.note(each, self._counts) for each in suspects], self._which.copy()
        for fault, ending in self._endings(np.arange(len(self))).items():
            notes.append(notes[which_note[fault]] + ending)
            which_note[fault] = len(notes) - 1
        present, which_shard = np.unique(shards, return_inverse=True)
        names = [describer.origins.names[shard] for shard in present.tolist()]
        arrays = [
            _texts(names, which_shard),
            to_arrow(rows),
            _texts(list(map(describer.column, suspects)), self._which),
            _texts([each.value for each in suspects], self._which),
            _texts([each.found.expected for each in suspects], self._which),
            _texts([describer.kind(each).value for each in suspects], self._which),
            _texts(notes, which_note),
            to_arrow(self._confidences[self._which]),
        ]
        is_wanted = np.array([name not in but_for for name in names])[which_shard]
        return pa.Table.from_arrays(arrays, schema=SCHEMA).filter(to_arrow(is_wanted))


def _texts(texts: Sequence[str | None], which: Ints) -> pa.Array:
    codes = np.array([-1 if text is None else k for k, text in enumerate(texts)], np.int64)
    return labels_to_arrow(codes[which], [text or "" for text in texts])
