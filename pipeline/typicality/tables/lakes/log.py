"""What a table's log says, whatever its format."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import pyarrow as pa
from fsspec.core import strip_protocol

from typicality.errors import InputError
from typicality.tables.lakes.projection import LoggedField
from typicality.tables.storage.place import Place

_SAME_STORAGE = {"s3a": "s3", "s3n": "s3", "abfss": "abfs"}


class Entry(NamedTuple):
    """A data file."""

    key: str  # its path below the table, or its URL if it lies elsewhere
    size: int = 0
    values: Mapping[str, pa.Scalar] | None = None  # of the partition columns, if known
    partition: Hashable = None  # equal for the files of one partition, if known
    modified: float | None = None
    obstacle: str = ""  # what keeps it from being read as it is stored


class Commit(NamedTuple):
    name: str  # such as "version 4 (MERGE)"
    #: What the added files hold of the removed files' rows: all and no others, some and no others, or anything.
    kind: Literal["compaction", "delete", "rewrite"]
    added: list[Entry]
    removed: list[Entry]
    restored: bool = False  # Its added files are back in the table because it was taken back to an earlier state.


@dataclass(frozen=True, eq=False)
class Log:
    format: str
    root: Place
    id: str  # stays the same when the table is moved
    members: tuple[LoggedField, ...]
    live: dict[str, Entry]
    history: Callable[[], Iterator[Commit]]  # newest first, as far back as it is kept

    def __str__(self) -> str:
        return f"the {self.format} table {self.root}"

    @cached_property
    def keys(self) -> list[str]:
        return sorted(self.live)

    def stamp(self, key: str) -> str:
        """A data file is never written twice, so its name in the table is all that identifies it."""
        return f"log:{self.id}:{key}"


def normal_url(url: str) -> str:
    """One spelling for `file:/a`, `file:///a` and `/a`, and for `s3a://b` and `s3://b`."""
    scheme, colon, rest = url.partition(":/")
    if not colon:
        return url
    return f"/{rest.lstrip('/')}" if scheme == "file" else f"{_SAME_STORAGE.get(scheme, scheme)}:/{rest}"


def key_of(url: str, location: str) -> str:
    """`location` is where the table's own files say that it is."""
    return normal_url(url).removeprefix(f"{normal_url(location).rstrip('/')}/")


def place_of(root: Place, key: str) -> Place:
    scheme, colon, _ = key.partition("://")
    if not colon and not key.startswith("/"):
        return root / key
    if (scheme if colon else "file") not in root.protocols:
        raise InputError(f"the table {root} keeps {key} on another kind of storage, which is not supported.")
    return Place(root.fs, strip_protocol(key))
