"""Which of an Iceberg table's delete files apply to a data file, by the rules of the specification's "Scan Planning".

`pyiceberg` plans a scan only if the table has no equality delete, and leaves out where a vector lies in its file.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

from pyiceberg.avro.file import AvroFile
from pyiceberg.io import InputFile
from pyiceberg.manifest import (
    DATA_FILE_TYPE,
    MANIFEST_ENTRY_SCHEMAS,
    DataFile,
    DataFileContent,
    FileFormat,
    ManifestEntry,
    ManifestEntryStatus,
)

from typicality.tables.lakes.deletes import Deletes, PositionFile, Vector, positions_by_file
from typicality.tables.lakes.log import Entry
from typicality.tables.lakes.urls import key_of, place_of
from typicality.tables.storage.place import Place

_FORMAT_VERSION = 3
_FIELDS = {field.name: k for k, field in enumerate(DATA_FILE_TYPE[_FORMAT_VERSION].fields)}
#: The id of the column `file_path` in a position delete file.
_PATH_ID = 2147483546
_REWRITE = "Have the table's engine rewrite it, as with INSERT OVERWRITE t SELECT * FROM t"


class DeleteFile(NamedTuple):
    """An entry of a manifest of deletes."""

    status: ManifestEntryStatus
    snapshot: int  # the one that gave it that status
    sequence: int
    partition: Hashable  # None if it is an equality delete for every partition
    target: str | None  # the key of the one data file that it is for, if the manifest says
    source: Vector | PositionFile | None  # None if it cannot be applied
    is_by_equality: bool

    def masked_keys(self) -> Iterable[str]:
        """The data files that it is known to delete from."""
        if self.target:
            return [self.target]
        return positions_by_file(self.source).keys() if isinstance(self.source, PositionFile) else ()


def partition_of(spec_id: int, file: DataFile) -> Hashable:
    values = (file.partition[k] for k in range(len(file.partition)))
    return spec_id, *("NaN" if value != value else value for value in values)


def read_delete_files(manifest: Any, contents: InputFile, metadata: Any, root: Place) -> Iterator[DeleteFile]:
    spec_id, location = manifest.partition_spec_id, metadata.location
    types: Any = {-1: ManifestEntry, 2: DataFile}
    enums: Any = {0: ManifestEntryStatus, 101: FileFormat, 134: DataFileContent}
    with AvroFile[ManifestEntry](contents, MANIFEST_ENTRY_SCHEMAS[_FORMAT_VERSION], types, enums) as records:
        for record in records:
            file = record.data_file
            is_by_equality = file.content == DataFileContent.EQUALITY_DELETES
            is_global = is_by_equality and metadata.specs()[spec_id].is_unpartitioned()
            target = None if is_by_equality else _target(file, location)
            yield DeleteFile(
                record.status,
                manifest.added_snapshot_id if record.snapshot_id is None else record.snapshot_id,
                manifest.sequence_number if record.sequence_number is None else record.sequence_number,
                None if is_global else partition_of(spec_id, file),
                target,
                None if is_by_equality else _source(file, root, location, has_target=target is not None),
                is_by_equality,
            )


def _target(file: DataFile, location: str) -> str | None:
    path = file[_FIELDS["referenced_data_file"]]
    lowest, highest = ((bounds or {}).get(_PATH_ID) for bounds in (file.lower_bounds, file.upper_bounds))
    if not path and lowest and lowest == highest:
        path = lowest.decode()
    return key_of(path, location) if path else None


def _source(file: DataFile, root: Place, location: str, *, has_target: bool) -> Vector | PositionFile | None:
    place = place_of(root, key_of(file.file_path, location))
    if file.file_format == FileFormat.PARQUET:
        return PositionFile(place, file.file_size_in_bytes, location, file.record_count if has_target else None)
    if file.file_format != FileFormat.PUFFIN:
        return None
    offset, length = file[_FIELDS["content_offset"]], file[_FIELDS["content_size_in_bytes"]]
    if offset is None or length is None or not has_target:
        raise ValueError(f"a manifest does not say where in {place.name} a deletion vector is, or which file it is for")
    return Vector(place, offset, length, file.record_count)


class DeleteIndex:
    """The delete files of one snapshot."""

    def __init__(self, files: Iterable[DeleteFile]) -> None:
        self._by_target: dict[str, list[DeleteFile]] = defaultdict(list)
        self._by_partition: dict[Hashable, list[DeleteFile]] = defaultdict(list)
        self._latest_equality: dict[Hashable, int] = defaultdict(int)
        for file in files:
            if file.is_by_equality:
                self._latest_equality[file.partition] = max(self._latest_equality[file.partition], file.sequence)
            elif file.target:
                self._by_target[file.target].append(file)
            else:
                self._by_partition[file.partition].append(file)

    def applied_to(self, entry: Entry, sequence: int) -> Entry:
        """A data file's entry with its deletes. `sequence` is its data sequence number."""
        if any(sequence < self._latest_equality.get(scope, 0) for scope in (None, entry.partition)):
            return entry._replace(obstacle=f"has an equality delete file, which is not supported. {_REWRITE}")
        near = [*self._by_target.get(entry.key, ()), *self._by_partition.get(entry.partition, ())]
        applying = [file for file in near if sequence <= file.sequence]
        # A vector holds every earlier delete from its file.
        applying = [file for file in applying if isinstance(file.source, Vector)] or applying
        sources = tuple(file.source for file in applying if file.source)
        if len(sources) < len(applying):
            return entry._replace(obstacle=f"has a delete file that is not Parquet, which is not supported. {_REWRITE}")
        return entry._replace(deletes=Deletes(entry.key, sources)) if sources else entry
