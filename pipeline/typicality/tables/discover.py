"""From the paths that a user names to the files that may be shards."""

import glob
import json
import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from typicality.errors import InputError, RunError
from typicality.tables.found import Found, natural_order
from typicality.tables.lakes.log import Entry
from typicality.tables.lakes.projection import Logged
from typicality.tables.lakes.roots import Roots
from typicality.tables.lakes.selection import Lakes, Scope, Selection
from typicality.tables.lakes.urls import place_of
from typicality.tables.storage.place import CATALOG_SCHEME, Info, Place
from typicality.tables.storage.stamps import modified_time, stamp_of
from typicality.tables.text.choosing import choose
from typicality.tables.text.packing.signatures import NOT_DATA_NAME, is_hidden

MANIFEST = "_run.json"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Listing(NamedTuple):
    files: list[Found]
    selections: list[Selection]  # the tables with a log that some of them belong to
    warnings: list[str]


def discover(inputs: Sequence[str], storage: Mapping[str, Any] | None, *, may_be_empty: bool = False) -> list[Found]:
    return list_inputs(inputs, storage, may_be_empty=may_be_empty).files


def list_inputs(inputs: Sequence[str], storage: Mapping[str, Any] | None, *, may_be_empty: bool = False) -> Listing:
    """The files under each input in natural order, each file once. Of a table with a log, only the live ones."""
    if not inputs:
        raise InputError("no input was given. Name files, folders or globs, or set input in the job file.")
    files: dict[str, Found] = {}
    lakes, selections = Lakes(), []
    for url in inputs:
        if url.startswith(CATALOG_SCHEME):
            selections.append(table := lakes.by_name(url, storage))
            if not table.keys and not may_be_empty:
                raise InputError(f"{url} has no rows.")
            for file in sorted(_live_files(table), key=_path_order):
                files.setdefault(file.identity, file)
            continue
        place = Place.of(url, storage)
        try:
            plain, tables = _expand(place, may_be_empty, lakes)
            found = choose(sorted(plain, key=_path_order))
        except PermissionError as error:
            raise RunError(f"cannot list {place}: {error}.") from None
        if tables:
            selections += tables
            live = [file for table in tables for file in _live_files(table)]
            found = sorted([*found, *live], key=_path_order)
        if tables and not found and not may_be_empty:
            raise InputError(f"{place} holds no live file of {tables[0].log}.")
        if not found and not may_be_empty:
            raise InputError(f"{place} holds no Parquet or CSV files." + "".join(f" Note: {w}" for w in lakes.warnings))
        for file in found:
            files.setdefault(file.identity, file)
    return Listing(list(files.values()), selections, lakes.warnings)


def _path_order(file: Found) -> list[Any]:
    return natural_order(file.place.path)


def _live_files(table: Selection) -> list[Found]:
    return [logged_file(table, table.log.live[key]) for key in table.keys]


def logged_file(selection: Selection, entry: Entry) -> Found:
    """A data file of a table. Its partition values are the log's, whatever its folders are called."""
    log, values = selection.log, entry.values or {}
    place, info = place_of(log.root, entry.key), selection.listed.get(entry.key, {})
    columns = {member.name.casefold() for member in log.members} if selection.outer_keys else ()
    outer = [(key, value) for key, value in selection.outer_keys if key.casefold() not in columns]
    partition = (*outer, *((key, _text(value)) for key, value in values.items()))
    folder = "/".join(name for name in entry.key.split("/")[:-1] if "=" in name)
    size, modified = info.get("size", entry.size), entry.modified or modified_time(info)
    logged = Logged(log.members, values, log.id, log.version, entry.deletes)
    return Found(place, size, log.stamp(entry.key), modified, partition, False, folder, str(place), logged=logged)


def _text(value: pa.Scalar) -> str | None:
    return str(value.as_py()) if value.is_valid else None


def root_of(place: Place) -> Place:
    """The input itself, or the folder above the first wildcard if it is a pattern."""
    while glob.has_magic(place.path) and not place.exists():
        place = place.parent
    return place


def would_read(source: Place, other: Place) -> bool:
    """Whether reading an input would pick up files put at or under another place."""
    root, other = root_of(source), other.resolved()
    if not root.resolved().holds(other):
        return False
    below = _below(root.resolved(), other)
    pattern = _below(root, source)
    if any(map(is_hidden, below)):
        return False
    for name, wanted in zip(below, pattern, strict=False):
        if wanted == "**":
            break
        if not fnmatchcase(name, wanted):
            return False
    return True


def _below(root: Place, place: Place) -> list[str]:
    return [name for name in place.path[len(root.path) :].split("/") if name]


def _expand(place: Place, may_be_empty: bool, lakes: Lakes) -> tuple[list[Found], list[Selection]]:
    root, is_file = root_of(place), False
    pattern = _below(root, place)
    if root != place:
        files = list(_matches(root, pattern, lakes.roots))
        if not files and not may_be_empty:
            raise InputError(f"no file matches {place}.")
    elif info := place.info():
        is_file = info["type"] != "directory"
        files = [(place, info)] if is_file else list(_walk(place, lakes.roots))
    elif may_be_empty and place.is_object_store and _has_bucket(place):
        return [], []  # Object stores have no empty folders.
    else:
        raise InputError(f"the input {place} does not exist.")
    if not is_file:
        files = [(file, details) for file, details in files if not _is_ignored(_below(root, file))]
    # An output may be kept inside a table's folder, and is no part of the table.
    folder = root.parent if is_file else root
    table = lakes.roots.above(folder)
    is_output = table is not None and table.place != folder and (folder / MANIFEST).exists()
    plain, tables = lakes.split(Scope(place, root, is_file, is_output, partial(_starts_like, pattern=pattern)), files)
    tables = [each._replace(outer_keys=_hive_keys(each.root / "_", root)) for each in tables]
    return [_found(file, details, root, named=is_file) for file, details in plain], tables


