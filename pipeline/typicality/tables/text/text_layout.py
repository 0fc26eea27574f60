"""What the first pass over a text file learns, and the second needs."""

from dataclasses import dataclass, field

import pyarrow as pa

from typicality.errors import RunError
from typicality.tables.text.values.time_columns import Meaning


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


def changed(name: str) -> RunError:
    return RunError(f"{name} changed while it was being read. Run again once it is complete.")
