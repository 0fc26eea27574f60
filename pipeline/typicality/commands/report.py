"""`report`: find the scores and their model, read them, and write the page."""

from typicality.commands.steps import required
from typicality.engine.job import Job
from typicality.errors import InputError
from typicality.model.file import load_model
from typicality.model.model import Model
from typicality.records import ReportRecord, Totals
from typicality.reporting.evaluate import Scores, evaluate
from typicality.reporting.findings import findings_of
from typicality.reporting.page import render
from typicality.reporting.subject import Subject
from typicality.reporting.survey import survey
from typicality.tables.discover import MANIFEST
from typicality.tables.storage.place import Place


def write_report(job: Job, label: str | None, *, overwrite: bool) -> ReportRecord:
    out, folder = required(job, "out").resolved(), job.place(job.settings.paths.input[0]).resolved()
    _check_target(out, folder, overwrite)
    page, totals = page_of(job, label)
    out.parent.make_folder()
    out.write(page.encode())
    return {"out": str(out), "rows_scored": totals["rows_scored"], "rows_flagged": totals["rows_flagged"]}


def page_of(job: Job, label: str | None) -> tuple[str, Totals]:
    """The page about the job's input, and the counts over all the runs that wrote it."""
    folder = job.place(job.settings.paths.input[0]).resolved()
    scores = Scores.open(job)
    if not scores.record or {shard.file.place.name for shard in scores.table.shards} != set(scores.record["files"]):
        raise InputError(
            f"{folder} is not the whole output of a run, as listed in its {MANIFEST}. "
            "Give the folder that run, score or update wrote."
        )
    label = None if label is None else scores.label_column(label)
    subject = Subject(scores, _model(job, scores), label)
    evaluation = evaluate(job, scores, label, None) if label and not scores.only_outliers else None
    findings = findings_of(job, subject) if subject.model.roles else None
    return render(subject, survey(job, subject), evaluation, findings), subject.totals


def _check_target(out: Place, folder: Place, overwrite: bool) -> None:
    info = out.info()
    if not out.name.lower().endswith((".html", ".htm")) or (info and info["type"] == "directory"):
        raise InputError(f"--out must name a file ending in .html, and {out} does not.")
    if folder.holds(out) and not (out.name.startswith("_") and out.parent.path == folder.path):
        raise InputError(f"readers would take {out} for part of the scores. Start its name with _, or move it.")
    if info and not overwrite:
        raise InputError(f"the page {out} already exists. Add --overwrite to replace it.")


def _model(job: Job, scores: Scores) -> Model:
    record = scores.record
    place = job.place(job.settings.paths.model or record["model"] or "")
    if not job.settings.paths.model:
        if place.name in record["extras"]:  # The folder may have been moved since.
            place = scores.table.shards[0].file.place.parent / place.name
        if not place.exists():
            raise InputError(f"the model that these scores came from is no longer at {place}. Give it with --model.")
    model = load_model(place)
    variables = model.definition.variables
    transform = dict(zip(variables.features, variables.transforms, strict=True))
    # An update may since have changed which of its columns a model uses.
    same = record["transform"].items() <= transform.items() if model.roles else record["transform"] == transform
    if not same or (variables.by, bool(model.roles)) != (record["by"], bool(record.get("columns"))):
        raise InputError(
            f"{place} did not make these scores: its features, transform or grouping differ. Check --model."
        )
    return model
