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
from pyiceberg.manifest import DataFileContent, FileFormat, ManifestEntryStatus, read_manifest_list
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import ListType, MapType, StructType

from typicality.errors import InputError, RunError, listing
from typicality.tables.lakes.log import Commit, Entry, Log, key_of, place_of
from typicality.tables.lakes.projection import LoggedField
from typicality.tables.lakes.roots import ICEBERG_METADATA, NUMBERED_METADATA
from typicality.tables.private_names import relying_on
from typicality.tables.storage.place import Place, in_parallel
from typicality.tables.storage.stamps import modified_time

#: A table without a catalog commits by giving a file of this name the next version's name, such as `v3`.
_UNCOMMITTED = re.compile(r"[-0-9a-f]{36}\..*")
_DELETES = "has {}, which is not supported. Apply the deletes with the rewrite_data_files procedure"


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
        files, mapping = _Files(root, metadata.location), metadata.name_mapping()
        members = _members(metadata.schema().fields, mapping.root if mapping else [])
        live = {entry.key: entry for entry in _live(metadata, files, members)}
    # The library makes up an id for a table of format 1 that has none.
    number = str(metadata.table_uuid) if "table_uuid" in metadata.model_fields_set else metadata.location
    return Log("Iceberg", root, number, members, live, partial(_history, metadata, files, members))


@contextmanager
def _parsing(root: Place) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:  # Bad bytes raise whatever the library's decoder runs into.
        if isinstance(error, OSError) and not isinstance(error, gzip.BadGzipFile):
            raise
        # A failed validation gives a count, then the first field and what is wrong with it, then pages of detail.
        cause = ": ".join(line.partition(" [")[0].strip() for line in str(error).splitlines()[:3]) or repr(error)
        raise InputError(f"the metadata of the Iceberg table {root} cannot be read ({cause}).") from None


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


def _live(metadata: Any, files: _Files, members: Sequence[LoggedField]) -> Iterator[Entry]:
    data: list[tuple[Entry, Any]] = []
    deletes: list[Any] = []
    manifests, describe = _manifests(files, metadata.current_snapshot()), _Describer(metadata, files, members)
    has_deletes = any(manifest.content for manifest in manifests)

    def fetch(manifest: Any) -> None:
        for record in manifest.fetch_manifest_entry(files):
            if record.data_file.content != DataFileContent.DATA:
                deletes.append(record)
            else:  # A record holds statistics for every column, so it is kept only if deletes may apply to it.
                data.append((describe(record.data_file), record if has_deletes else None))

    in_parallel(partial(fetch, manifest) for manifest in manifests)
    positions, equalities = list[Any](), dict[Any, int]()
    for record in deletes:
        file = record.data_file
        if file.content == DataFileContent.POSITION_DELETES:
            positions.append(record)
        else:
            scope = None if metadata.specs()[file.spec_id].is_unpartitioned() else _partition(file)
            equalities[scope] = max(equalities.get(scope, 0), record.sequence_number or 0)
    applying = _position_deletes(positions, [record for _, record in data])
    for (entry, record), found in zip(data, applying, strict=True):
        if record is not None:
            sequence = record.sequence_number or 0
            if found:
                is_vector = any(each.file_format == FileFormat.PUFFIN for each in found)
                what = "a deletion vector" if is_vector else "a position delete file"
                entry = entry._replace(obstacle=_DELETES.format(what))
            elif sequence < max(equalities.get(None, 0), equalities.get(entry.partition, 0)):
                entry = entry._replace(obstacle=_DELETES.format("an equality delete file"))
        yield entry


def _position_deletes(deletes: Sequence[Any], records: Sequence[Any]) -> list[Any]:
    """For each record of a data file, the delete files that apply to it."""
    if not deletes:
        return [()] * len(records)
    # The public `plan_files` refuses a whole table that has any equality delete.
    with relying_on("pyiceberg", "table.delete_file_index", known_in="0.12.0"):
        from pyiceberg.table.delete_file_index import DeleteFileIndex

        index = DeleteFileIndex()
        for delete in deletes:
            index.add_delete_file(delete, delete.data_file.partition)
        return [
            index.for_data_file(each.sequence_number or 0, each.data_file, each.data_file.partition) for each in records
        ]


def _partition(file: Any) -> tuple[Any, ...]:
    return file.spec_id, *(file.partition[k] for k in range(len(file.partition)))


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
        return Entry(key, file.file_size_in_bytes, values, _partition(file), None, obstacle)


def _history(metadata: Any, files: _Files, members: Sequence[LoggedField]) -> Iterator[Commit]:
    """`pyiceberg` overwrites by a delete and an append in one transaction, so those are given as one commit."""
    snapshots, describe = {each.snapshot_id: each for each in metadata.snapshots}, _Describer(metadata, files, members)
    saved = sorted(each.timestamp_ms for each in metadata.metadata_log)
    snapshot, appended = metadata.current_snapshot(), list[Entry]()
    targets, restored = _rolled_back_to(metadata), False
    while snapshot:
        restored |= snapshot.snapshot_id in targets
        parent = snapshots.get(snapshot.parent_snapshot_id)
        with _parsing(files.root):
            commit = _commit(snapshot, parent, files, describe)
        if appended:
            name = f"snapshot {snapshot.snapshot_id} (overwrite)"
            commit = Commit(name, "rewrite", [*commit.added, *appended], commit.removed)
        # No metadata file was saved between the snapshots of one transaction.
        after = bisect_left(saved, parent.timestamp_ms) if parent else 0
        is_joined = after > 0 and (after == len(saved) or saved[after] >= snapshot.timestamp_ms)
        appended = commit.added if is_joined and not commit.removed and _operation(parent) != "replace" else []
        if not appended:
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


def _commit(snapshot: Any, parent: Any, files: _Files, describe: _Describer) -> Commit:
    added, removed, manifests = list[Entry](), list[Entry](), _manifests(files, snapshot)
    had_deletes = any(manifest.content for manifest in manifests) or bool(
        parent and parent.summary and int(parent.summary["total-delete-files"] or 0)
    )
    for manifest in manifests:
        if manifest.added_snapshot_id == snapshot.snapshot_id and not manifest.content:
            for record in manifest.fetch_manifest_entry(files, discard_deleted=False):
                if record.status == ManifestEntryStatus.DELETED:
                    entry = describe(record.data_file)
                    removed.append(entry._replace(obstacle=_DELETES.format("delete files")) if had_deletes else entry)
                elif record.status == ManifestEntryStatus.ADDED:
                    added.append(describe(record.data_file))
    operation = _operation(snapshot)
    name = f"snapshot {snapshot.snapshot_id} ({operation})"
    return Commit(name, "compaction" if operation == "replace" else "rewrite", added, removed)
