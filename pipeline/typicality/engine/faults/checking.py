"""Check each block as it is scored. Then judge the rows that must be seen together, a bucket of them at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Floats, Ints
from typicality.engine.faults.block_rows import BlockRows, Widening
from typicality.engine.faults.cells import cell_texts
from typicality.engine.reading.blocks import TableBlock
from typicality.engine.workers.parcels import Outbox, Parcel, Scratch
from typicality.progress import checkpoint
from typicality.rules.rule import Break, JointRule, alike
from typicality.rules.rulebook import Rulebook, RuleBreak

#: The rule of a row that the reader could not split into cells. Its evidence is the reader's sentence.
READER = -1
#: Of each rule, by its place in the rulebook.
RuleCounts = dict[int, Ints]


class Pending(NamedTuple):
    """A break that awaits the counts of all the rows. Its rows are positions in the table."""

    rule: int
    found: Break
    value: str | None = None


class PendingInBlock(NamedTuple):
    end: int  # the position after the block's last row
    suspects: list[Pending]


def total_counts(parts: Sequence[RuleCounts]) -> RuleCounts:
    total: RuleCounts = {}
    for part in parts:
        total |= {rule: total.get(rule, 0) + counts for rule, counts in part.items()}
    return total


@dataclass(frozen=True, eq=False)
class Checking:
    """What every task of the first two stages needs."""

    rulebook: Rulebook
    widening: Widening
    buckets: int
    task_starts: Ints
    scratch: Scratch | None


class TaskChecker:
    """Sends the records of the joint rules to their buckets, and its own suspects to the address after those."""

    def __init__(self, checking: Checking) -> None:
        self._checking, self.counts = checking, RuleCounts()
        self.outbox = Outbox(checking.buckets + 1, checking.scratch)

    def check(self, block: TableBlock, scores: Floats) -> None:
        rulebook, rows = self._checking.rulebook, BlockRows(block, scores, self._checking.widening)
        suspects = [
            Pending(READER, Break(rows.positions[[row]], None, 0.99, malformed.sentence()), malformed.text)
            for row, malformed in block.malformed.items()
        ]
        for column, findings in by_column(rulebook.check(rows)).items():
            suspects += with_values(findings, None if column is None else rows.cells(column), block.position)
        self.outbox.post(self._checking.buckets, PendingInBlock(block.position + len(rows), suspects))
        self.counts = total_counts([self.counts, dict(enumerate(rulebook.count(rows)))])
        for k, rule in enumerate(rulebook.rules):
            if isinstance(rule, JointRule):
                with np.errstate(all="ignore"):
                    self._post(k, rule.records(rows))

    def _post(self, rule: int, records: np.ndarray) -> None:
        buckets = self._checking.buckets
        addresses = ((records["key"] >> np.uint64(40)).astype(np.uint32) % buckets).astype(np.min_scalar_type(buckets))
        ends = np.bincount(addresses, minlength=buckets).cumsum()
        records = records.take(np.argsort(addresses, kind="stable")) if buckets > 1 else records
        for address, some in enumerate(np.split(records, ends[:-1])):
            if len(some):
                self.outbox.post(address, (rule, some))


def by_column(findings: Sequence[RuleBreak]) -> dict[int | None, list[RuleBreak]]:
    found = defaultdict(list)
    for finding in findings:
        found[finding.found.column].append(finding)
    return found


def with_values(findings: Sequence[RuleBreak], cells: pa.ChunkedArray | None, position: int) -> Iterator[Pending]:
    """The findings of one column of a block, split wherever one value is written in two ways."""
    if cells is None:
        yield from (Pending(rule, found._replace(rows=found.rows + position)) for rule, found in findings)
        return
    which, texts = cell_texts(cells, np.concatenate([found.rows for _, found in findings]))
    start = 0
    for rule, found in findings:
        own, start = which[start : start + len(found.rows)], start + len(found.rows)
        is_alike = len(own) == 1 or (own == own[0]).all()
        for some in [np.arange(len(own))] if is_alike else alike(np.arange(len(own)), own):
            yield Pending(rule, found.at(some).moved(position), texts[own[some[0]]])


def judge_bucket(checking: Checking, parcels: Sequence[Parcel]) -> tuple[RuleCounts, list[Parcel]]:
    """Returns the bucket's counts, and for each task the findings among its rows."""
    records, counts = defaultdict(list), RuleCounts()
    for parcel in parcels:
        for k, some in parcel.items():
            records[k].append(some)
    outbox = Outbox(len(checking.task_starts), checking.scratch)
    for k in sorted(records):
        checkpoint()
        rule, by_task = checking.rulebook.rules[k], defaultdict(list)
        assert isinstance(rule, JointRule)
        with np.errstate(all="ignore"):
            breaks, counts[k] = rule.judge(np.concatenate(records.pop(k)))
        for found in breaks:
            tasks = checking.task_starts.searchsorted(found.rows, "right") - 1
            for some in alike(np.arange(len(tasks)), tasks):
                by_task[tasks[some[0]]].append(RuleBreak(k, found.at(some)))
        for task, findings in by_task.items():
            outbox.post(task, findings)
    return counts, outbox.close()
