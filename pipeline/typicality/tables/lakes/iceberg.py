"""An Iceberg table's metadata, through `pyiceberg`.

The library reads through the job's own file system. So the job's storage options, credentials and retries hold for
the metadata as they do for the data, and a table that was copied elsewhere is read from the copy.
"""

import gzip
import io
import re
import uuid
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import pyarrow as pa
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import FileFormat, ManifestEntryStatus, read_manifest_list
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import ListType, MapType, StructType

from typicality.errors import InputError, RunError, listing
from typicality.tables.lakes.iceberg_deletes import DeleteFile, DeleteIndex, partition_of, read_delete_files
from typicality.tables.lakes.log import Commit, Entry, Log
from typicality.tables.lakes.projection import LoggedField
from typicality.tables.lakes.roots import ICEBERG_METADATA, NUMBERED_METADATA
from typicality.tables.lakes.urls import key_of, place_of
from typicality.tables.storage.place import Place, in_parallel
from typicality.tables.storage.stamps import modified_time

#: A table without a catalog commits by giving a file of this name the next version's name, such as `v3`.
_UNCOMMITTED = re.compile(r"[-0-9a-f]{36}\..*")


class _File(InputFile):
    def __init__(self, place: Place) -> None:
        super().__init__(str(place))
        self._place = place

    def __len__(self) -> int:
        return (self._place.info() or {}).get("size", 0)

    def exists(self) -> bool:
        return self._place.exists()

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self._place.read())


class _Files(FileIO):
    def __init__(self, root: Place, location: str) -> None:
        super().__init__()
        self.root, self.location = root, location

    def new_input(self, location: str) -> InputFile:
        return _File(place_of(self.root, key_of(location, self.location)))

    def new_output(self, location: Any) -> NoReturn:
        raise NotImplementedError

    def delete(self, location: Any) -> NoReturn:
        raise NotImplementedError


def read_log(root: Place, named: Place | None) -> Log:
    """`named` is the metadata file to use, if the input is one."""
    with _parsing(root):
        metadata = _parsed(named) if named else _current(root)
    return log_of(root, metadata)


def log_of(root: Place, metadata: Any) -> Log:
    with _parsing(root):
        files, mapping = _Files(root, metadata.location), metadata.name_mapping()
        members = _members(metadata.schema().fields, mapping.root if mapping else [])
        live = {entry.key: entry for entry in _live(metadata, files, members)}
    # The library makes up an id for a table of format 1 that has none.
    number = str(metadata.table_uuid) if "table_uuid" in metadata.model_fields_set else metadata.location
    version = _version(metadata.current_snapshot())
    return Log("Iceberg", root, number, version, members, live, partial(_history, metadata, files, members))


@contextmanager
def _parsing(root: Place) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:  # Bad bytes raise whatever the library's decoder runs into.
        if isinstance(error, OSError) and not isinstance(error, gzip.BadGzipFile):
            raise
        refuse_variant(error, f"the Iceberg table {root}")
        # A failed validation gives a count, then the first field and what is wrong with it, then pages of detail.
        cause = ": ".join(line.partition(" [")[0].strip() for line in str(error).splitlines()[:3]) or repr(error)
        raise InputError(f"the metadata of the Iceberg table {root} cannot be read ({cause}).") from None


def refuse_variant(error: Exception, table: str) -> None:
    """The library fails on any schema with that type, even one that the table no longer has."""
    if "Unsupported field type: 'variant'" in str(error):
        raise InputError(
            f"{table} has or had a column of the type variant, which is not supported. "
            "Export the other columns as Parquet."
        ) from None


def _parsed(file: Place) -> Any:
    data = file.read()
    return TableMetadataUtil.parse_raw((gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).decode())


def _current(root: Place) -> Any:
    """Only a catalog knows for sure. Without one, the highest version is current unless something speaks against it."""
    folder = root / "metadata"
    entries = folder.entries()
    versions = {name: int(match[1] or match[2]) for name in entries if (match := NUMBERED_METADATA.fullmatch(name))}
    others = sorted(name for name in entries if ICEBERG_METADATA.fullmatch(name) and name not in versions)
    if not versions:
        _require_one(root, others)
        return _parsed(folder / others[0])
    top = max(versions.values())
    rivals = sorted(name for name, version in versions.items() if version == top)
    metadata = _parsed(folder / rivals[0])
    if rivals[0].startswith("v"):
        others = [name for name in others if not _UNCOMMITTED.fullmatch(name)]
    # A table that is dropped and made again starts from zero, beside the old one's files.
    newest = max(versions, key=lambda name: (modified_time(entries[name]) or 0, versions[name]))
    if newest not in rivals:
        others.append(newest)
    rivals += [name for name in others if _parsed(folder / name).last_updated_ms > metadata.last_updated_ms]
    _require_one(root, rivals)
    return metadata


