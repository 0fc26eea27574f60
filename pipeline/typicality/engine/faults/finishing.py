"""With all the rows counted: confirm each of a task's faults, word it, gather it and write it."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from typicality.engine.faults.block_faults import BlockFaults, Describer
from typicality.engine.faults.checking import READER, Pending, RuleCounts, by_column, with_values
from typicality.engine.faults.dismissal import is_dismissed
from typicality.engine.faults.tally import FaultTally
from typicality.engine.reading.source import Source
from typicality.engine.workers.parcels import Parcel
from typicality.errors import RunError
from typicality.progress import checkpoint
from typicality.rules.rulebook import Rulebook, RuleBreak
from typicality.settings import Dismissal
from typicality.tables.faults.faults_file import write_part
from typicality.tables.output import staged
from typicality.tables.storage.place import Place
from typicality.tables.tasks import Task

_Item = TypeVar("_Item", RuleBreak, Pending)


class FaultSink(NamedTuple):
    """Where the parts of a faults table are staged."""

    workspace: Place
    pattern: str  # of a part's name, with a place for its number
    as_csv: bool
    skipped: frozenset[str] = frozenset()  # the shards whose faults the table holds already

    def name(self, task: Task) -> str:
        return self.pattern.format(task.index)


@dataclass(frozen=True, eq=False)
class Finishing:
    """What every task of the last stage needs."""

    describer: Describer
    dismissals: Sequence[Dismissal]
    source: Source  # reads the columns that joint rules watch
    sink: FaultSink | None
    collects: bool  # the faults in memory

    def dismisses(self, suspect: Pending) -> bool:
        describer = self.describer
        return is_dismissed(self.dismissals, describer.column(suspect), describer.kind(suspect), suspect.value)


class Totals(NamedTuple):
    """What the first two stages have found of the whole table."""

    counts: RuleCounts
    most_unusual: list[int]  # the positions of the rows that a result shows


def finish(task: Task, finishing: Finishing, totals: Totals, own: Parcel, joint: Sequence[Parcel]) -> FaultTally:
    tally, sink, counts = FaultTally(), finishing.sink, totals.counts

    def tables() -> Iterator[pa.Table]:
        for suspects in _confirmed(task, finishing, counts, own, joint):
            kept = [each for each in suspects if not finishing.dismisses(each)] if finishing.dismissals else suspects
            tally.dismissed += sum(len(each.found.rows) for each in suspects) - sum(
                len(each.found.rows) for each in kept
            )
            faults = BlockFaults(kept, finishing.describer, counts)
            faults.add_to(tally)
            tally.unusual_with_faults += faults.among(totals.most_unusual)
            if len(faults) and (sink or finishing.collects):
                yield (table := faults.table(but_for=sink.skipped if sink else ()))
                if finishing.collects:
                    tally.tables.append(table)

    if sink is None:
        deque(tables(), 0)
    elif sink.workspace.is_local and not sink.workspace.exists():
        raise RunError(f"a worker cannot see {sink.workspace}. Workers and driver must share the faults' storage.")
    else:
        write_part(staged(sink.workspace, sink.name(task)), tables(), as_csv=sink.as_csv)
    return tally


def _confirmed(
    task: Task, finishing: Finishing, counts: RuleCounts, own: Parcel, joint: Sequence[Parcel]
) -> Iterator[list[Pending]]:
    """Block by block."""
    rulebook, start = finishing.describer.rulebook, task.start
    findings = [finding for parcel in joint for some in parcel.items() for finding in some]
    findings = sorted(_settled(findings, rulebook, counts), key=lambda finding: finding.rule)
    of_joint_rules = _with_their_values(findings, task, finishing.source)
    for end, suspects in own.items():
        checkpoint()
        yield [*_settled(suspects, rulebook, counts), *_between(of_joint_rules, start, end)]
        start = end


def _settled(items: Sequence[_Item], rulebook: Rulebook, counts: RuleCounts) -> Iterator[_Item]:
    for item in items:
        with np.errstate(all="ignore"):
            found = (
                item.found if item.rule == READER else rulebook.rules[item.rule].settle(item.found, counts[item.rule])
            )
        if found:
            yield item._replace(found=found)


def _between(suspects: Sequence[Pending], start: int, end: int) -> Iterator[Pending]:
    for suspect in suspects:
        if (inside := (start <= suspect.found.rows) & (suspect.found.rows < end)).any():
            yield suspect._replace(found=suspect.found.at(inside))


def _with_their_values(findings: Sequence[RuleBreak], task: Task, source: Source) -> list[Pending]:
    """A record holds no text, so the few cells that a joint rule has blamed are read again."""
    suspects = [Pending(*finding) for finding in findings if finding.found.column is None]
    waiting = [Pending(*finding) for finding in findings if finding.found.column is not None]
    for block in source.blocks(task) if waiting else ():
        here = _between(waiting, block.position, block.position + block.table.num_rows)
        for column, some in by_column(
            [RuleBreak(each.rule, each.found.moved(-block.position)) for each in here]
        ).items():
            suspects += with_values(some, block.cells()[column or 0], block.position)
    return suspects