def _is_ignored(names: Sequence[str]) -> bool:
    return bool(names) and (any(map(is_hidden, names)) or bool(NOT_DATA_NAME.search(names[-1])))


def _has_bucket(place: Place) -> bool:
    try:
        return Place(place.fs, place.path.split("/")[0]).exists()
    except PermissionError:  # The policy covers only a prefix, which has just been listed.
        return True


def _matches(folder: Place, pattern: Sequence[str], roots: Roots) -> Iterator[tuple[Place, Info]]:
    """The files at or under whatever a pattern matches. Python's and fsspec's globs hide a listing that fails."""
    first, *rest = pattern
    if first == "**":
        if folder.exists():
            yield from (pair for pair in _walk(folder, roots) if _starts_like(_below(folder, pair[0]), pattern))
        return
    entries: Mapping[str, Info | None] = dict.fromkeys(folder.children()) if folder.is_local else folder.entries()
    roots.note(folder, entries)
    for name, listed in entries.items():
        if fnmatchcase(name, first) and not is_hidden(name):
            info = listed or (folder / name).info() or {"type": "file", "size": 0}
            if info["type"] == "directory":
                yield from _matches(folder / name, rest, roots) if rest else _walk(folder / name, roots)
            elif not rest:
                yield folder / name, info


def _starts_like(names: Sequence[str], pattern: Sequence[str]) -> bool:
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_starts_like(names[k:], pattern[1:]) for k in range(len(names) + 1))
    return bool(names) and fnmatchcase(names[0], pattern[0]) and _starts_like(names[1:], pattern[1:])


def _walk(folder: Place, roots: Roots) -> Iterator[tuple[Place, Info]]:
    _refuse_unfinished(folder)
    return _walk_local(folder, roots) if folder.is_local else _walk_remote(folder, roots)


def _walk_remote(folder: Place, roots: Roots) -> Iterator[tuple[Place, Info]]:
    files = folder.files_below()
    folders = {path[: slash.start()] for path in files for slash in re.finditer("/", path)}
    children = defaultdict(set)
    for path in (*folders, *files):
        parent, _, name = path.rpartition("/")
        children[parent].add(name)
    for parent, names in children.items():
        if len(parent) >= len(folder.path):
            roots.note(Place(folder.fs, parent), names)
    for path, info in files.items():
        # Tools mark a folder with an empty object of its name, with or without a final slash.
        if info["type"] == "file" and not path.endswith("/") and (info["size"] != 0 or path not in folders):
            yield Place(folder.fs, path), info


def _walk_local(folder: Place, roots: Roots) -> Iterator[tuple[Place, Info]]:
    def fail(error: OSError) -> None:
        raise error

    seen = {os.path.realpath(folder.path)}
    for top, folders, names in os.walk(folder.path, onerror=fail, followlinks=True):
        roots.note(Place(folder.fs, top), [*folders, *names])
        real = {os.path.realpath(os.path.join(top, name)): name for name in folders if not is_hidden(name)}
        folders[:] = [name for path, name in real.items() if path not in seen]
        seen.update(real)
        real_top = os.path.realpath(top)
        for name in names:
            path = os.path.join(top, name)
            try:
                status = os.lstat(path)
            except FileNotFoundError:  # a writer's temporary file, renamed since the listing
                continue
            file = Place(folder.fs, path)
            if stat.S_ISLNK(status.st_mode):
                yield file, file.info() or {"size": 0}  # A dangling link is reported when it is opened.
            else:
                yield file, {"size": status.st_size, "mtime": status.st_mtime, "real": os.path.join(real_top, name)}


def _refuse_unfinished(folder: Place) -> None:
    try:
        unfinished = "publishing" in json.loads((folder / MANIFEST).read())
    except (FileNotFoundError, TypeError, ValueError):
        return
    if unfinished:
        raise InputError(f"{folder} is only partly published. Let the run that writes it finish, or repeat it.")


def _found(place: Place, info: Mapping[str, Any], root: Place, *, named: bool) -> Found:
    if info.get("size") is None and (info := place.info() or {}).get("size") is None:
        raise InputError(f"the server of {place} does not give its size. Download the file, and name the copy.")
    partition = _hive_keys(place, root)
    folder, identity = "/".join(_below(root, place)[:-1]), info.get("real") or str(place.resolved())
    return Found(place, info["size"], stamp_of(info), modified_time(info), partition, named, folder, identity)


def _hive_keys(place: Place, root: Place) -> tuple[tuple[str, str | None], ...]:
    folders = place.path.split("/")[:-1]
    # Keys count below the input, and in the unbroken run of key=value folders that the input ends in.
    start = min(len(root.path.split("/")), len(folders))
    while start and "=" in folders[start - 1]:
        start -= 1
    pairs = [name.split("=", 1) for name in folders[start:] if "=" in name[1:]]
    return tuple((unquote(k), None if v in (_NULL_PARTITION, "") else unquote(v)) for k, v in pairs)
