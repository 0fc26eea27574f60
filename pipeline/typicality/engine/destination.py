"""Where a job's model and scores go: checked and locked before the work, committed after it."""

import base64
import hashlib
import json
from collections import Counter
from dataclasses import asdict
from typing import Any

import pyarrow as pa

from typicality.engine.job import Job
from typicality.engine.model import Model
from typicality.engine.modelfile import is_model_file, load_model, save_model
from typicality.engine.result import Result
from typicality.engine.score import Sink, added_fields, output_schema
from typicality.engine.table import Table
from typicality.engine.verdicts import Tally
from typicality.errors import InputError, listing
from typicality.progress import log
from typicality.settings import Alerting, Replacing, Running, options_of
from typicality.tables.discover import Found, would_read
from typicality.tables.locks import lock
from typicality.tables.output import Output, read_manifest, staged
from typicality.tables.schema import match_name
from typicality.tables.storage import Place
from typicality.version import __version__

OWN_MODEL = "_model.typicality"


def _exists(place: Place) -> InputError:
    return InputError(f"the output {place} already exists. Add --overwrite to replace it.")


def refuse_existing(job: Job, out: Place) -> None:
    """Say so before reading any footer. `Destination.begin` has the last word, under the lock."""
    output = Output(out)
    if not job.settings.replacing.overwrite and read_manifest(output.place) and not output.unfinished():
        raise _exists(output.place)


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

    def require_free(self, job: Job) -> None:
        if self.taken and not job.settings.replacing.overwrite:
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
        for source in map(job.place, job.settings.paths.input):
            if would_read(source, self.place) or self.place.holds(source.resolved()):
                raise InputError(f"the output {self.place} overlaps the input {source}. Write it somewhere else.")
        if inside := next((file for file in files if file.identity.startswith(f"{self.place}/")), None):
            raise InputError(f"the output {self.place} holds the input {inside.place}. Write it somewhere else.")
        #: The model's name if it lives in the folder, and so is committed with it.
        self.model_name = model.name if model and self.place.holds(model.resolved()) else None
        if model and self.model_name and (model.resolved().parent != self.place or model.name[0] not in "_."):
            raise InputError(f"readers would take {model} for part of the output. Start its name with _, or move it.")
        self._output = job.resources.enter_context(output.locked())
        self._earlier: dict[str, Any] = (self._output.manifest or {}) if self._append else {}

    def written_shards(self) -> set[str]:
        """The shards whose rows the output already holds."""
        return {entry["path"] for entry in self._earlier.get("inputs", [])}

    def begin(self, table: Table, fingerprint: str | None) -> bool:
        """Open the workspace of this exact call. Returns whether an earlier attempt had begun it."""
        job, neutral = self._job, options_of(Running, Replacing, Alerting)
        settings = {name: value for name, value in job.settings.recorded().items() if name not in neutral}
        shards = [(shard.file.identity, shard.digest, shard.file.stamp) for shard in table.shards]
        batch = self._earlier.get("batches", 0)
        call = json.dumps([__version__, job.settings.command, settings, shards, fingerprint, batch], sort_keys=True)
        plan = hashlib.sha256(call.encode()).hexdigest()[:16]
        resumed = plan in self._output.unfinished()
        manifest = self._output.manifest
        ours = resumed and manifest is not None and manifest.get("plan") == plan  # killed while tidying up
        if manifest and not (self._append or ours or job.settings.replacing.overwrite):
            raise _exists(self.place)
        if resumed:
            log.info("an earlier attempt at this run was cut short; its finished work is reused")
        schema = self._schema(table)
        self.sink = Sink(self._output.workspace(plan), schema, batch, plan[:8])
        return resumed

    def _schema(self, table: Table) -> pa.Schema:
        writing = self._job.settings.writing
        schema = output_schema(table, writing)
        if not self._earlier:
            return schema
        stored = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(self._earlier["schema"])))
        if (added := [member.name for member in added_fields(writing)]) != self._earlier["added"]:
            raise InputError(
                f"{self.place} has the columns {listing(self._earlier['added'])}, and this call would write "
                f"{listing(added)}. Use the same output options as before, or a new --out."
            )
        if new := [name for name in schema.names if not match_name(name, stored.names)]:
            self._job.warn(f"{self.place} keeps the columns it began with, so {listing(new)} is not written.")
        return stored

    def checkpoint(self) -> Model | None:
        """The model that an earlier attempt fitted."""
        place = self.sink.workspace / "fitted"
        return load_model(place) if place.exists() else None

    def save_checkpoint(self, model: Model) -> None:
        save_model(model, self.sink.workspace / "fitted")

    def commit(self, result: Result, table: Table, parts: list[str], model: Model | None, tally: Tally) -> None:
        """Publish the staged parts, and the model if it lives in the folder."""
        extras = []
        if model and self.model_name:
            save_model(model, staged(self.sink.workspace, self.model_name))
            extras = [self.model_name]
        inputs = [{"path": s.file.identity, "rows": s.rows, "digest": s.digest} for s in table.shards]
        totals = Counter(rows_read=tally.rows, rows_scored=tally.scored.total(), rows_flagged=tally.flagged.total())
        totals.update(self._earlier.get("totals", {}))
        record = asdict(result) | {
            "plan": self.sink.workspace.name,
            "batches": self.sink.batch + 1,
            "totals": totals,
            "added": [member.name for member in added_fields(self._job.settings.writing)],
            "schema": base64.b64encode(self.sink.schema.serialize()).decode(),
            "inputs": [*self._earlier.get("inputs", []), *inputs],
        }
        self._output.publish(self.sink.workspace, record, parts, extras, append=self._append)

    def tidy(self) -> None:
        self._output.tidy()
