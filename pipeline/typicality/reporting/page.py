"""Gather what the page says, and fill the template with it."""

import shlex
from typing import NamedTuple

import jinja2
from markupsafe import Markup

from typicality.engine.findings.malformed_rows import text_column_among
from typicality.engine.output_columns import REASON, ROW, SHARD
from typicality.errors import listing
from typicality.progress import printable, redact
from typicality.records import Evaluation, FoundRecord, Manifest, Measures
from typicality.reporting import faults, figures, text
from typicality.reporting.batches import batch_section
from typicality.reporting.levelsets import level_sets
from typicality.reporting.reasons import Culprit, Reasons
from typicality.reporting.subject import Subject
from typicality.reporting.survey import Leader, Survey, shown_columns
from typicality.reporting.wording import finding_lines, leading_rules, method_text, what_was_checked
from typicality.settings import flag_of
from typicality.version import __version__

_LISTED_GROUPS = 2000
_LISTED_INPUTS = 5


class _LeaderLine(NamedTuple):
    """One of the highest-scoring rows, for a method that does not explain cells."""

    leader: Leader
    shard: str
    number: int
    group: str
    why: list[Culprit]


class _GroupLine(NamedTuple):
    """None stands for what neither the output nor its record can say."""

    name: str
    fitted: int
    scored: int | None
    flagged: int | None
    threshold: float | None
    highest: float | None
    reason: str | None
    measures: Measures | None


def render(subject: Subject, survey: Survey, evaluation: Evaluation | None, found: FoundRecord | None) -> str:
    """`found` holds the findings and suspect rows, if the method explains cells."""
    reasons, record, updates = Reasons(subject, survey), subject.record, figures.updates(subject)
    features = [name if kind == "none" else f"log({name})" for name, kind in record["transform"].items()]
    cautions = _cautions(subject)
    context = {
        "subject": subject,
        "record": record,
        "totals": subject.totals,
        "survey": survey,
        "version": __version__,
        "name": subject.scores.table.shards[0].file.place.parent.name,
        "command": _command(record),
        "features": listing(features, 300),
        "method": method_text(record),
        "rule": _rule(subject),
        "warnings": [
            each for each in dict.fromkeys([*record["warnings"], *subject.model.warnings]) if each not in cautions
        ],
        "cautions": cautions,
        "notes": _notes(subject),
        "sampled": len(reasons.flagged),
        "culprits": [(name, count / len(reasons.named)) for name, count in reasons.culprits().most_common(3)],
        "causes": reasons.causes(),
        "columns": shown_columns(subject),
        "checked": what_was_checked(record) if record.get("fault_count") is not None else None,
        "fault_entries": faults.entries(subject),
        "fault_map": faults.fault_map(subject),
        "rules": leading_rules(record.get("rules", [])),
        "findings": finding_lines(found["findings"]) if found else [],
        "suspects": found["suspects"] if found else [],
        "leaders": [] if found else _leaders(subject, survey, reasons),
        "level_sets": level_sets(subject, reasons),
        "distribution": figures.distribution(subject, survey),
        "thresholds": figures.other_thresholds(subject, survey),
        "groups": _groups(subject, survey, reasons, evaluation),
        "listed_groups": _LISTED_GROUPS,
        "evaluation": evaluation,
        "curves": figures.evaluation_charts(evaluation, survey) if evaluation else [],
        "batches": batch_section(subject.model.watch.history) if subject.model.watch.is_checked else None,
        "updates": updates,
        "drift": figures.drift_charts(subject, updates),
    }
    return _environment().get_template("page.html").render(context)


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("typicality.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        # Escaping stops markup. This shows control characters, which could hide or reorder text.
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": text.number,
        "percent": text.percent,
        "counted": text.counted,
        "short": text.shortened,
        "whole": "{:,}".format,
    }
    return environment


def _command(record: Manifest) -> str:
    settings = dict(record["settings"])
    inputs = settings.pop("input", [])
    words = ["typicality", record["command"], *map(shlex.quote, inputs[:_LISTED_INPUTS])]
    if len(inputs) > _LISTED_INPUTS:
        words.append("…")
    for name, value in settings.items():
        if name == "robust" and record["command"] == "scan":
            words += [] if value else ["--no-robust"]
        elif name == "keep_bad_lines" and record["command"] == "scan" and not value:
            words.append("--no-keep-bad-lines")
        elif name == "dismiss" or (name in ("method", "explain") and record["command"] == "scan"):
            continue
        elif name == "roles":
            words += ["--roles", shlex.quote(",".join(map("=".join, value.items())))]
        elif not isinstance(value, dict) and value is not False:  # A table of transforms has no flag.
            shown = ",".join(value) if isinstance(value, list) else str(value)
            words += [flag_of(name)] if value is True else [flag_of(name), shlex.quote(shown)]
    return redact(" ".join(words))


