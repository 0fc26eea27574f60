"""A file that an input lists, before it has been opened."""

import re
from dataclasses import dataclass
from typing import Any

from typicality.tables.lakes.projection import Logged
from typicality.tables.storage.place import Place


@dataclass(frozen=True)
class Found:
    place: Place
    size: int
    stamp: str  # changes whenever the file is written: its ETag or modification time, if it has either
    modified: float | None
    partition: tuple[tuple[str, str | None], ...]  # Hive keys and values
    named: bool  # given by name, and so certainly meant
    folder: str  # its folder, relative to the input
    identity: str  # its path with links resolved, by which a model remembers it
    may_be_text: bool = False  # not named, but its folder lets it be an archive, JSON, Arrow or a workbook
    logged: Logged | None = None  # its columns and deletes, if it is a file of a Delta or Iceberg table


def natural_order(text: object) -> list[Any]:
    """A sort key that puts part.2 before part.10. Python refuses to convert a number of thousands of digits."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]{1,600})", str(text)))]
