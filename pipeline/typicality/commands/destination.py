"""Where a job's model and scores go: checked and locked before the work, committed after it."""

import hashlib
import json
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, cast

import pyarrow as pa

from typicality.commands.append import plan_columns, rewrite_parts, stored_schema
from typicality.commands.nightly.withdrawing import withdraw
from typicality.commands.result import Result
from typicality.detection.method import Method
from typicality.engine.counts import Counts
from typicality.engine.findings.malformed_rows import text_column_among
from typicality.engine.findings.recording import found_by, found_by_every_run, joined
from typicality.engine.job import Job
from typicality.engine.output_columns import NOTE
from typicality.engine.score_pass import Sink
from typicality.errors import InputError
from typicality.model.file import is_model_file, load_model, save_model
from typicality.model.model import Model
from typicality.progress import log
from typicality.records import FoundRecord, InputRecord, Manifest, RunRecord, Totals
from typicality.settings import Alerting, Replacing, Running, options_of
from typicality.tables.digest import shortened
from typicality.tables.discover import MANIFEST, would_read
from typicality.tables.found import Found
from typicality.tables.output import Output, read_manifest, staged
from typicality.tables.shards import Shard
from typicality.tables.storage.locks import lock
from typicality.tables.storage.place import Place
from typicality.tables.table import Table
from typicality.version import __version__

OWN_MODEL, OWN_REPORT, OWN_FAULTS = "_model.typicality", "_report.html", "_faults"


class Scored(NamedTuple):
    """What a scoring pass has made."""

    counts: Counts
    parts: list[str]  # of the output, which are staged
    extras: list[str]  # the staged files of faults that the output folder must publish too
    fields: RunRecord  # what the result says of the faults


def already_exists(place: Place) -> InputError:
    return InputError(f"the output {place} already exists. Add --overwrite to replace it.")


def _input_record(shard: Shard) -> InputRecord:
    record = InputRecord(path=shard.file.identity, rows=shard.rows, digest=shard.digest)
    if shard.deleted_rows:
        record["deleted_rows"] = shard.deleted_rows
    return record


def refuse_existing(job: Job, out: Place) -> None:
    """Say so before reading any footer. `Destination.begin` has the last word, under the lock."""
    output = Output(out)
    if not job.settings.replacing.overwrite and read_manifest(output.place) and not output.unfinished():
        raise already_exists(output.place)


def refuse_overlap(job: Job, files: list[Found], out: Place) -> None:
    for source in job.input_places():
        if would_read(source, out) or out.holds(source.resolved()):
            raise InputError(f"the output {out} overlaps the input {source}. Write it somewhere else.")
    if inside := next((file for file in files if file.identity.startswith(f"{out}/")), None):
        raise InputError(f"the output {out} holds the input {inside.place}. Write it somewhere else.")


class ModelSlot:
    """A model path that this job holds the lock of."""

    def __init__(self, job: Job, place: Place) -> None:
        self.place = place = place.resolved()
        info = place.info()
        if info and (info["type"] == "directory" or (info["size"] and not is_model_file(place, info["size"]))):
            raise InputError(
                f"{place} exists and is not a typicality model, so it is left alone. Choose another --model."
            )
        self._confirm_lock = job.resources.enter_context(lock(place.parent / f".{place.name}.lock", place))
        place.parent.sweep(place.name)
        self.taken = bool((place.info() or {}).get("size"))

    def require_free(self, job: Job, own: Model | None = None) -> None:
        """`own` is the fit of an attempt that was killed, and may have saved that very model here."""
        if not self.taken or job.settings.replacing.overwrite:
            return
        stored = own and load_model(self.place)
        if not (own and stored and (stored.definition, stored.shards) == (own.definition, own.shards)):
            raise InputError(f"the model {self.place} already exists. Add --overwrite to replace it.")

    def save(self, model: Model) -> None:
        self._confirm_lock()
        save_model(model, self.place)


