"""What the first pass over a CSV file learns, and the second needs."""

from dataclasses import dataclass, field

from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines.odd_lines import OddLines
from typicality.tables.text.delimited.scratch import Kept, Scratch
from typicality.tables.text.text_layout import TextLayout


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
