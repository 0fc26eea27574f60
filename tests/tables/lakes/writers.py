"""Tables made by `deltalake` and `pyiceberg`, behind the same few verbs."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import _dataframe_to_data_files
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.update.snapshot import _OverwriteFiles

from tests.making import ABC, cloud, table_of

X = cloud(1000)
FIT = {"features": ABC, "degree": 2}


def rows(start, stop):
    """Some rows of X, numbered, in two partitions."""
    n = np.arange(start, stop)
    return table_of(X[start:stop], n=n, day=pa.array(n % 2, pa.int32()))


def numbers(out):
    return sorted(pq.read_table(out)["n"].to_pylist())


class Delta:
    def __init__(self, folder, first, by=(), **options):
        self.path = self.data = folder / "table"
        write_deltalake(self.path, first, partition_by=list(by) or None, **options)

    @property
    def table(self):
        return DeltaTable(self.path)

    def append(self, more):
        write_deltalake(self.path, more, mode="append", schema_mode="merge")

    def overwrite(self, new):
        write_deltalake(self.path, new, mode="overwrite")

    def delete(self, condition):
        self.table.delete(condition)

    def upsert(self, new):
        merger = self.table.merge(new, "s.n = t.n", source_alias="s", target_alias="t")
        merger.when_matched_update_all().when_not_matched_insert_all().execute()

    def compact(self):
        assert self.table.optimize.compact()["numFilesRemoved"]

    def live(self):
        return set(self.table.file_uris())

    def expire(self):
        self.table.create_checkpoint()
        for commit in sorted(self.path.glob("_delta_log/*.json"))[:-1]:
            commit.unlink()

    def commit(self, *actions):
        """For what only other writers do, as the Delta protocol spells it."""
        (self.path / f"_delta_log/{self.table.version() + 1:020d}.json").write_text("\n".join(map(json.dumps, actions)))

    def first_action(self, kind):
        lines = (self.path / f"_delta_log/{0:020d}.json").read_text().splitlines()
        return next(action[kind] for action in map(json.loads, lines) if kind in action)


class _Replace(_OverwriteFiles):
    """`pyiceberg` cannot compact, so its overwrite is labelled as other engines label a compaction."""

    def _summary(self, *args, **kwargs):
        summary = super()._summary(*args, **kwargs)
        self._operation = Operation.REPLACE
        return type(summary)(Operation.REPLACE, **summary.additional_properties)


class Iceberg:
    def __init__(self, folder, first, by=(), location=None, **properties):
        folder.mkdir(exist_ok=True)
        self.path, self.data = folder / "table", folder / "table/data"
        self.catalog = SqlCatalog("test", uri=f"sqlite:///{folder}/_catalog", **properties)
        self.catalog.create_namespace("n")
        self.table = self.catalog.create_table("n.t", first.schema, location=location or f"file://{self.path}")
        for name in by:
            self.table.update_spec().add_identity(name).commit()
        self.append(first)

    def append(self, more):
        if set(more.schema.names) - set(self.table.schema().column_names):
            self.table.update_schema().union_by_name(more.schema).commit()
        self.table.append(more)

    def overwrite(self, new):
        self.table.overwrite(new)

    def delete(self, condition):
        self.table.delete(condition)

    def upsert(self, new):
        self.table.upsert(new, ["n"])

    def compact(self):
        self.replace_files(self.table.scan().to_arrow().combine_chunks())

    def replace_files(self, same_rows):
        table = self.table
        manifests = [each for each in table.current_snapshot().manifests(table.io) if not each.content]
        with table.transaction() as transaction, _Replace(Operation.OVERWRITE, transaction, table.io) as change:
            for entry in (entry for manifest in manifests for entry in manifest.fetch_manifest_entry(table.io)):
                change.delete_data_file(entry.data_file)
            for file in _dataframe_to_data_files(table.metadata, same_rows, table.io):
                change.append_data_file(file)

    def live(self):
        return {task.file.file_path.removeprefix("file://") for task in self.table.scan().plan_files()}

    def expire(self):
        old = [each.snapshot_id for each in self.table.snapshots() if each != self.table.current_snapshot()]
        self.table.maintenance.expire_snapshots().by_ids(old).commit()


def dead_files(lake):
    live = lake.live()
    return [file for file in lake.data.rglob("*.parquet") if str(file) not in live and "_delta_log" not in file.parts]
