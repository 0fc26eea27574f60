"""Where a job's faults go: a Parquet folder or a CSV file, on its own or inside the output folder."""

import csv
import io
import uuid
from codecs import BOM_UTF8
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import IO

from typicality.commands.destination import OWN_FAULTS, Destination
from typicality.commands.nightly.withdrawing import withdraw
from typicality.engine.faults.finishing import FaultSink
from typicality.engine.job import Job
from typicality.errors import InputError
from typicality.records import InputRecord, Manifest
from typicality.tables.discover import would_read
from typicality.tables.faults.faults_file import CSV_HEADER, SCHEMA, csv_lines, unguarded
from typicality.tables.output import Output, staged
from typicality.tables.storage.locks import lock
from typicality.tables.storage.place import Place
from typicality.tables.table import Table
from typicality.version import __version__

_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".tsv", ".txt", ".json", ".jsonl", ".html", ".gz", ".zip")


def faults_output(job: Job, destination: Destination | None) -> "FaultsOutput | None":
    """The place that the call names, or else that of a scan with an output folder."""
    if job.settings.checking.faults:
        return FaultsOutput(job, job.place(job.settings.checking.faults), destination)
    if destination and job.settings.command == "scan":
        return FaultsOutput(job, destination.place / OWN_FAULTS, destination)
    return None


