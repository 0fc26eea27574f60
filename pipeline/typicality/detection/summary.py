"""What is remembered of some rows: their number, a method's sums over them, and a sample. Summaries merge."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.detection.block import Block, Key
from typicality.detection.sample import EVERYTHING, LEAST_ROWS, Sample, capacity
from typicality.errors import InputError

_GROUP_MEMORY = 2**29
#: A method's sums over one group's rows. Each has a `weight`, and a `merge` with another of its kind.
Sums = tuple[Any, ...]


class Weight(NamedTuple):
    """The sums of a method that works from the sample alone."""

    weight: float

    def merge(self, other: "Weight") -> "Weight":
        return Weight(self.weight + other.weight)


@dataclass(frozen=True, eq=False)
class Summary:
    """Of one group."""

    rows: int
    sums: Sums
    sample: Sample

    @property
    def weight(self) -> float:
        return self.sums[0].weight if self.sums else self.rows

    @property
    def support(self) -> float:
        """How many rows the sums stand on. A weight of 3 counts as three rows, one of 0.5 as one."""
        return max(self.rows, round(self.weight))


Summaries = dict[Key, Summary]


class TableSummary(NamedTuple):
    groups: Summaries
    extra: Any  # whatever else the method keeps of the table


#: Summaries by the partition or day that they cover. Without a window there is one, called "".
Periods = dict[str, TableSummary]


class Summing(NamedTuple):
    """What is summed for each group."""

    features: int
    size: int = 0  # of one group's sums, in bytes
    of: Callable[[Floats, Floats | None], Sums] | None = None  # from some rows and their weights

    def check_groups(self, count: int) -> None:
        """Refuse more groups than fit in memory, before their summaries are allocated."""
        each = self.size + 8 * LEAST_ROWS * (self.features + 1)
        if count > (most := max(_GROUP_MEMORY // each, 1)):
            raise InputError(
                f"the --by column has more than {most:,} distinct values, the most that fit in memory at "
                f"{each / 1024:,.0f} KiB a group. Group by a coarser column, or use fewer features or a lower --degree."
            )


def _added(a: Sums, b: Sums) -> Sums:
    return tuple(one.merge(other) for one, other in zip(a, b, strict=True))


def merge_summaries(parts: Iterable[Summaries], summing: Summing, share: float = 1.0) -> Summaries:
    """Merge group by group, and cut the samples back to `share` of their usual bound."""
    groups: dict[Key, list[Summary]] = defaultdict(list)
    for part in parts:
        for key, summary in part.items():
            groups[key].append(summary)
    summing.check_groups(len(groups))
    rows = {key: sum(summary.rows for summary in group) for key, group in groups.items()}
    most = capacity(list(rows.values()), summing.features, share)

    def merged(key: Key, group: list[Summary]) -> Summary:
        if len(group) == 1 and len(group[0].sample) <= most:
            return group[0]
        sums = reduce(_added, (summary.sums for summary in group))
        return Summary(rows[key], sums, Sample.union([summary.sample for summary in group], most))

    return {key: merged(key, group) for key, group in groups.items()}


@dataclass
class _Running:
    rows: int = 0
    sums: Sums = ()
    samples: list[Sample] = field(default_factory=list)
    sampled: int = 0
    cutoff: int = EVERYTHING


class Summariser:
    """Summarises a stream of blocks in bounded memory, keeping `share` of the usual sample."""

    def __init__(self, summing: Summing, share: float = 1.0) -> None:
        self._summing, self._share = summing, share
        self._groups: dict[Key, _Running] = {}
        self._capacity = 0

    def add(self, block: Block, chosen: Mask | None = None) -> None:
        """Take the chosen rows of a block, or else the usable ones."""
        groups = list(block.groups(chosen))
        self._make_room(key for key, _, _ in groups)
        for key, rows, x in groups:
            self._add(self._groups.setdefault(key, _Running()), x, block.priorities_of(rows), block.weights_of(rows))

    def _make_room(self, keys: Iterable[Key]) -> None:
        self._summing.check_groups(len(self._groups.keys() | keys))
        self._capacity = capacity([group.rows for group in self._groups.values()], self._summing.features, self._share)

    def _add(self, group: _Running, x: Floats, priority: Ints, weights: Floats | None) -> None:
        sums = self._summing.of(x, weights) if self._summing.of else ()
        group.sums = _added(group.sums, sums) if group.rows else sums
        group.rows += x.shape[1]
        sample = Sample(x, priority, weights=weights).below(group.cutoff).trimmed(self._capacity)
        if sample.values is x:
            sample = replace(sample, values=x.copy())  # x may be a slice that pins a whole batch.
        group.samples.append(sample)
        group.sampled, group.cutoff = group.sampled + len(sample), sample.cutoff
        if group.sampled > 1.5 * self._capacity:
            self._compact(group)

    def _compact(self, group: _Running) -> Sample:
        several = len(group.samples) > 1
        sample = Sample.union(group.samples, self._capacity) if several else group.samples[0].trimmed(self._capacity)
        group.samples, group.sampled, group.cutoff = [sample], len(sample), sample.cutoff
        return sample

    def finish(self) -> Summaries:
        self._make_room(())
        return {key: Summary(group.rows, group.sums, self._compact(group)) for key, group in self._groups.items()}
