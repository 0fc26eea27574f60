"""Results as text for a person. Names and values from the data pass through `printable`."""

import posixpath
import re
import shutil
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from typicality.errors import listing
from typicality.progress import printable
from typicality.records import (
    ColumnRecord,
    DriftRecord,
    Evaluation,
    Inspection,
    Measures,
    ModelRecord,
    ProblemRecord,
    RunRecord,
)
from typicality.reporting.wording import (
    counted,
    fault_heading,
    finding_lines,
    leading_rules,
    method_text,
    verdict,
    what_was_checked,
)

_SHOWN_ROWS, _SHOWN_FINDINGS, _SHOWN_SUSPECTS, _SHOWN_FAULTS, _SHOWN_RULES = 20, 8, 3, 12, 4
_WHY_LEFT = {
    "estimate": "expected is an estimate. To apply it, set its confidence to 1, or give --estimates.",
    "copy": "--drop-duplicates drops such rows.",
    "unknown": "the right value is not known.",
    "unfit": "the column's type cannot hold the expected number.",
}


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{value:.6g}" if isinstance(value, float) else printable(value)


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [list(map(_cell, row)) for row in [header, *rows[:_SHOWN_ROWS]]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
    more = [f"and {len(rows) - _SHOWN_ROWS:,} more (see --json)"] if len(rows) > _SHOWN_ROWS else []
    return "\n".join(["", *lines, *more])


def _pairs(pairs: Sequence[tuple[str, object]]) -> str:
    return "\n".join(f"{name:<10} {printable(value)}" for name, value in pairs if value)


def _wrapped(start: str, text: object) -> str:
    """Text after a heading, continued under itself."""
    width = max(min(shutil.get_terminal_size((120, 0)).columns, 120), len(start) + 30)
    # Two spaces may be the very fault, so no line breaks at them. Printable text has no zero of its own.
    kept = re.sub(" {2,}", lambda spaces: "\0" * len(spaces[0]), printable(text))
    indent = " " * len(start)
    return textwrap.fill(kept, width, initial_indent=start, subsequent_indent=indent, break_on_hyphens=False).replace(
        "\0", " "
    )


def _column_pairs(columns: Sequence[ColumnRecord]) -> list[tuple[str, object]]:
    """The role of each column, and why any was left out."""
    alike: dict[tuple[str, str], list[str]] = {}
    for column in sorted(columns, key=lambda column: (not column["used"], column["role"] == "time")):
        if column["used"]:
            place = column["role"], column["why"] if column["role"] == "time" else ""
        else:
            place = "left out", f"{column['role']}: {column['why']}"
        alike.setdefault(place, []).append(column["column"])
    return [(role, listing(names, 40) + (f" ({why})" if why else "")) for (role, why), names in alike.items()]


def _model_pairs(data: ModelRecord, left_out: Sequence[str] = ()) -> list[tuple[str, object]]:
    if not data["features"]:
        return []
    accuracy = data["accuracy"]
    features = [name if kind == "none" else f"{kind}({name})" for name, kind in data["transform"].items()]
    rule = ", ".join(f"{name.replace('_', ' ')} {_cell(value)}" for name, value in data["rule"].items())
    level = "per group" if data["by"] else _cell(data["threshold"])
    return [
        *_column_pairs(data["columns"]),
        ("features", not data["columns"] and listing(features)),
        ("left out", not data["columns"] and listing(left_out)),
        ("method", f"{method_text(data)}, on {data['rows_fitted']:,} rows"),
        ("accuracy", "rank" in accuracy and f"{accuracy['route']} route, rank {accuracy['rank']:,}, condition "
                     f"{accuracy['condition']:.1e}, estimated error {accuracy['error_estimate']:.0e}"),
        ("threshold", rule if "false_alarm" in data["rule"] else f"{level} ({rule})"),
    ]  # fmt: skip


def _groups(data: ModelRecord, drift: Sequence[DriftRecord] = ()) -> list[str]:
    if not data["by"]:
        return []
    header, rows = [data["by"], "fitted", "degree", "threshold"], []
    scored = {entry["group"]: [entry["rows_scored"], entry["rows_flagged"]] for entry in drift}
    for group in data["groups"]:
        row = [group["group"], group["rows_fitted"], group["degree"], group["threshold"]]
        rows.append([*row, *scored.get(group["group"], [None, None])] if scored else row)
    return [_table([*header, "scored", "flagged"] if scored else header, rows)]


def job_summary(data: RunRecord) -> str:
    rows = f"{data['rows_read']:,} read from {data['shards_read']:,} shards, {data['rows_skipped']:,} skipped"
    if data["rows_scored"]:
        rows += f", {data['rows_flagged']:,} flagged ({data['rows_flagged'] / data['rows_scored']:.2%})"
    mean = f"{data['mean_score']:.6g}" if data["mean_score"] else ""
    if mean and not data["by"]:
        mean += f" (expected {data['drift'][0]['expected_mean_score']:.6g})"
    pairs = [
        ("rows", data["command"] != "merge" and rows),
        *_batch_pairs(data),
        *(("caution", text) for text in data["cautions"]),
        ("moved", listing((f"{old} to {new}" for new, old in data["shards_moved"].items()), 3)),
        ("mean score", mean),
        *_model_pairs(data, data["left_out"]),
        ("time", f"{data['seconds']:.2f} s, {data['reads']} {'read' if data['reads'] == 1 else 'reads'}"),
        ("model", data["model"]),
        ("output", data["out"]),
        ("faults", data["faults_path"]),
    ]
    return "\n".join([_pairs(pairs), *_groups(data, data["drift"]), *_faults(data), *_findings(data)])


def _batch_pairs(data: RunRecord) -> list[tuple[str, object]]:
    return [
        ("checked", listing(data["batches_checked"], 5)),
        ("held back", listing(data["batches_held"], 5)),
        *(("problem", _problem(each)) for each in data["problems"]),
        *(("unchecked", text) for text in data["unchecked"]),
    ]


def _problem(problem: ProblemRecord) -> str:
    return f"{problem['batch']}: {problem['message']}" if problem["batch"] else problem["message"]


def check_summary(data: RunRecord) -> str:
    if not data["batches_checked"] and not data["problems"]:
        return "There is no new batch: the model has absorbed all of the input."
    rows = f"{data['rows_read']:,} read, {data['rows_flagged']:,} flagged"
    return _pairs([("rows", rows), *_batch_pairs(data), ("problems", not data["problems"] and "none")])


def scan_summary(data: RunRecord) -> str:
    rows = f"{data['rows_read']:,} read" + (f", {data['rows_skipped']:,} not scored" if data["rows_skipped"] else "")
    cautions = [("caution", text) for text in data["cautions"]]
    pairs = [("rows", rows), *cautions, *_column_pairs(data["columns"]), ("groups", data["by"])]
    lines = [*_faults(data)[1:], *_unusual_rows(data), ""]
    lines += [_wrapped(f"{name:<10} ", text) for name, text in pairs if text]
    report = data["out"] and f"{data['out']}/_report.html"
    paths = [("faults", data["faults_path"]), ("output", data["out"]), ("report", report)]
    return "\n".join([*lines, _pairs([*paths, ("model", not data["out"] and data["model"])])]).rstrip()


def _faults(data: RunRecord) -> list[str]:
    if data["fault_count"] is None:
        return []
    lines, groups, place = ["", verdict(data)], data["fault_groups"], _placer(data)
    if not groups:
        lines.append(_wrapped("", what_was_checked(data)))
        lines += [_wrapped("  ", rule["rule"]) for rule in leading_rules(data["rules"])[:_SHOWN_RULES]]
        return lines
    width = max(len(f"{group['count']:,}") for group in groups[:_SHOWN_FAULTS])
    for group in groups[:_SHOWN_FAULTS]:
        example = group["examples"][0]
        lines.append(_wrapped(f"  {group['count']:>{width},}  ", fault_heading(group)))
        where = place(example["source_shard"], example["source_row"])
        lines.append(_wrapped(" " * (width + 6), f"{where}: {example['note']}"))
    if more := groups[_SHOWN_FAULTS:]:
        count = sum(group["count"] for group in more)
        lines.append(_wrapped("  ", f"and {count:,} more, of {listing(map(fault_heading, more), 8)}"))
    return lines


def _unusual_rows(data: RunRecord) -> list[str]:
    """These are rare, and need not be wrong."""
    if not data["suspects"]:
        return ["", "No row is flagged as unusual."]
    place, rows = _placer(data), [("score", "where", "what is unusual")]
    sound = [each for k, each in enumerate(data["suspects"]) if k not in data["suspects_with_faults"]]
    for suspect in sound[:_SHOWN_SUSPECTS]:
        score = f"{suspect['score']:,.0f}" if suspect["score"] < 1e9 else f"{suspect['score']:.0e}"
        rows.append((score, printable(place(suspect["shard"], suspect["row"])), suspect["note"]))
    score_width, place_width = max(len(score) for score, _, _ in rows), max(len(where) for _, where, _ in rows)
    lines = [_wrapped(f"  {score:>{score_width}}  {where:<{place_width}}  ", note) for score, where, note in rows]
    share = data["rows_flagged"] / max(data["rows_scored"], 1)
    heading = f"{data['rows_flagged']:,} flagged as unusual ({share:.1%})."
    return ["", f"{heading} No rule shows these to be wrong:", *lines] if sound else ["", heading]


def _findings(data: RunRecord) -> list[str]:
    findings, place = finding_lines(data["findings"]), _placer(data)
    if not findings:
        return []
    lines, width = ["", "Findings"], max(len(each.amount) for each in findings[:_SHOWN_FINDINGS])
    for each in findings[:_SHOWN_FINDINGS]:
        lines.append(_wrapped(f"  {each.amount:>{width}}: ", each.finding))
        if each.example:
            lines.append(
                _wrapped(
                    " " * (width + 4), f"{place(each.example['shard'], each.example['row'])}: {each.example['note']}"
                )
            )
    if more := findings[_SHOWN_FINDINGS:]:
        lines.append(f"  and {len(more):,} more, which --json and the report list")
    return lines


def _placer(data: RunRecord) -> Callable[[str, int], str]:
    """Says where a row is in the input, with as much of its shard's path as tells it from the others."""
    if data["shards_read"] <= 1:
        return lambda _, row: f"row {row}"
    suspects = [*data["suspects"], *(each["example"] for each in data["findings"] if each["example"])]
    shards = {suspect["shard"] for suspect in suspects}
    shards |= {group["examples"][0]["source_shard"] for group in data["fault_groups"]}
    folder = posixpath.commonprefix(list(shards)).rpartition("/")[0]
    if len(shards) == 1:
        folder = posixpath.dirname(folder)
    return lambda shard, row: f"row {row} of {shard.removeprefix(folder + '/')}"


def repair_summary(data: Mapping[str, Any]) -> str:
    def listed(groups: Sequence[Any], ending: Callable[[Any], str]) -> list[str]:
        shown, width = groups[:_SHOWN_FAULTS], max((len(f"{group['count']:,}") for group in groups), default=0)
        lines = [_wrapped(f"  {each['count']:>{width},}  ", fault_heading(each) + ending(each)) for each in shown]
        more = sum(group["count"] for group in groups[_SHOWN_FAULTS:])
        return [*lines, f"  and {more:,} more, which --json lists"] if more else lines

    lines = [f"{counted(data['cells_changed'], 'cell')} changed.", *listed(data["changes"], lambda _: "")]
    if data["faults_left"]:
        lines += ["", f"{counted(data['faults_left'], 'fault')} left in the table."]
        lines += listed(data["left"], lambda group: f": {_WHY_LEFT[group['why']]}")
    fates = [
        f"{data[f'rows_{fate}']:,} {fate.replace('_', ' ')}" for fate in ("read", "written", "set_aside", "dropped")
    ]
    pairs = [
        ("rows", ", ".join(fates)),
        ("dismissed", data["faults_dismissed"] and counted(data["faults_dismissed"], "fault")),
        ("typed", listing(f"{name} ({dtype})" for name, dtype in data["typed_columns"].items())),
        ("output", data["out"]),
        ("changes", f"{data['out']}/_changes"),
        ("set aside", data["rows_set_aside"] and f"{data['out']}/_set_aside"),
    ]
    return "\n".join([*lines, "", _pairs(pairs)])


def model_summary(data: Inspection) -> str:
    pairs = [("format", data["format"]), ("shards", data["shards"]), ("periods", listing(data["periods"]))]
    pairs += [("held back", _problem(each)) for each in data["problems"]]
    parts = [
        _pairs([*pairs, *_model_pairs(data), *(("warning", text) for text in data["warnings"])]),
        *_groups(data),
    ]
    if data["rules"]:
        parts += ["", "Rules", *(_wrapped("  ", rule["rule"]) for rule in leading_rules(data["rules"]))]
    if data["history"]:
        rows = [
            [entry["finished"], entry["rows_scored"], entry["rows_flagged"], entry["mean_score"]]
            for entry in reversed(data["history"])
        ]
        parts.append(_table(["update", "scored", "flagged", "mean score"], rows))
    return "\n".join(parts)


def evaluation_summary(data: Evaluation) -> str:
    scopes: list[tuple[str | None, Measures]] = [("all", data), *((each["group"], each) for each in data["groups"])]
    rows = [[name, each["rows"], each["outliers"], each["roc_auc"], each["average_precision"]] for name, each in scopes]
    return _table([data["by"] or "", "rows", "outliers", "ROC AUC", "average precision"], rows).lstrip("\n")
