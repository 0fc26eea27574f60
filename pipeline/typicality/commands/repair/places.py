"""Where a repair finds its faults, and where it writes: checked and locked before the work, committed after it."""

import hashlib
import json
from collections.abc import Sequence
from typing import cast

from typicality.commands.destination import OWN_FAULTS, already_exists, refuse_overlap
from typicality.commands.repair.result import RepairResult
from typicality.engine.job import Job
from typicality.engine.repair.rewrite import CHANGES, SET_ASIDE
from typicality.errors import InputError
from typicality.progress import log
from typicality.records import Manifest
from typicality.settings import Replacing, Running, options_of
from typicality.tables.discover import discover
from typicality.tables.found import Found
from typicality.tables.output import Output
from typicality.tables.storage.place import Place
from typicality.tables.table import Table
from typicality.version import __version__


def fault_files(job: Job) -> tuple[Place, list[Found]]:
    """The output folder of a scan stands for the faults in it."""
    if not (url := job.settings.checking.faults):
        raise InputError("repair needs --faults, which names the file or folder that scan --faults wrote.")
    if not job.place(url).exists():
        raise InputError(f"the faults {job.place(url)} do not exist. Write them with scan --faults.")
    if job.place(url).info()["type"] == "directory" and (job.place(url) / OWN_FAULTS).exists():  # type: ignore[index]
        url = f"{url.rstrip('/')}/{OWN_FAULTS}"
    return job.place(url), discover([url], job.settings.running.storage)


class RepairOutput:
    """An output folder that this job holds the lock of."""

    def __init__(self, job: Job, files: list[Found], faults: Place) -> None:
        assert job.settings.paths.out
        self._job, output = job, Output(job.place(job.settings.paths.out))
        self.place = output.place
        refuse_overlap(job, files, self.place)
        if self.place.holds(faults.resolved()) or faults.resolved().holds(self.place):
            raise InputError(f"the output {self.place} overlaps the faults {faults}. Write it somewhere else.")
        self._output = job.resources.enter_context(output.locked())
        if self._output.manifest and self._output.manifest.get("command") != "repair":
            raise InputError(f"{self.place} holds scores or faults, so it is left alone. Choose another --out.")

    def begin(self, table: Table, faults: Sequence[Found]) -> Place:
        """Returns the workspace of this exact call, with whatever an earlier attempt left in it."""
        job, neutral = self._job, {*options_of(Running, Replacing), "faults"}
        settings = {name: value for name, value in job.settings.recorded().items() if name not in neutral}
        shards = [(s.file.identity, s.digest, s.file.stamp, s.deletes and s.deletes.digest()) for s in table.shards]
        call = json.dumps([__version__, "repair", settings, shards, list(map(_digest, faults))], sort_keys=True)
        self._plan = plan = hashlib.sha256(call.encode()).hexdigest()[:16]
        manifest, resumed = self._output.manifest, plan in self._output.unfinished()
        ours = resumed and manifest is not None and manifest.get("plan") == plan  # killed while tidying up
        if manifest and not (ours or job.settings.replacing.overwrite):
            raise already_exists(self.place)
        if resumed:
            log.info("an earlier attempt at this run was cut short; its finished work is reused")
        self._workspace = self._output.workspace(plan)
        for folder in (CHANGES, SET_ASIDE):
            (self._workspace / folder).make_folder()
        return self._workspace

    def commit(self, result: RepairResult, files: Sequence[str]) -> None:
        record = cast(Manifest, {**vars(result), "plan": self._plan})
        parts, extras = [name for name in files if "/" not in name], [name for name in files if "/" in name]
        self._output.publish(self._workspace, record, parts, extras, set())
        self._output.tidy()


def _digest(file: Found) -> str:
    """An edit may change neither the size nor the ends of the file."""
    digest = hashlib.sha256()
    with file.place.open(file.size) as source:
        while piece := source.read(2**22):
            digest.update(piece)
    return digest.hexdigest()
