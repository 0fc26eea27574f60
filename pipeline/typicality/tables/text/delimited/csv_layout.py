"""What the first pass over a CSV file learns, and the second needs."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines.csv_blocks import Span
from typicality.tables.text.delimited.lines.odd_lines import OddLines
from typicality.tables.text.delimited.scratch import Kept, Scratch
from typicality.tables.text.text_layout import TextLayout


class Block(NamedTuple):
    """Some rows, and the ways in which they can be read without the others."""

    rows: int
    span: Span | None  # In a plain file.
    kept: Kept | None  # Their cells, with their marks as one more column.


@dataclass(frozen=True)
class Part:
    """A CSV file, or one of those in an archive."""

    encoding: str
    dialect: Dialect
    positions: dict[str, int]
    rows: int
    empty_rows: int
    has_total: bool  # Whether one more row follows, which is left out.
    odd_lines: OddLines
    blocks: list[Block] = field(compare=False, repr=False)  # Until they have passed to the layout.
    size: int  # In bytes, if its blocks have spans.


@dataclass(frozen=True)
class CsvLayout(TextLayout):
    parts: dict[int, Part]  # By their positions in the archive.
    # If each can be read by itself, the blocks by their numbers, each with the position of its part.
    blocks: dict[int, tuple[int, Block]] = field(compare=False, repr=False)
    scratch: Scratch | None = field(default=None, compare=False, repr=False)  # Only if it holds every block.

    @property
    def row_groups(self) -> tuple[int, ...]:
        return tuple(block.rows for _, block in self.blocks.values()) or (self.rows,)

    def for_groups(self, groups: range) -> "CsvLayout":
        """Enough to read some of the row groups."""
        return replace(self, blocks={k: self.blocks[k] for k in groups}) if self.blocks else self
