"""A bounded uniform sample of rows that merges with another.

Each row gets a pseudo-random priority from its position in the table, and the sample is every row
below a cutoff. So it does not depend on how the table is cut into shards, tasks or updates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, take_rows
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel

#: Priorities are below this, so a sample with this cutoff holds every row.
EVERYTHING = 2**63 - 1
_MOST_ROWS = 2**17
_MOST_ROWS_OF_ALL_GROUPS = 2**19
_MOST_VALUES = 2**23
#: No group's sample is cut below this, however many groups there are.
LEAST_ROWS = 256


@kernel
def _priority(position: int) -> np.int64:
    """SplitMix64, cut to 62 bits."""
    z = np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(2))


@kernel
def priorities(start: int, count: int, offsets: Ints | None) -> Ints:
    """Of `count` rows, which stand at the offsets from a position, or else one after another from there."""
    result = empty(count, np.int64)
    for i in range(count):
        result[i] = _priority(start + (i if offsets is None else offsets[i]))
    return result


def positions_of(priority: Ints) -> Ints:
    """Undo `priorities`. Of the four positions that could have lost their last two bits so, one is small."""
    z = (priority.astype(np.uint64) << np.uint64(2)) + np.arange(4, dtype=np.uint64)[:, None]
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 0x9E3779B97F4A7C15)):
        z = (z ^ (z >> np.uint64(shift)) ^ (z >> np.uint64(2 * shift))) * np.uint64(pow(factor, -1, 2**64))
    return z.min(axis=0).astype(np.int64) - 1


def capacity(group_rows: Sequence[int], features: int, share: float = 1.0) -> int:
    """How many rows each group may keep. Small groups leave the room they do not use to the others."""
    room = int(min(_MOST_ROWS_OF_ALL_GROUPS, _MOST_VALUES // features) * share)
    level = room
    for done, rows in enumerate(sorted(group_rows)):
        if rows > room // (len(group_rows) - done):
            level = room // (len(group_rows) - done)
            break
        room -= rows
    return max(LEAST_ROWS, min(level, int(_MOST_ROWS * share)))


@dataclass(frozen=True, eq=False)
class Sample:
    values: Floats
    priority: Ints
    cutoff: int = EVERYTHING
    weights: Floats | None = None

    def __len__(self) -> int:
        return len(self.priority)

    @property
    def complete(self) -> bool:
        return self.cutoff == EVERYTHING

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    @classmethod
    def union(cls, samples: Sequence["Sample"], most: int | None = None) -> "Sample":
        """The sample of all the rows that some samples were drawn from, in order of priority, of at most so many."""
        cutoff, priority = min(each.cutoff for each in samples), np.concatenate([each.priority for each in samples])
        if most is not None and len(priority) > most:
            cutoff = min(cutoff, int(np.partition(priority, most)[most]))
        rows = np.flatnonzero(priority < cutoff)
        rows = rows[np.argsort(priority[rows], kind="stable")]
        values = np.empty((len(samples[0].values), len(rows)))
        for j, line in enumerate(values):  # Feature by feature, so that the parts are never copied whole.
            np.take(np.concatenate([each.values[j] for each in samples]), rows, out=line, mode="clip")
        weighted = any(each.weights is not None for each in samples)
        weights = np.concatenate([each.row_weights for each in samples])[rows] if weighted else None
        return cls(values, priority[rows], cutoff, weights)

    def below(self, cutoff: int) -> "Sample":
        return self if cutoff >= self.cutoff else self._rows(np.flatnonzero(self.priority < cutoff), cutoff)

    def trimmed(self, most: int) -> "Sample":
        if len(self) <= most:
            return self
        # Priorities are uniform, so a good guess at the cutoff spares selecting among them all.
        guess = min(self.cutoff, 2**62) * min((most + 5 * most**0.5 + 5) / len(self), 1)
        low = self.priority[np.flatnonzero(self.priority < int(guess))]
        return self.below(int(np.partition(low if len(low) > most else self.priority, most)[most]))

    def of_features(self, kept: Sequence[int]) -> "Sample":
        return Sample(self.values[list(kept)], self.priority, self.cutoff, self.weights)

    def where(self, chosen: Mask) -> "Sample":
        """The sample of the rows that meet some condition."""
        return self._rows(np.flatnonzero(chosen), self.cutoff)

    def shuffled(self) -> "Sample":
        """In order of priority, so that the first rows are a uniform sample too."""
        if (self.priority[:-1] <= self.priority[1:]).all():
            return self
        return self._rows(np.argsort(self.priority, kind="stable"), self.cutoff)

    def _rows(self, rows: Ints, cutoff: int) -> "Sample":
        weights = None if self.weights is None else self.weights[rows]
        return Sample(take_rows(self.values, rows), self.priority[rows], cutoff, weights)