def _require_one(root: Place, rivals: Sequence[str]) -> None:
    if len(rivals) > 1:
        raise InputError(
            f"the Iceberg table {root} has several metadata files that may be current: {listing(rivals)}. "
            "Give the one that its catalog names as the input."
        )


def _members(fields: Sequence[Any], mapped: Sequence[Any]) -> tuple[LoggedField, ...]:
    by_id, members = {each.field_id: each for each in mapped}, []
    for field in fields:
        kind, known = field.field_type, by_id.get(field.field_id)
        parts: Sequence[Any] = kind.fields if isinstance(kind, StructType) else ()
        if isinstance(kind, ListType | MapType):
            parts = [kind.element_field] if isinstance(kind, ListType) else [kind.key_field, kind.value_field]
        shape: Any = schema_to_pyarrow(kind)
        default = None if field.initial_default is None else _scalar(field.initial_default, shape)
        children = _members(parts, getattr(known, "fields", []))
        members.append(
            LoggedField(field.name, shape, field.field_id, tuple(getattr(known, "names", ())), children, default)
        )
    return tuple(members)


def _scalar(value: Any, kind: pa.DataType) -> pa.Scalar:
    return pa.scalar(value.bytes if isinstance(value, uuid.UUID) else value, getattr(kind, "storage_type", kind))


def _manifests(files: _Files, snapshot: Any) -> list[Any]:
    return list(read_manifest_list(files.new_input(snapshot.manifest_list))) if snapshot else []


def _version(snapshot: Any) -> int:
    """Format 1 has no sequence numbers, and no delete files either."""
    return (snapshot.sequence_number or 0) if snapshot else 0


def _delete_files(metadata: Any, files: _Files, manifests: Sequence[Any]) -> list[DeleteFile]:
    """Of the manifests that list deletes, every entry, whatever its status."""
    found: dict[str, list[DeleteFile]] = {manifest.manifest_path: [] for manifest in manifests if manifest.content}

    def fetch(manifest: Any) -> None:
        path = manifest.manifest_path
        found[path] += read_delete_files(manifest, files.new_input(path), metadata, files.root)

    in_parallel(partial(fetch, manifest) for manifest in manifests if manifest.content)
    return [file for listed in found.values() for file in listed]


def _live_deletes(metadata: Any, files: _Files, manifests: Sequence[Any]) -> DeleteIndex:
    listed = _delete_files(metadata, files, manifests)
    return DeleteIndex(file for file in listed if file.status != ManifestEntryStatus.DELETED)


def _live(metadata: Any, files: _Files, members: Sequence[LoggedField]) -> list[Entry]:
    manifests, describe = _manifests(files, metadata.current_snapshot()), _Describer(metadata, files, members)
    deletes, entries = _live_deletes(metadata, files, manifests), list[Entry]()

    def fetch(manifest: Any) -> None:
        for record in manifest.fetch_manifest_entry(files):
            entries.append(deletes.applied_to(describe(record.data_file), record.sequence_number or 0))

    in_parallel(partial(fetch, manifest) for manifest in manifests if not manifest.content)
    return entries


class _Describer:
    """Makes entries. Of the partition fields, only those that are a column's own value count as partition values."""

    def __init__(self, metadata: Any, files: _Files, members: Sequence[LoggedField]) -> None:
        by_id, self._location = {member.id: member for member in members}, files.location
        self._keys = {
            spec.spec_id: {
                k: by_id[field.source_id]
                for k, field in enumerate(spec.fields)
                if isinstance(field.transform, IdentityTransform) and field.source_id in by_id
            }
            for spec in metadata.partition_specs
        }

    def __call__(self, file: Any) -> Entry:
        values = {m.name: _scalar(file.partition[k], m.type) for k, m in self._keys[file.spec_id].items()}
        obstacle = ""
        if file.file_format != FileFormat.PARQUET:
            obstacle = f"is {file.file_format.name}, which is not supported. Rewrite the table as Parquet"
        key = key_of(file.file_path, self._location)
        return Entry(key, file.file_size_in_bytes, values, partition_of(file.spec_id, file), None, obstacle)


