"""`scan`: `run` with the local method, robust by default, with reasons and faults. It then shows what it found."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from typicality.commands.destination import OWN_REPORT, Destination
from typicality.commands.report import page_of
from typicality.commands.result import Result
from typicality.commands.run import run, run_without_output
from typicality.engine.job import Job
from typicality.errors import InputError
from typicality.settings import Paths


def scan_options(options: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    if given.get("method", "local") != "local" or "degree" in given:
        raise InputError("scan always uses the method local. For another method or a degree, use run.")
    return {"robust": True, **given, "method": "local", "explain": True}


def scan(job: Job) -> Result:
    def add_report(destination: Destination) -> None:
        reader = replace(job, settings=replace(job.settings, paths=Paths((str(job.settings.paths.out),))))
        reader.runner = job.runner
        destination.add_file(OWN_REPORT, page_of(reader, None)[0].encode())

    return run(job, add_report) if job.settings.paths.out else run_without_output(job)
