"""Of the files that an input lists, set apart those of tables with a log, and say which live files it means."""

import posixpath
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from typicality.errors import InputError, RunError, listing
from typicality.progress import redact
from typicality.tables.lakes.libraries import importing
from typicality.tables.lakes.log import Log
from typicality.tables.lakes.roots import Root, Roots, names_iceberg_table
from typicality.tables.lakes.streams import committed_files
from typicality.tables.storage.place import Info, Place
from typicality.tables.text.packing.signatures import is_hidden, is_text_table_name

Listed = list[tuple[Place, Info]]


class Scope(NamedTuple):
    """An input."""

    place: Place
    root: Place  # the input, or the folder above its first wildcard
    is_file: bool
    is_output: bool  # one of the product's own, which may lie inside a table's folder
    matches: Callable[[list[str]], bool]  # whether it takes in a path, given as the names below the root

    def covers(self, place: Place) -> bool:
        root = next((each for each in (self.root, self.root.resolved()) if each.holds(place)), None)
        return root is not None and self.matches([name for name in place.path[len(root.path) :].split("/") if name])


class Selection(NamedTuple):
    """The live files of a table that one input means."""

    log: Log
    root: Place  # the table, as the input reaches it
    keys: list[str]
    listed: dict[str, Info]
    outer_keys: tuple[tuple[str, str | None], ...] = ()  # of Hive folders that hold the whole table


@dataclass
class Lakes:
    """The tables that some inputs touch. Each log is read once, so all the inputs see one version."""

    roots: Roots = field(default_factory=Roots)
    warnings: list[str] = field(default_factory=list)
    _logs: dict[Place, Log] = field(default_factory=dict)
    _streams: dict[Place, set[str]] = field(default_factory=dict)

    def split(self, scope: Scope, files: Listed) -> tuple[Listed, list[Selection]]:
        """The files to read as they are, and the tables."""
        noted, self.roots.noted = self.roots.noted, []
        if scope.is_output:
            return files, []
        if scope.is_file and names_iceberg_table(scope.root):
            root = Root(scope.root.parent.parent, "Iceberg")
            return [], [_selection(log := self._log(root, scope.root), root.place, log.keys, {})]
        plain, tables = self._by_table(scope, files)
        whole = [root for root in noted if scope.covers(root.place) and not _is_hidden_in(scope.root, root.place)]
        for root in [*whole, *filter(None, [None if scope.is_file else self.roots.above(scope.root)])]:
            if not (plain and root.place.holds(scope.root) and root.place != scope.root):
                tables.setdefault(root, {})
        selections = []
        for root, listed in tables.items():
            if root.format == "Spark":
                plain += self._committed(scope, root.place, list(listed.values()))
            else:
                selections.append(self._select(scope, root, {key: info for key, (_, info) in listed.items()}))
        self.roots.suspect(scope.root.parent, [scope.root.name])
        while self.roots.suspects:
            what, folder = self.roots.suspects.popitem()
            self.warnings.append(
                f"{folder} looks like part of {what}, whose log is not read. Every file is taken, so deleted or "
                "uncommitted rows may be among them. If so, export the table as Parquet."
            )
        return plain, selections

    def by_name(self, url: str, storage: Mapping[str, Any] | None) -> Selection:
        """All of a table in a catalog."""
        with importing("Iceberg", f"{redact(url)} is a table in an Iceberg catalog"):
            from typicality.tables.lakes import catalog
        with reading_log(url):
            log = catalog.read_log(url, storage)
        return _selection(log, log.root, log.keys, {})

    def _by_table(self, scope: Scope, files: Listed) -> tuple[Listed, dict[Root, dict[str, tuple[Place, Info]]]]:
        plain: Listed = []
        tables: dict[Root, dict[str, tuple[Place, Info]]] = defaultdict(dict)
        owners: dict[str, Root | None] = {}
        for file, info in files:
            if "real" not in info and file.is_local:
                info = info | {"real": file.resolved().path}
            for path in (file.path, info.get("real", file.path)):  # A link may lead into a table, or out of one.
                if (folder := path.rpartition("/")[0]) not in owners:
                    owners[folder] = self.roots.above(Place(file.fs, folder or "/"))
                if (root := owners[folder]) and not _is_guest(scope, root, path):
                    tables[root][posixpath.relpath(path, root.place.path)] = file, info
                    break
            else:
                plain.append((file, info))
        return plain, tables

    def _select(self, scope: Scope, root: Root, listed: dict[str, Info]) -> Selection:
        log, table = self._log(root, None), root.place
        if scope.covers(table):
            return _selection(log, table, log.keys, listed)
        # The log decides, not the listing, which is older and may lack a file that has gone.
        start = next((r.path[len(table.path) + 1 :] for r in (scope.root, scope.root.resolved()) if table.holds(r)), "")
        near = log.keys[bisect_left(log.keys, start) : bisect_left(log.keys, f"{start}\U0010ffff")]
        keys = {key for key in near if scope.covers(table / key)} | {key for key in listed if key in log.live}
        if listed and not keys:
            self._none_live(scope, str(log))
        return _selection(log, table, sorted(keys), listed)

    def _none_live(self, scope: Scope, table: str) -> None:
        if scope.is_file:
            raise InputError(
                f"{scope.place} is not a live file of {table}: its rows were deleted, rewritten or never committed. "
                "Name the table's folder, or copy the file out of it to read it anyway."
            )
        whole = table.endswith(f" {scope.place}")
        cause = f"{table} is empty" if whole else f"{scope.place} holds no live file of {table}"
        self.warnings.append(f"{cause}, so its files there are not read.")

    def _committed(self, scope: Scope, root: Place, files: Listed) -> Listed:
        if root not in self._streams:
            with reading_log(root):
                self._streams[root] = committed_files(root)
        names = self._streams[root]
        live = [(file, info) for file, info in files if file.resolved().name in names]
        if dead := [file for file, _ in files if file.resolved().name not in names]:
            if scope.is_file:
                self._none_live(scope, f"the Spark stream {root}")
            self.warnings.append(f"ignored files that the Spark stream {root} has not committed: {listing(dead, 5)}.")
        return live

    def _log(self, root: Root, named: Place | None) -> Log:
        if (key := (named or root.place).resolved()) not in self._logs:
            with reading_log(root.place):
                self._logs[key] = _read_log(root.format, root.place.resolved(), named)
        return self._logs[key]


