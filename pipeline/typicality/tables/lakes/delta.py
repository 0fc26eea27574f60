"""A Delta table's log, through `deltalake`.

The library is given a local copy of the log's latest checkpoint and of the commits after it. So it makes no request
of its own, and the job's storage options, credentials and retries hold for the log as they do for the data.
"""

import json
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable

from typicality.errors import DamageError, InputError, listing
from typicality.tables.lakes.deletes import Deletes
from typicality.tables.lakes.delta_vectors import deletes_of
from typicality.tables.lakes.log import Commit, Entry, Log
from typicality.tables.lakes.projection import LoggedField, parts_of
from typicality.tables.lakes.urls import key_of
from typicality.tables.storage.place import Place, in_parallel

_COMMIT = re.compile(r"([0-9]{20})\.json")
_CHECKPOINT = re.compile(r"([0-9]{20})\.checkpoint(?:\.[0-9]{10}\.([0-9]{10})|(\.[-0-9a-f]{36}))?\.(?:parquet|json)")
#: Any other feature that a reader must know of could change which rows the files stand for.
_FEATURES = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck",
    "variantType",
}  # fmt: skip
_MOST_CHECKPOINTS = 5


class _Start(NamedTuple):
    """A checkpoint, or no files for the start of the log, and the commits from there on."""

    checkpoint: list[str]
    commits: list[str]


def read_log(root: Place) -> Log:
    """A writer that fails can leave a broken checkpoint. An earlier one, with more commits, gives the same table."""
    errors: list[Exception] = []
    for start in _starts(root / "_delta_log"):
        try:
            return _read_from(root, start)
        except (DamageError, FileNotFoundError) as error:
            errors.append(error)
    raise errors[0]


def _read_from(root: Place, start: _Start) -> Log:
    folder, checkpoint, commits = root / "_delta_log", start.checkpoint, start.commits
    with tempfile.TemporaryDirectory() as scratch:
        copy = Place.of(scratch) / "_delta_log"
        _copy(folder, copy, [*checkpoint, *commits])
        sidecars = [
            f"_sidecars/{unquote(action['sidecar']['path']).rpartition('/')[2]}"
            for name in checkpoint
            for action in _actions(copy / name, ["sidecar.path"])
            if action.get("sidecar")
        ]
        _copy(folder, copy, sidecars)
        try:
            table = DeltaTable(scratch)
            features = {name.removesuffix("-preview") for name in table.protocol().reader_features or ()}
            actions = pa.table(table.get_add_actions())
            schema, metadata = pa.schema(table.schema().to_arrow()), table.metadata()
            described = json.loads(table.schema().to_json())
        except Exception as error:  # The library raises plain exceptions too.
            raise _unreadable(root, str(error).replace(scratch, str(root))) from None
        if unknown := sorted(features - _FEATURES):
            raise InputError(f"the Delta table {root} needs {listing(unknown)}, which is not supported. Export it.")
        names = [*checkpoint, *sidecars, *sorted(commits)] if "deletionVectors" in features else []
        deletes = _deletes(root, [copy / name for name in names])
    mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    members = _members(list(schema), described, mode)
    live = {entry.key: entry for entry in _entries(root, actions, metadata.partition_columns, deletes)}
    history = partial(_history, root, table.version(), bool(metadata.partition_columns))
    return Log("Delta", root, str(metadata.id), table.version(), members, live, history)


def _unreadable(root: Place, cause: str) -> DamageError:
    return DamageError(f"the log of the Delta table {root} cannot be read ({' '.join(cause.split()).rstrip('.')}).")


def _starts(folder: Place) -> list[_Start]:
    """The latest few places from which the commits lead, without a gap, to the table's last version."""
    names, checkpoints = folder.children(), defaultdict(list)
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints[int(match[1]), int(match[2] or 1), match[3] or ""].append(match[0])
    commits = {int(name[:20]): name for name in names if _COMMIT.fullmatch(name)}
    if not commits and not checkpoints:
        raise _unreadable(folder.parent, "it holds no commit")
    lacking = max([*commits, *(version for version, _, _ in checkpoints)])
    while lacking in commits:
        lacking -= 1
    usable = [
        (version, parts)
        for (version, count, _), parts in sorted(checkpoints.items(), reverse=True)
        if len(parts) == count and version >= lacking
    ][:_MOST_CHECKPOINTS]
    if lacking < 0:
        usable.append((0, []))
    if not usable:
        raise _unreadable(folder.parent, f"version {lacking} is missing, and no whole checkpoint stands in for it")
    return [_Start(parts, [name for number, name in commits.items() if number >= first]) for first, parts in usable]


def _copy(source: Place, target: Place, names: Sequence[str]) -> None:
    def copy(name: str) -> None:
        (target / name).parent.make_folder()
        if source.is_local:
            os.stat((source / name).path)
            os.symlink((source / name).path, (target / name).path)
        else:
            (target / name).write((source / name).read(), durable=False)

    in_parallel(partial(copy, name) for name in names)