class Destination:
    """An output folder that this job holds the lock of."""

    def __init__(self, job: Job, files: list[Found], model: Place | None) -> None:
        assert job.settings.paths.out
        self._job, self._append = job, job.settings.command == "update"
        output = Output(job.place(job.settings.paths.out))
        self.place = output.place
        refuse_overlap(job, files, self.place)
        #: The model's name if it lives in the folder, and so is committed with it.
        self.model_name = model.name if model and self.place.holds(model.resolved()) else None
        if model and self.model_name and (model.resolved().parent != self.place or model.name[0] not in "_."):
            raise InputError(f"readers would take {model} for part of the output. Start its name with _, or move it.")
        if self.model_name == MANIFEST:
            raise InputError(f"{model} is the output's own record. Choose another --model.")
        self._listed = {file.identity for file in files}
        self._output = job.resources.enter_context(output.locked())
        self._earlier: Manifest = (self._output.manifest or {}) if self._append else {}
        if (self._output.manifest or {}).get("holds_faults"):
            raise InputError(f"{self.place} is a table of faults, so it is left alone. Choose another --out.")
        if (self._output.manifest or {}).get("command") == "repair":
            raise InputError(f"{self.place} is a repaired table, so it is left alone. Choose another --out.")
        self.was_cut_short = bool(self._output.unfinished())

    @property
    def written(self) -> list[str]:
        """The shards whose rows the output holds."""
        return [entry["path"] for entry in self._earlier.get("inputs", [])]

    @property
    def schema(self) -> pa.Schema | None:
        """Of the rows that the output holds."""
        return stored_schema(self._earlier) if self._earlier else None

    def withdraw(self, paths: Collection[str], scored: int | None) -> None:
        """Take the rows of some shards out, in a commit of its own."""
        withdraw(self._job, self._output, paths, scored)
        self._earlier = self._output.manifest or {}

    def unwritten(self, table: Table, absorbed: Collection[str]) -> list[Shard]:
        """The shards whose rows the output does not hold yet, under their own path or one they had before.

        The output can be ahead of the model only in shards whose digests are not among those `absorbed`.
        """
        inputs = self._earlier.get("inputs", [])
        written = {entry["path"]: entry["digest"] for entry in inputs}
        # Shards that differ may share the short digest of release 0.1.0, so those are compared by number.
        ahead = Counter(shortened(entry["digest"]) for entry in inputs) - Counter(map(shortened, absorbed))
        absorbed = {*absorbed, *map(shortened, absorbed)}
        listed = self._listed | {shard.file.identity for shard in table.shards}
        elsewhere = Counter(d for path, d in written.items() if path not in listed and d not in absorbed)
        fresh, rows = [], {entry["path"]: entry["rows"] for entry in inputs}
        for shard in table.shards:
            digests = [shard.digest, shortened(shard.digest)] if shard.tail_tells else [shard.digest]
            earlier = written.get(shard.file.identity, "")
            if earlier in digests or (earlier == shortened(shard.digest) and ahead[earlier]):
                if shard.file.logged and (had := rows[shard.file.identity]) != shard.rows:
                    self._job.warn(
                        f"{self.place} holds the {had:,} rows that {shard} had when an update was cut short, and the "
                        f"model takes the {shard.rows:,} that it has now."
                    )
                continue
            if digest := next((each for each in digests if elsewhere[each]), None):
                elsewhere[digest] -= 1
                continue
            if shard.file.identity in written:
                self._job.warn(f"{self.place} also holds the rows that {shard} had before it was replaced.")
            fresh.append(shard)
        return fresh

    def begin(self, table: Table, method: Method, fingerprint: str | None) -> None:
        """Open the workspace of this exact call, with whatever an earlier attempt left in it."""
        job, neutral = self._job, options_of(Running, Replacing, Alerting)
        settings = {name: value for name, value in job.settings.recorded().items() if name not in neutral}
        shards = [(s.file.identity, s.digest, s.file.stamp, s.deletes and s.deletes.digest()) for s in table.shards]
        batch = self._earlier.get("batches", 0)
        call = json.dumps([__version__, job.settings.command, settings, shards, fingerprint, batch], sort_keys=True)
        plan = hashlib.sha256(call.encode()).hexdigest()[:16]
        resumed = plan in self._output.unfinished()
        manifest = self._output.manifest
        ours = resumed and manifest is not None and manifest.get("plan") == plan  # killed while tidying up
        if manifest and not (self._append or ours or job.settings.replacing.overwrite):
            raise already_exists(self.place)
        if resumed:
            log.info("an earlier attempt at this run was cut short; its finished work is reused")
        schema, passage, outdates, self._columns = plan_columns(job, table, method, self.place, self._earlier)
        kept = len(schema) - len(self._columns["added"])
        self.sink = Sink(self._output.workspace(plan), schema, kept, batch, plan[:8], passage.recipe, passage.int96)
        self._rewritten = None
        if outdates:
            self._rewritten = rewrite_parts(job, self.place, self._earlier, self.sink)

    def checkpoint(self) -> Model | None:
        """The model that an earlier attempt fitted."""
        place = self.sink.workspace / "fitted"
        return load_model(place, self._job.spread) if place.exists() else None

    def save_checkpoint(self, model: Model) -> None:
        save_model(model, self.sink.workspace / "fitted")

    def commit(self, result: Result, table: Table, scored: Scored, model: Model | None) -> None:
        """Publish the staged files, and the model if it lives in the folder."""
        counts, parts, extras, _ = scored
        if model and self.model_name:
            save_model(model, staged(self.sink.workspace, self.model_name))
            extras = [*extras, self.model_name]
        inputs = list(map(_input_record, table.shards))
        record: Manifest = {
            **cast(Manifest, vars(result)),
            "plan": self.sink.workspace.name,
            "batches": self.sink.batch + 1,
            "totals": self._totals(counts),
            "last_cautions": self._last_cautions(result),
            **self._columns,
            "inputs": [*self._earlier.get("inputs", []), *inputs],
        }
        if before := self._found_before():
            record["all_findings"] = joined(before, found_by(record))
        staying = [
            *(name for name in self._earlier.get("extras", []) if name != OWN_REPORT),
            *(self._earlier.get("files", []) if self._rewritten is None else []),
        ]
        self._output.publish(self.sink.workspace, record, [*(self._rewritten or []), *parts], extras, set(staying))

    def _totals(self, counts: Counts) -> Totals:
        before = self._earlier.get("totals", Totals(rows_read=0, rows_scored=0, rows_flagged=0))
        totals = Totals(
            rows_read=before["rows_read"] + counts.rows,
            rows_scored=before["rows_scored"] + counts.rows_scored,
            rows_flagged=before["rows_flagged"] + counts.rows_flagged,
        )
        if malformed := before.get("rows_malformed", 0) + counts.malformed:
            totals["rows_malformed"] = malformed
        return totals

    def _found_before(self) -> FoundRecord | None:
        """What the earlier runs found, if a report will need it."""
        added = self._columns["added"]
        if self._earlier and NOTE in added:
            return found_by_every_run(self._earlier)
        if self._earlier and text_column_among(added):  # The output does not say which line a malformed row was on.
            return found_by_every_run(self._earlier) or found_by(self._earlier)
        return None

    def _last_cautions(self, result: Result) -> list[str]:
        """Those of the latest run that had any, for as long as the output holds its rows."""
        dated = [f"On {result.finished[:10]}, {text}" for text in result.cautions]
        return dated or self._earlier.get("last_cautions", [])

    def add_file(self, name: str, data: bytes) -> None:
        """Put a file of the product's own beside the committed parts. The next run that replaces them deletes it."""
        self._output.add_extra(name, data)

    def tidy(self) -> None:
        self._output.tidy()
