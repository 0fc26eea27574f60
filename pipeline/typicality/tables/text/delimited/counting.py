"""The work of the first pass on each block: split it, count its rows, and count the spellings of its cells."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from typicality.progress import checkpoint
from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines.csv_blocks import CsvBlock, Span
from typicality.tables.text.delimited.lines.odd_lines import OddLines
from typicality.tables.text.delimited.scratch import Kept, Scratch
from typicality.tables.text.delimited.splitting import Rows, drop_empty_rows, split_block
from typicality.tables.text.delimited.totals import TAIL_ROWS
from typicality.tables.text.values.inference import SpellingCounts

Cells = list[pa.StringArray]


class Reading(NamedTuple):
    """One attempt at reading a file."""

    name: str
    member: str  # Its path in its archive, if it is in one.
    encoding: str
    dialect: Dialect
    typed: Sequence[int]  # The columns whose spellings are counted.

    def filled_rows(self, block: CsvBlock) -> Rows:
        """All the columns, without the empty rows."""
        return drop_empty_rows(split_block(block, self.name, self.member, self.dialect, range(len(self.dialect.names))))


class Outline(NamedTuple):
    """What is left of a block once it has been counted."""

    rows: int
    empty_rows: int
    odd_lines: OddLines
    span: Span | None
    kept: Kept | None


class CellCounter:
    """Counts the spellings of a file's cells, one block behind: the word "Total" in the last must not make text."""

    def __init__(self, censuses: list[SpellingCounts], scratch: Scratch | None) -> None:
        self.censuses, self._scratch = censuses, scratch
        self.tail: list[list[str]] = [[] for _ in censuses]  # The last cells of each column.
        self._waiting: Cells = []
        self._counting: Iterable[None] = ()  # One block is counted while the next is read.

    def add(self, cells: Cells) -> None:
        self._start(self._waiting)
        self._waiting = cells
        self.extend_tail([column[-TAIL_ROWS:].to_pylist() for column in cells])

    def extend_tail(self, ends: list[list[str]]) -> None:
        self.tail = [(old + new)[-TAIL_ROWS:] for old, new in zip(self.tail, ends, strict=True)]

    def count_all_but_last_row(self) -> None:
        self._start([column[:-1] for column in self._waiting])
        self._waiting = [column[-1:] for column in self._waiting]
        self._finish()

    def count_rest(self) -> None:
        self._start(self._waiting)
        self._waiting = []
        self._finish()

    def _start(self, cells: Cells) -> None:
        self._finish()
        self._counting = (self._scratch.start if self._scratch else map)(_add, self.censuses, cells)

    def _finish(self) -> None:
        list(self._counting)


def count_blocks(
    blocks: Iterable[Rows], reading: Reading, counter: CellCounter, scratch: Scratch | None = None
) -> Iterator[Outline]:
    dialect = reading.dialect
    for block in blocks:
        if dialect.keeps_bad_lines and dialect.shortest is None:
            block.odd_lines.ending_empty += _rows_ending_empty(block, dialect)
        kept = None
        if len(block.marks):
            counter.add([block.cells[at] for at in reading.typed])
            if scratch and not (kept := scratch.keep([*block.cells, block.marks])):
                scratch = None  # Once a block finds no room, the others are of no use.
        yield Outline(len(block.marks), block.empty_rows, block.odd_lines, block.span, kept)


def _rows_ending_empty(block: Rows, dialect: Dialect) -> int:
    """The cells of a malformed row are all empty, so it does not count."""
    return pc.equal(block.cells[dialect.required - 1], "").true_count - block.odd_lines.malformed.lines.count


def _add(census: SpellingCounts, column: pa.StringArray) -> None:
    checkpoint()
    census.add(column)
