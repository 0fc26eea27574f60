"""What the first pass over a text file learns, and the second needs."""

from dataclasses import dataclass, field

import pyarrow as pa

from typicality.tables.delimited.dialect import Dialect
from typicality.tables.delimited.lines.oddities import Oddities
from typicality.tables.delimited.scratch import Kept, Scratch
from typicality.tables.delimited.times import Meaning


@dataclass(frozen=True)
class TextLayout:
    """What a Parquet footer would say about the file, and how its text becomes values."""

    schema: pa.Schema
    rows: int
    doubts: dict[str, str]  # Text columns that may be meant as numbers, each with its error message.
    notes: tuple[str, ...]  # Warnings: what was assumed or skipped.
    meanings: dict[str, Meaning]  # Text columns that stand for numbers or times.
    decimals: dict[str, str]
    missing: tuple[str, ...]
    malformed: int = field(default=0, kw_only=True)  # Rows that were kept without their cells.

    @property
    def row_groups(self) -> tuple[int, ...]:
        """The rows of each piece that can be read by itself."""
        return (self.rows,)


@dataclass(frozen=True)
class Part:
    """A CSV file, or one of those in an archive."""

    encoding: str
    dialect: Dialect
    positions: dict[str, int]
    rows: int
    empty_rows: int
    has_total: bool  # Whether one more row follows, which is left out.
    oddities: Oddities
    # Its cells, with their marks as one more column, if all could be kept.
    kept: list[Kept] | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class CsvLayout(TextLayout):
    parts: dict[int, Part]  # By their positions in the archive.
    scratch: Scratch | None = field(default=None, compare=False, repr=False)  # Only if it holds every part.

    @property
    def blocks(self) -> list[tuple[Part, Kept]]:
        return [(part, kept) for part in self.parts.values() for kept in part.kept or ()]

    @property
    def row_groups(self) -> tuple[int, ...]:
        return tuple(kept.rows for _, kept in self.blocks) if self.scratch else (self.rows,)
