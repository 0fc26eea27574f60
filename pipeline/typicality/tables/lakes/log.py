"""What a table's log says, whatever its format."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import pyarrow as pa

from typicality.tables.lakes.deletes import Deletes
from typicality.tables.lakes.projection import LoggedField
from typicality.tables.storage.place import Place


class Entry(NamedTuple):
    """A data file."""

    key: str  # its path below the table, or its URL if it lies elsewhere
    size: int = 0
    values: Mapping[str, pa.Scalar] | None = None  # of the partition columns, if known
    partition: Hashable = None  # equal for the files of one partition, if known
    modified: float | None = None
    obstacle: str = ""  # what keeps it from being read
    deletes: Deletes | None = None


class Commit(NamedTuple):
    name: str  # such as "version 4 (MERGE)"
    version: int
    #: What the added files hold of the removed files' rows: all and no others, some and no others, or anything.
    kind: Literal["compaction", "delete", "rewrite"]
    added: list[Entry]
    removed: list[Entry]  # with the deletes that they had by then
    masked: frozenset[str]  # the keys of the files that stay, and of which it deletes rows
    restored: bool = False  # Its added files are back in the table because it was taken back to an earlier state.
    reset: frozenset[str] = frozenset()  # the keys of the files that stay, and get back the deletes of that state


@dataclass(frozen=True, eq=False)
class Log:
    format: str
    root: Place
    id: str  # stays the same when the table is moved
    version: int  # Delta's version or Iceberg's sequence number, which each commit raises
    members: tuple[LoggedField, ...]
    live: dict[str, Entry]
    history: Callable[[], Iterator[Commit]]  # newest first, as far back as it is kept
    _read_history: list[Commit] = field(default_factory=list)

    def __str__(self) -> str:
        return f"the {self.format} table {self.root}"

    @cached_property
    def keys(self) -> list[str]:
        return sorted(self.live)

    @cached_property
    def _unread_history(self) -> Iterator[Commit]:
        return self.history()

    def commits(self) -> Iterator[Commit]:
        """The history, of which each commit is read only once, however often it is gone through."""
        yield from self._read_history
        for commit in self._unread_history:
            self._read_history.append(commit)
            yield commit

    def stamp(self, key: str) -> str:
        """A data file is never written twice, so its name in the table is all that identifies it."""
        return f"log:{self.id}:{key}"
