"""Tables whose rows are deleted without rewriting their files.

`Recorded` plays back what an engine wrote. Neither library writes such deletes, so the other classes make them by hand,
as the formats' specifications spell them, for the histories and sizes that no recording has.
"""

import json
import shutil
import tarfile
import uuid
import zlib
from unittest import mock
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent, ManifestWriterV2
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.update.snapshot import _FastAppendFiles
from pyiceberg.typedef import Record
from pyroaring import BitMap64

from tests.conftest import ROOT
from tests.making import write
from tests.tables.lakes.writers import Delta, Iceberg

RECORDINGS = ["delta-vectors", "iceberg-vectors", "iceberg-positions"]


class Recorded:
    """One of the tables of `jobs/lake_fixtures.py`, after any of its statements."""

    def __init__(self, folder, name):
        self.path, self._whole = folder / "table", folder / "_recording"
        with tarfile.open(ROOT / f"tests/fixtures/lakes/{name}.tar.xz") as archive:
            for member in filter(tarfile.TarInfo.isfile, archive):
                (self._whole / member.name).parent.mkdir(parents=True, exist_ok=True)
                (self._whole / member.name).write_bytes(archive.extractfile(member).read())
        self.steps = json.loads((self._whole / "steps.json").read_text())

    def until(self, last):
        """Returns the values of `n` that the engine then read."""
        for name, step in self.steps.items():
            for file in step["files"]:
                if not (target := self.path.parent / file).exists():
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(self._whole / file, target)
            if name == last:
                return step["live"]
        raise KeyError(last)


def positions_of(path, numbers):
    return np.flatnonzero(np.isin(pq.ParquetFile(path).read(["n"])["n"], list(numbers))).tolist()


def vector_bytes(positions):
    return (1681511377).to_bytes(4, "little") + BitMap64(positions).serialize()


class MaskedDelta(Delta):
    def __init__(self, folder, first, by=(), **options):
        super().__init__(folder, first, by, configuration={"delta.enableDeletionVectors": "true"}, **options)
        self._deleted, self._deleted_in = set(), {}

    def adds(self):
        live = {}
        for commit in sorted(self.path.glob("_delta_log/*.json")):
            for action in sorted(map(json.loads, commit.read_text().splitlines()), key=lambda each: "add" in each):
                if "remove" in action:
                    live.pop(action["remove"]["path"])
                elif "add" in action:
                    live[action["add"]["path"]] = action["add"]
        return list(live.values())

    def vector(self, positions):
        data, file = vector_bytes(positions), self.path / f"deletion_vector_{uuid.uuid4()}.bin"
        file.write_bytes(b"\x01" + len(data).to_bytes(4) + data + zlib.crc32(data).to_bytes(4))
        where = {"storageType": "p", "pathOrInlineDv": f"file://{quote(str(file))}", "offset": 1}
        return where | {"sizeInBytes": len(data), "cardinality": len(positions)}

    def set_vectors(self, vectors, operation="DELETE"):
        """`vectors` is by the files' paths."""
        actions = [{"commitInfo": {"operation": operation}}]
        for add in (add for add in self.adds() if add["path"] in vectors):
            removal = {"path": add["path"], "dataChange": True, "deletionVector": add.get("deletionVector")}
            actions += [{"remove": removal}, {"add": add | {"deletionVector": vectors[add["path"]]}}]
        self.commit(*actions)

    def mask(self, numbers):
        self._deleted = {*self._deleted, *numbers}
        paths = [add["path"] for add in self.adds() if positions_of(self.path / add["path"], numbers)]
        self.set_vectors({path: self.vector(positions_of(self.path / path, self._deleted)) for path in paths})

    def state(self):
        self._deleted_in[self.table.version()] = self._deleted
        return self.table.version()

    def go_back(self, state):
        self.table.restore(state)
        self._deleted = self._deleted_in[state]


class _DeleteManifest(ManifestWriterV2):
    def content(self):
        return ManifestContent.DELETES

    @property
    def _meta(self):
        return super()._meta | {"content": "deletes"}


class MaskedIceberg(Iceberg):
    def data_file(self, rows, partition, content=DataFileContent.DATA, file_format=FileFormat.PARQUET, **more):
        if content == DataFileContent.DATA:
            rows = rows.cast(pa.schema(map(self.table.schema().as_arrow().field, rows.schema.names)))
        path = write(self.data / f"{uuid.uuid4()}-{content.name.lower()}.parquet", rows)
        sizes = {"record_count": rows.num_rows, "file_size_in_bytes": path.stat().st_size}
        file = DataFile.from_args(
            content=content, file_path=str(path), file_format=file_format, partition=Record(*partition), **sizes, **more
        )
        file.spec_id = self.table.spec().spec_id
        return file

    def add_delete_file(self, rows, partition=(), file_format=FileFormat.PARQUET):
        if "pos" in rows.schema.names:
            file = self.data_file(rows, partition, DataFileContent.POSITION_DELETES, file_format)
        else:
            ids = [self.table.schema().find_field(name).field_id for name in rows.schema.names]
            file = self.data_file(rows, partition, DataFileContent.EQUALITY_DELETES, equality_ids=ids)
        with (
            mock.patch("pyiceberg.manifest.ManifestWriterV2", _DeleteManifest),
            self.table.transaction() as transaction,
            _FastAppendFiles(Operation.APPEND, transaction, self.table.io, uuid.uuid4()) as change,
        ):
            change.append_data_file(file)

    def mask(self, numbers):
        """One delete file for each partition."""
        by_partition = {}
        for file in sorted((task.file for task in self.table.scan().plan_files()), key=lambda file: file.file_path):
            values = tuple(file.partition[k] for k in range(len(file.partition)))
            for position in positions_of(file.file_path.removeprefix("file://"), numbers):
                by_partition.setdefault(values, []).append({"file_path": file.file_path, "pos": position})
        for values, deletes in by_partition.items():
            self.add_delete_file(pa.Table.from_pylist(deletes), values)

    def state(self):
        return self.table.current_snapshot().snapshot_id

    def go_back(self, state):
        self.table.manage_snapshots().rollback_to_snapshot(state).commit()
