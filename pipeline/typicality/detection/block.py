"""Some consecutive rows of a table, as every method takes them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, take_rows
from typicality.detection.routing import route
from typicality.detection.sample import priorities

#: A value of the grouping column as text. None is the null group, and the only group without `by`.
Key = str | None
#: The key of the detector that judges the groups which have none of their own.
WHOLE = "\0whole table"


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    position: int  # of its first row in the table
    x: Floats  # shape (features, rows); not finite where a value is missing or unusable
    usable: Mask | None = None  # the rows that the method can fit; None if that is all of them
    codes: np.ndarray | None = None  # each row's index in `keys`, of which some may not occur; None without groups
    keys: Sequence[Key] = (None,)
    weights: Floats | None = None
    offsets: Ints | None = None  # where the rows stand from `position`, if some between them were left out

    def groups(self, rows: Mask | None = None) -> Iterator[tuple[Key, Ints | None, Floats]]:
        """Each group's row numbers (None for all) and values, among the given rows or else the usable ones."""
        rows = self.usable if rows is None else rows
        if self.codes is not None and len(self.keys) > 1:
            codes = self.codes if rows is None else np.where(rows, self.codes, np.int32(-1))
            for code, index, x in route(self.x, codes, len(self.keys)):
                yield self.keys[code], index, x
        elif rows is None:
            if self.x.shape[1]:
                yield self.keys[0], None, self.x
        elif rows.any():
            yield self.keys[0], np.flatnonzero(rows), take_rows(self.x, rows)

    def texts(self, feature: int, rows: Ints) -> list[str]:
        """The text behind the hashes that `x` holds for a column of text, or behind its unreadable cells."""
        raise NotImplementedError

    def key_of(self, row: int) -> Key:
        return self.keys[0 if self.codes is None else self.codes[row]]

    def offsets_of(self, rows: Ints | None) -> Ints:
        if self.offsets is None:
            return np.arange(self.x.shape[1]) if rows is None else rows
        return self.offsets if rows is None else self.offsets[rows]

    def priorities_of(self, rows: Ints | None) -> Ints:
        """For sampling, from each row's place in the table."""
        if rows is None and self.offsets is None:
            return priorities(self.position, self.x.shape[1], None)
        return priorities(self.position, len(offsets := self.offsets_of(rows)), offsets)

    def weights_of(self, rows: Ints | None) -> Floats | None:
        return self.weights if self.weights is None or rows is None else self.weights[rows]