class FaultsOutput:
    """Checked and locked before the work. Inside the output folder, it is committed with that folder."""

    def __init__(self, job: Job, place: Place, destination: Destination | None) -> None:
        self.place = place = place.resolved()
        self._job, self._destination, self._appends = job, destination, job.settings.command == "update"
        self._as_csv = place.name.lower().endswith(".csv")
        self._is_inside = bool(destination and destination.place.holds(place))
        if place.name.lower().endswith(_OTHER_FORMATS):
            raise InputError(
                f"the faults cannot be written as {place.name}. Name a folder, or a file that ends in .csv."
            )
        self._refuse_overlaps()
        self._folder: Output | None = None
        if self._as_csv and not self._is_inside:
            self._confirm_lock = job.resources.enter_context(lock(place.parent / f".{place.name}.lock", place))
            self._staging = place.parent / f".{place.name}_typicality_staging"
            job.resources.callback(self._staging.remove_tree)
        elif not self._is_inside:
            if (place.info() or {"type": "directory"})["type"] != "directory":
                raise InputError(f"{place} is a file. --faults names a folder, or a file that ends in .csv.")
            self._folder = job.resources.enter_context(Output(place).locked())
            job.resources.callback(self._folder.tidy)
        self._refuse_what_is_there()

    def _refuse_overlaps(self) -> None:
        place, paths, destination = self.place, self._job.settings.paths, self._destination
        for source in self._job.input_places():
            if would_read(source, place) or place.holds(source.resolved()):
                raise InputError(f"the faults {place} overlap the input {source}. Write them somewhere else.")
        for flag, other in (("--out", paths.out), ("--model", paths.model)):
            if other and place.holds(self._job.place(other).resolved()):
                raise InputError(f"--faults {place} would replace {flag} {other}. Write the faults somewhere else.")
        if destination and self._is_inside and (place.parent != destination.place or place.name[0] not in "_."):
            raise InputError(f"readers would take {place} for part of the output. Start its name with _, or move it.")

    def _refuse_what_is_there(self) -> None:
        manifest, info = self._folder.manifest if self._folder else None, self.place.info()
        is_csv = self._as_csv and info is not None
        if (is_csv and not self._has_our_header()) or (manifest and not manifest.get("holds_faults")):
            raise InputError(f"{self.place} is not a table of faults, so it is left alone. Choose another --faults.")
        is_resumed = self._destination and self._destination.was_cut_short
        may_replace = self._appends or self._is_inside or is_resumed or self._job.settings.replacing.overwrite
        if (is_csv or manifest) and not may_replace:
            raise InputError(f"the faults {self.place} already exist. Add --overwrite to replace them.")

    def _has_our_header(self) -> bool:
        """Its owner may have saved it from a spreadsheet, with another delimiter."""
        info = self.place.info() or {}
        if info["type"] == "directory":
            return False
        with self.place.open(info["size"]) as file:
            start = file.read(len(CSV_HEADER) + 20).removeprefix(BOM_UTF8)
        return not start or (start.startswith(CSV_HEADER) if self._appends else SCHEMA.names[0].encode() in start)

    def begin(self, table: Table) -> FaultSink:
        """After the output folder has begun."""
        manifest, tag = self._earlier, uuid.uuid4().hex[:8]
        # Inside the output, a part must not be found by a search for `**/*.parquet`. Dask knows this suffix too.
        pattern = f"part-{manifest.get('batches', 0):06d}-{{:06d}}-{tag}.parquet"
        if self._destination and self._is_inside:
            sink = self._destination.sink
            workspace, pattern = sink.workspace, f"{self.place.name}/part-{sink.batch:06d}-{{:06d}}-{sink.tag}.parq"
            (workspace / self.place.name).make_folder()
        elif self._folder:
            workspace = self._folder.workspace(tag)
        else:
            (workspace := self._staging).remove_tree()
            workspace.make_folder()
        held = {(entry["path"], entry["digest"]) for entry in manifest.get("inputs", [])}
        skipped = frozenset(str(shard) for shard in table.shards if (shard.file.identity, shard.digest) in held)
        self._sink = FaultSink(workspace, pattern, self._as_csv, skipped)
        return self._sink

    @property
    def _earlier(self) -> Manifest:
        return (self._folder.manifest or {}) if self._folder and self._appends else {}

    def commit(self, table: Table, parts: Sequence[str]) -> list[str]:
        """Returns the staged files that the output folder must publish. A rerun adds no fault twice."""
        if self._folder:
            earlier, new = self._earlier, [shard for shard in table.shards if str(shard) not in self._sink.skipped]
            inputs = [InputRecord(path=shard.file.identity, rows=shard.rows, digest=shard.digest) for shard in new]
            record = Manifest(version=__version__, holds_faults=True, batches=earlier.get("batches", 0) + 1)
            record["inputs"] = [*earlier.get("inputs", []), *inputs]
            self._folder.publish(self._sink.workspace, record, parts, [], set(earlier.get("files", [])))
            return []
        if not self._as_csv:
            return list(parts)
        replaced = {str(shard) for shard in table.shards}
        if self._is_inside:
            self._join(parts, replaced, staged(self._sink.workspace, self.place.name))
            return [self.place.name]
        self._confirm_lock()
        self._join(parts, replaced, self.place)
        return []

    def withdraw(self, paths: Collection[str]) -> None:
        """Take out the faults of some shards. Parts inside the output folder go with that folder's rows."""
        if self._folder:
            withdraw(self._job, self._folder, paths)
        elif self._as_csv and self.place.exists():
            self._join([], paths, self.place)

    def _join(self, parts: Sequence[str], replaced: Collection[str], target: Place) -> None:
        files = [staged(self._sink.workspace, name) for name in parts]
        earlier = [self.place] if self._appends and self.place.exists() else []
        with target.writing() as scratch, open(scratch, "wb") as file:
            # Excel takes a file for UTF-8 only if it has this mark, which other readers may stumble over.
            is_plain = all(piece.isascii() for place in [*earlier, *files] for piece in _pieces(place))
            file.write(CSV_HEADER if is_plain else BOM_UTF8 + CSV_HEADER)
            if earlier:
                _copy_rows(self.place, file, but_for=replaced)
            file.writelines(piece for place in files for piece in _pieces(place))


def _pieces(place: Place) -> Iterator[bytes]:
    if size := (place.info() or {})["size"]:
        with place.open(size) as file:
            yield from iter(partial(file.read, 2**22), b"")


def _copy_rows(place: Place, file: IO[bytes], but_for: Collection[str]) -> None:
    csv.field_size_limit(2**31 - 1)
    with place.open((place.info() or {})["size"]) as source:
        rows = csv.reader(io.TextIOWrapper(source, "utf-8-sig", newline=""))
        next(rows, None)
        for row in rows:
            if row and unguarded(row[0]) not in but_for:
                file.write(csv_lines([row]))