@contextmanager
def reading_log(root: Place | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.filename or error} is missing" if isinstance(error, FileNotFoundError) else error
        raise RunError(f"cannot read the log of {root} ({cause}). Check the storage and the access to it.") from error


def _read_log(kind: str, root: Place, named: Place | None) -> Log:
    if kind not in ("Delta", "Iceberg"):
        raise InputError(f"{root} holds a {kind} table, whose files include deleted rows. Export it as Parquet.")
    article = "a" if kind == "Delta" else "an"
    with importing(kind, f"{root} is {article} {kind} table, and only its log says which files are live"):
        if kind == "Delta":
            from typicality.tables.lakes import delta
        else:
            from typicality.tables.lakes import iceberg
    return delta.read_log(root) if kind == "Delta" else iceberg.read_log(root, named)


def _selection(log: Log, root: Place, keys: list[str], listed: dict[str, Info]) -> Selection:
    if blocked := next((log.live[key] for key in keys if log.live[key].obstacle), None):
        raise InputError(f"{blocked.key} of {log} {blocked.obstacle}, or export the table as Parquet.")
    return Selection(log, root, keys, listed)


def _is_hidden_in(root: Place, place: Place) -> bool:
    return any(map(is_hidden, filter(None, place.path[len(root.path) :].split("/"))))


def _is_guest(scope: Scope, root: Root, path: str) -> bool:
    """Whether a file that was asked for inside a table's folder cannot ever have been one of its data files."""
    folders = path[len(root.place.path) :].split("/")[1:-1]
    is_apart = any(is_hidden(name) and "=" not in name and name != "_temporary" for name in folders)
    return (is_apart or (root.format != "Spark" and is_text_table_name(path))) and not scope.covers(root.place)