def _history(metadata: Any, files: _Files, members: Sequence[LoggedField]) -> Iterator[Commit]:
    """`pyiceberg` overwrites by a delete and an append in one transaction, so those are given as one commit."""
    snapshots, describe = {each.snapshot_id: each for each in metadata.snapshots}, _Describer(metadata, files, members)
    saved = sorted(each.timestamp_ms for each in metadata.metadata_log)
    snapshot = metadata.current_snapshot()
    append: Commit | None = None
    targets, restored = _rolled_back_to(metadata), False
    while snapshot:
        restored |= snapshot.snapshot_id in targets
        parent = snapshots.get(snapshot.parent_snapshot_id)
        with _parsing(files.root):
            commit = _commit(metadata, snapshot, parent, files, describe)
        if append:
            name = f"snapshot {snapshot.snapshot_id} (overwrite)"
            added = [*commit.added, *append.added]
            commit = Commit(name, append.version, "rewrite", added, commit.removed, commit.masked)
        # No metadata file was saved between the snapshots of one transaction.
        after = bisect_left(saved, parent.timestamp_ms) if parent else 0
        is_joined = after > 0 and (after == len(saved) or saved[after] >= snapshot.timestamp_ms)
        only_adds = commit.added and not commit.removed and not commit.masked
        append = commit if is_joined and only_adds and _operation(parent) != "replace" else None
        if not append:
            yield commit._replace(restored=restored)
        snapshot = parent


def _rolled_back_to(metadata: Any) -> set[int]:
    """The snapshots that became current after a later one had been."""
    order = {each.snapshot_id: (each.sequence_number or 0, each.timestamp_ms) for each in metadata.snapshots}
    seen, targets, latest = set[int](), set[int](), (0, 0)
    for number in (entry.snapshot_id for entry in metadata.snapshot_log):
        if number in seen or order.get(number, latest) < latest:
            targets.add(number)
        seen.add(number)
        latest = max(latest, order.get(number, latest))
    return targets


def _operation(snapshot: Any) -> str:
    return snapshot.summary.operation.value if snapshot.summary else "overwrite"


def _commit(metadata: Any, snapshot: Any, parent: Any, files: _Files, describe: _Describer) -> Commit:
    manifests, operation = _manifests(files, snapshot), _operation(snapshot)
    own = [manifest for manifest in manifests if manifest.added_snapshot_id == snapshot.snapshot_id]
    added, removed = list[Entry](), list[tuple[Entry, int]]()
    for manifest in (manifest for manifest in own if not manifest.content):
        for record in manifest.fetch_manifest_entry(files, discard_deleted=False):
            if record.status == ManifestEntryStatus.DELETED:
                removed.append((describe(record.data_file), record.sequence_number or 0))
            elif record.status == ManifestEntryStatus.ADDED:
                added.append(describe(record.data_file))
    earlier = _deletes_before(metadata, snapshot, parent, files) if removed else DeleteIndex(())
    # A compaction may write delete files too, but they delete the same rows as before.
    written = _delete_files(metadata, files, own) if operation != "replace" else []
    masked = {key for file in written if file.status == ManifestEntryStatus.ADDED for key in file.masked_keys()}
    return Commit(
        f"snapshot {snapshot.snapshot_id} ({operation})",
        _version(snapshot),
        "compaction" if operation == "replace" else "rewrite",
        added,
        [earlier.applied_to(entry, sequence) for entry, sequence in removed],
        frozenset(masked - {entry.key for entry in added}),
    )


def _deletes_before(metadata: Any, snapshot: Any, parent: Any, files: _Files) -> DeleteIndex:
    if parent:
        return _live_deletes(metadata, files, _manifests(files, parent))

    def was_live(file: DeleteFile) -> bool:
        if file.snapshot == snapshot.snapshot_id:
            return file.status != ManifestEntryStatus.ADDED
        return file.status != ManifestEntryStatus.DELETED

    # The parent has expired, but a snapshot still lists the files that it has itself removed.
    return DeleteIndex(filter(was_live, _delete_files(metadata, files, _manifests(files, snapshot))))
