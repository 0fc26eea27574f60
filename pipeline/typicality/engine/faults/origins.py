"""From a position in the table to a row of a shard."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from typicality.christoffel.arrays import Ints
from typicality.tables.shards import Shard
from typicality.tables.tasks import Piece, Task, cell_address


class Origins:
    def __init__(self, shards: Sequence[Shard]) -> None:
        self._shards, self.names = shards, list(map(str, shards))
        self._starts = np.cumsum([0, *(shard.rows for shard in shards)])
        self.rows = int(self._starts[-1])

    def locate(self, positions: Ints) -> tuple[Ints, Ints]:
        """Each one's shard, and its `source_row`."""
        shards = self._starts.searchsorted(positions, "right") - 1
        rows = positions - self._starts[shards]
        for k in np.unique(shards).tolist():
            if self._shards[k].deletes:
                rows[shards == k] = self._shards[k].stored_numbers(rows[shards == k])
        return shards, rows

    def address(self, position: int, column: str | None) -> str | None:
        """Such as `Sales!C17`, if the row is in a workbook."""
        k = int(self._starts.searchsorted(position, "right")) - 1
        whole = Piece(self._shards[k], range(0), 0, self._shards[k].rows)
        return cell_address(Task(0, int(self._starts[k]), (whole,)), position, column)

    @cached_property
    def has_addresses(self) -> bool:
        starts = zip(self._shards, self._starts.tolist(), strict=False)
        return any(shard.csv and shard.rows and self.address(start, None) for shard, start in starts)
