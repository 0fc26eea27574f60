"""With all the rows counted: confirm each of a task's faults, word it, gather it and write it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Ints
from typicality.engine.faults.checking import READER, RuleCounts, Suspect, by_column, with_values
from typicality.engine.faults.tally import EXAMPLES, STRETCHES, Tally
from typicality.engine.reading.source import Source
from typicality.engine.workers.parcels import Parcel
from typicality.errors import RunError
from typicality.progress import checkpoint
from typicality.records import FaultRecord
from typicality.rules.rule import Counted, JointRule, Kind, alike
from typicality.rules.rulebook import Finding, Rulebook
from typicality.tables.convert import labels_to_arrow, to_arrow
from typicality.tables.faults_file import SCHEMA, write_part
from typicality.tables.output import staged
from typicality.tables.storage.place import Place
from typicality.tables.tasks import Task

_Item = TypeVar("_Item", Finding, Suspect)


class FaultSink(NamedTuple):
    """Where the parts of a faults table are staged."""

    workspace: Place
    pattern: str  # of a part's name, with a place for its number
    as_csv: bool
    skipped: frozenset[str] = frozenset()  # the shards whose faults the table holds already

    def name(self, task: Task) -> str:
        return self.pattern.format(task.index)


class Origins(NamedTuple):
    """The shards, in the order of their rows."""

    names: list[str]
    starts: Ints
    rows: int

    def locate(self, positions: Ints) -> tuple[Ints, Ints]:
        shards = self.starts.searchsorted(positions, "right") - 1
        return shards, positions - self.starts[shards]


@dataclass(frozen=True, eq=False)
class Finishing:
    rulebook: Rulebook
    origins: Origins
    are_training_rows: bool  # so that their own counts are the evidence
    ignores_index: bool  # in comparing rows
    source: Source  # reads the columns that joint rules watch
    sink: FaultSink | None
    collects: bool

    def counted(self, rule: int, counts: RuleCounts) -> Counted:
        if self.are_training_rows or isinstance(self.rulebook.rules[rule], JointRule):
            return self.rulebook.own_counts(counts[rule])
        return self.rulebook.training_counts(rule)


def finish(task: Task, finishing: Finishing, counts: RuleCounts, own: Parcel, joint: Sequence[Parcel]) -> Tally:
    findings = [finding for parcel in joint for some in parcel.items() for finding in some]
    findings = sorted(_settled(findings, finishing.rulebook, counts), key=lambda finding: finding.rule)
    later, tally = _with_their_values(findings, task, finishing.source), Tally()

    def tables() -> Iterator[pa.Table]:
        start = task.start
        for end, suspects in own.items():
            checkpoint()
            faults = _Faults(
                [*_settled(suspects, finishing.rulebook, counts), *_between(later, start, end)], finishing, counts
            )
            faults.add_to(tally)
            start = end
            if len(faults.positions) and (finishing.sink or finishing.collects):
                yield (table := faults.table())
                tally.tables += [table] if finishing.collects else []

    if sink := finishing.sink:
        if sink.workspace.is_local and not sink.workspace.exists():
            raise RunError(f"a worker cannot see {sink.workspace}. Workers and driver must share the faults' storage.")
        write_part(staged(sink.workspace, sink.name(task)), tables(), as_csv=sink.as_csv)
    else:
        list(tables())
    return tally


def _settled(items: Sequence[_Item], rulebook: Rulebook, counts: RuleCounts) -> Iterator[_Item]:
    for item in items:
        with np.errstate(all="ignore"):
            found = (
                item.found if item.rule == READER else rulebook.rules[item.rule].settle(item.found, counts[item.rule])
            )
        if found:
            yield item._replace(found=found)


def _between(suspects: Sequence[Suspect], start: int, end: int) -> Iterator[Suspect]:
    for suspect in suspects:
        if (inside := (start <= suspect.found.rows) & (suspect.found.rows < end)).any():
            yield suspect._replace(found=suspect.found.at(inside))


def _with_their_values(findings: Sequence[Finding], task: Task, source: Source) -> list[Suspect]:
    """A record holds no text, so the few cells that a joint rule has blamed are read again."""
    suspects = [Suspect(*finding) for finding in findings if finding.found.column is None]
    waiting = [Suspect(*finding) for finding in findings if finding.found.column is not None]
    for block in source.blocks(task) if waiting else ():
        here = _between(waiting, block.position, block.position + block.table.num_rows)
        for column, some in by_column([Finding(each.rule, each.found.moved(-block.position)) for each in here]).items():
            suspects += with_values(some, block.cells()[column or 0], block.position)
    return suspects


class _Faults:
    """The faults of one block, in the order of their rows and columns. Only those that are shown get a sentence."""

    def __init__(self, suspects: list[Suspect], finishing: Finishing, counts: RuleCounts) -> None:
        self._suspects, self._finishing, self._counts = suspects, finishing, counts
        breaks, nothing = [suspect.found for suspect in suspects], np.empty(0, np.int64)
        which = np.repeat(np.arange(len(breaks)), [len(found.rows) for found in breaks])
        positions = np.concatenate([nothing, *(found.rows for found in breaks)])
        originals = np.concatenate([nothing, *(f.rows * 0 - 1 if f.originals is None else f.originals for f in breaks)])
        columns = np.array([0 if found.column is None else found.column + 1 for found in breaks], np.int64)
        _, kept = np.unique(positions * (len(finishing.rulebook.columns) + 1) + columns[which], return_index=True)
        self.positions, self._which, self._originals = positions[kept], which[kept], originals[kept]

    def _kind(self, suspect: Suspect) -> Kind:
        return Kind.MALFORMED_ROW if suspect.rule == READER else self._finishing.rulebook.rules[suspect.rule].kind

    def _column(self, suspect: Suspect) -> str | None:
        return None if suspect.found.column is None else self._finishing.rulebook.columns[suspect.found.column].name

    def _note(self, suspect: Suspect) -> str:
        if suspect.rule == READER:
            return f"The row cannot be split into cells: {suspect.found.evidence}."
        counted = self._finishing.counted(suspect.rule, self._counts)
        note = self._finishing.rulebook.rules[suspect.rule].note(suspect.found, suspect.value, counted)
        is_row_copy = suspect.found.originals is not None and suspect.found.column is None
        return f"{note.removesuffix('.')}, the index aside." if is_row_copy and self._finishing.ignores_index else note

    def _original(self, fault: int) -> str:
        """The end of a duplicate's sentence."""
        origins = self._finishing.origins
        (own, shard), (_, row) = origins.locate(np.array([self.positions[fault], self._originals[fault]]))
        return f" The first is row {row}." if shard == own else f" The first is row {row} of {origins.names[shard]}."

    def add_to(self, tally: Tally) -> None:
        tally.rows += len(np.unique(self.positions))
        keys: dict[tuple[str | None, Kind], int] = defaultdict(lambda: len(keys))
        groups = np.array([keys[self._column(each), self._kind(each)] for each in self._suspects], np.int64)
        confidences = np.array([_rounded(each.found.confidence) for each in self._suspects])[self._which]
        for faults in alike(np.arange(len(self._which)), groups[self._which]):
            first = self._suspects[self._which[faults[0]]]
            group = tally.group(self._column(first), self._kind(first))
            stretches = self.positions[faults] * STRETCHES // self._finishing.origins.rows
            group.by_stretch += np.bincount(stretches, minlength=STRETCHES)
            group.add_examples(self._examples(faults[np.argsort(-confidences[faults], kind="stable")]))

    def _examples(self, faults: Ints) -> list[tuple[int, FaultRecord]]:
        """The first few with different values."""
        chosen: dict[str | None, int] = {}
        for fault in faults[np.sort(np.unique(self._which[faults], return_index=True)[1])].tolist():
            chosen.setdefault(self._suspects[self._which[fault]].value, fault)
            if len(chosen) == EXAMPLES:
                break
        return [(int(self.positions[fault]), self._record(fault)) for fault in chosen.values()]

    def _record(self, fault: int) -> FaultRecord:
        suspect, origins = self._suspects[self._which[fault]], self._finishing.origins
        (shard,), (row,) = origins.locate(self.positions[[fault]])
        return FaultRecord(
            source_shard=origins.names[shard],
            source_row=int(row),
            column=self._column(suspect),
            value=suspect.value,
            expected=suspect.found.expected,
            kind=self._kind(suspect).value,
            note=self._note(suspect) + (self._original(fault) if self._originals[fault] >= 0 else ""),
            confidence=_rounded(suspect.found.confidence),
        )

    def table(self) -> pa.Table:
        suspects, origins, sink = self._suspects, self._finishing.origins, self._finishing.sink
        shards, rows = origins.locate(self.positions)
        notes, which_note = list(map(self._note, suspects)), self._which.copy()
        for fault in np.flatnonzero(self._originals >= 0).tolist():
            notes.append(notes[which_note[fault]] + self._original(fault))
            which_note[fault] = len(notes) - 1
        present, which_shard = np.unique(shards, return_inverse=True)
        names = [origins.names[shard] for shard in present.tolist()]
        arrays = [
            _texts(names, which_shard),
            to_arrow(rows),
            _texts(list(map(self._column, suspects)), self._which),
            _texts([each.value for each in suspects], self._which),
            _texts([each.found.expected for each in suspects], self._which),
            _texts([self._kind(each).value for each in suspects], self._which),
            _texts(notes, which_note),
            to_arrow(np.array([_rounded(each.found.confidence) for each in suspects])[self._which]),
        ]
        is_new = np.array([not sink or name not in sink.skipped for name in names])[which_shard]
        return pa.Table.from_arrays(arrays, schema=SCHEMA).filter(to_arrow(is_new))


def _texts(texts: Sequence[str | None], which: Ints) -> pa.Array:
    codes = np.array([-1 if text is None else k for k, text in enumerate(texts)], np.int64)
    return labels_to_arrow(codes[which], [text or "" for text in texts])


def _rounded(confidence: float) -> float:
    return round(float(confidence), 2)