def _rule(subject: Subject) -> str:
    rule, top = subject.record["rule"], subject.record["settings"].get("top")
    if alarm := rule.get("false_alarm"):
        return f"A row is flagged if its p-value is at most {alarm:g}."
    if top:
        return f"The {top:,} highest scores{' of each update' if subject.record['batches'] > 1 else ''} are flagged."
    level = text.rounded(subject.line, "about ") if subject.line and not subject.relative else "its group’s threshold"
    if share := rule.get("contamination"):
        level += f", which was set to flag {text.percent(share)} of the training rows"
    elif rule.get("threshold") == "mean":
        level += ", the mean score" if subject.model.roles else ", the level s(d)"
    row = "The next update flags a row" if subject.record["command"] == "update" else "A row is flagged"
    return f"{row} if its score is above {level}."


def _cautions(subject: Subject) -> list[str]:
    """The last run's or, if the counts over all the runs are still far off, those of an earlier one."""
    record, totals = subject.record, subject.totals
    share = record["rule"].get("contamination") or record["rule"].get("false_alarm") or 1
    is_off = (
        totals["rows_scored"] < 0.95 * totals["rows_read"] or totals["rows_flagged"] > 3 * share * totals["rows_scored"]
    )
    return record.get("cautions") or (record.get("last_cautions", []) if is_off else [])


def _notes(subject: Subject) -> list[str]:
    """What this page cannot show, or shows with a caveat."""
    record, notes = subject.record, []
    if (malformed := subject.totals.get("rows_malformed")) and not subject.model.roles:
        notes.append(
            f"The input has {text.counted(malformed, 'malformed row')}, which this method cannot score."
            + ("" if subject.scores.only_outliers else f" See the column {text_column_among(record['added'])}.")
        )
    if subject.scores.only_outliers:
        notes.append(
            "Only flagged rows were written (--only-outliers), so the other rows’ scores are not shown"
            + (", and the scores cannot be evaluated against the labels." if subject.label else ".")
        )
    if not subject.has_features and subject.model.roles:
        if not subject.findings:
            notes.append("The output lacks some features (--keep), so findings are shown only for runs with --explain.")
    elif not subject.has_features:
        absent = listing((name for name, kind in subject.kinds.items() if not kind), 5)
        effect = (
            "the summary of reasons and the pictures come from the model’s own sample of the rows"
            if record["command"] == "run"
            else "the pictures show only the training rows"
        )
        remedy = "" if REASON in record["added"] else " For each row’s reason, keep those columns or add --explain."
        notes.append(f"The output lacks {absent} (--keep), so {effect}.{remedy}")
    if record["command"] == "update" and subject.model.history:
        notes.append(
            "Each update scored its rows with the model and thresholds of its time. "
            f"The thresholds{'' if subject.findings else ', reasons and pictures'} here are those of the latest model."
        )
    if (rows := subject.model.rows) != record["rows_fitted"] and not subject.findings:
        notes.append(
            f"The model has changed since these scores were written: it holds {rows:,} rows, and then held "
            f"{record['rows_fitted']:,}. Reasons and pictures come from the model as it is now."
        )
    return notes


def _leaders(subject: Subject, survey: Survey, reasons: Reasons) -> list[_LeaderLine]:
    entries = []
    for leader, case in zip(survey.leaders, reasons.cases([each.row for each in survey.leaders]), strict=True):
        cells = leader.cells
        shard, row = (cells[SHARD], cells[ROW]) if subject.scores.only_outliers else subject.origin(case.row.position)
        group = text.group_name(case.row.group)
        name = subject.shard_name(shard) + ", not counting its deleted rows" * subject.counts_live_rows(shard)
        entries.append(_LeaderLine(leader, name, int(row), group, reasons.of(case)))
    return entries


def _groups(subject: Subject, survey: Survey, reasons: Reasons, evaluation: Evaluation | None) -> list[_GroupLine]:
    """Those with the most flagged rows first. Counts that the output cannot give come from the run's record."""
    if not subject.variables.by:
        return []
    record, commonest = subject.record, reasons.commonest()
    recorded = record["drift"] if record["batches"] == 1 else []
    scored = {entry["group"]: entry["rows_scored"] for entry in recorded}
    flagged = {entry["group"]: entry["rows_flagged"] for entry in recorded}
    if subject.by:
        scored, flagged = scored if subject.scores.only_outliers else survey.scored, survey.flagged
    knows_flagged = bool(subject.by or recorded)
    fitted = {group["group"]: group["rows_fitted"] for group in record["groups"]}
    measured = {group["group"]: group for group in evaluation["groups"]} if evaluation else {}
    keys = dict.fromkeys([*fitted, *flagged])
    return [
        _GroupLine(
            name=text.group_name(key),
            fitted=fitted.get(key, 0),
            scored=scored.get(key, 0) if scored else None,
            flagged=flagged.get(key, 0) if knows_flagged else None,
            threshold=subject.thresholds.get(key),
            highest=survey.highest.get(key) if subject.by else None,
            reason=commonest.get(key),
            measures=measured.get(key),
        )
        for key in sorted(keys, key=lambda key: -flagged.get(key, 0))
    ]