def _actions(file: Place, columns: list[str]) -> Iterator[dict[str, Any]]:
    """Of a checkpoint in Parquet, which must be local, only some columns are read."""
    try:
        if file.name.endswith(".json"):
            yield from (json.loads(line) for line in file.read().splitlines() if line.strip())
            return
        with pq.ParquetFile(file.path) as reader:
            for batch in reader.iter_batches(columns=columns):
                yield from batch.to_pylist()
    except (ValueError, OSError) as error:
        if isinstance(error, OSError) and (type(error) is not OSError or error.errno):  # Bad bytes have no number.
            raise
        raise DamageError(f"{file.name} in a Delta table's log is damaged ({error}). Restore it.") from None


def _deletes(root: Place, files: Sequence[Place]) -> dict[str, Deletes | None]:
    """Each data file's, as it was last added. The library would only load every vector, as a flag for each row."""
    latest = {}
    for file in files:
        for action in _actions(file, ["add.path", "add.deletionVector"]):
            if (add := action.get("add")) and add["path"]:
                latest[_key(root, add["path"])] = add.get("deletionVector")
    return {key: deletes_of(root, key, described) for key, described in latest.items()}


def _key(root: Place, path: str) -> str:
    return key_of(unquote(path), str(root))


def _members(fields: Sequence[pa.Field], described: Any, mode: str) -> tuple[LoggedField, ...]:
    """`described` is the log's own JSON for the type that has these fields."""
    if not fields:
        return ()
    parts = [{"type": described[key]} for key in ("elementType", "keyType", "valueType") if key in described]
    members = []
    for field, part in zip(fields, parts or described["fields"], strict=True):
        notes = part.get("metadata", {}) if mode != "none" else {}
        number = notes.get("delta.columnMapping.id") if mode == "id" else None
        stored = notes.get("delta.columnMapping.physicalName", field.name)
        inner = part["type"]
        if inner == "variant":
            inner = {"fields": [{"type": "binary"}] * field.type.num_fields}
        children = _members(parts_of(field.type), inner, mode)
        members.append(LoggedField(field.name, field.type, number, (stored,), children))
    return tuple(members)


def _entries(
    root: Place, actions: pa.Table, keys: Sequence[str], deletes: dict[str, Deletes | None]
) -> Iterator[Entry]:
    if not actions.num_rows:
        return
    partitions = actions["partition"].combine_chunks() if keys else None
    columns = (actions[name].to_pylist() for name in ("path", "size_bytes", "modification_time"))
    for k, (path, size, modified) in enumerate(zip(*columns, strict=True)):
        key = _key(root, path)
        values = {name: _unescaped(partitions.field(name)[k]) for name in keys} if partitions else {}
        yield Entry(key, size, values, None, modified / 1000, deletes=deletes.get(key))


def _unescaped(value: pa.Scalar) -> pa.Scalar:
    """The library writes each byte of a binary partition value as an escape, and gives the escapes back."""
    if value.type == pa.binary() and re.fullmatch(rb"(\\u00[0-9A-F]{2})+", value.as_py() or b""):
        return pa.scalar(value.as_py().decode("unicode_escape").encode("latin-1"))
    return value


def _history(root: Place, version: int, is_partitioned: bool) -> Iterator[Commit]:
    """The library's own history does not name the files of a commit."""

    def entry(action: dict[str, Any]) -> Entry:
        values = action.get("partitionValues") if is_partitioned else {}
        partition = None if values is None else frozenset(values.items())
        key = _key(root, action["path"])
        return Entry(key, partition=partition, deletes=deletes_of(root, key, action.get("deletionVector")))

    for number in range(version, -1, -1):
        try:
            actions = list(_actions(root / "_delta_log" / f"{number:020d}.json", []))
        except FileNotFoundError:
            return
        added, removed, notes = ([a[kind] for a in actions if a.get(kind)] for kind in ("add", "remove", "commitInfo"))
        operation = notes[0].get("operation") if notes else None
        name = f"version {number}" + (f" ({operation})" if operation else "")
        changes = any(action.get("dataChange", True) for action in [*added, *removed])
        kind: Any = "compaction" if not changes else "delete" if operation == "DELETE" else "rewrite"
        after, before = ({each.key: each for each in map(entry, side)} for side in (added, removed))
        # A file gets another vector by being removed and added again.
        staying = after.keys() & before.keys()
        masked = frozenset(key for key in staying if changes and after[key].deletes != before[key].deletes)
        new, old = ([each for key, each in side.items() if key not in staying] for side in (after, before))
        commit = Commit(name, number, kind, new, old, masked)
        yield commit._replace(masked=frozenset(), restored=True, reset=masked) if operation == "RESTORE" else commit
