"""Results as text for a person. Names and values from the data pass through `printable`."""

import posixpath
import shutil
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from typicality.errors import listing
from typicality.progress import printable
from typicality.reporting.wording import gathered, method_text

Data = Mapping[str, Any]
_SHOWN_ROWS, _SHOWN_FINDINGS, _SHOWN_SUSPECTS = 20, 8, 5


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
    return textwrap.fill(
        printable(text), width, initial_indent=start, subsequent_indent=" " * len(start), break_on_hyphens=False
    )


def _column_pairs(columns: Sequence[Data]) -> list[tuple[str, object]]:
    """The role of each column, and why any was left out."""
    alike: dict[tuple[str, str], list[str]] = {}
    for column in sorted(columns, key=lambda column: (not column["used"], column["role"] == "time")):
        if column["used"]:
            place = column["role"], column["why"] if column["role"] == "time" else ""
        else:
            place = "left out", f"{column['role']}: {column['why']}"
        alike.setdefault(place, []).append(column["column"])
    return [(role, listing(names, 40) + f" ({why})" * bool(why)) for (role, why), names in alike.items()]


def _model_pairs(data: Data) -> list[tuple[str, object]]:
    if not data["features"]:
        return []
    accuracy = data["accuracy"]
    features = [name if kind == "none" else f"{kind}({name})" for name, kind in data["transform"].items()]
    rule = ", ".join(f"{name.replace('_', ' ')} {_cell(value)}" for name, value in data["rule"].items())
    level = "per group" if data["by"] else _cell(data["threshold"])
    return [
        *_column_pairs(data["columns"]),
        ("features", not data["columns"] and listing(features)),
        ("left out", not data["columns"] and listing(data.get("left_out", []))),
        ("method", f"{method_text(data)}, on {data['rows_fitted']:,} rows"),
        ("accuracy", "rank" in accuracy and f"{accuracy['route']} route, rank {accuracy['rank']:,}, condition "
                     f"{accuracy['condition']:.1e}, estimated error {accuracy['error_estimate']:.0e}"),
        ("threshold", rule if "false_alarm" in data["rule"] else f"{level} ({rule})"),
    ]  # fmt: skip


def _groups(data: Data) -> list[str]:
    if not data["by"]:
        return []
    scored = {entry["group"]: entry for entry in data.get("drift", [])}
    rows = [
        [group[name] for name in ("group", "rows_fitted", "degree", "threshold")]
        + [scored.get(group["group"], {}).get(name) for name in ("rows_scored", "rows_flagged") if scored]
        for group in data["groups"]
    ]
    return [_table([data["by"], "fitted", "degree", "threshold", *(["scored", "flagged"] if scored else [])], rows)]


def job_summary(data: Data) -> str:
    rows = f"{data['rows_read']:,} read from {data['shards_read']:,} shards, {data['rows_skipped']:,} skipped"
    if data["rows_scored"]:
        rows += f", {data['rows_flagged']:,} flagged ({data['rows_flagged'] / data['rows_scored']:.2%})"
    mean = data["mean_score"] and f"{data['mean_score']:.6g}"
    if mean and not data["by"]:
        mean += f" (expected {data['drift'][0]['expected_mean_score']:.6g})"
    pairs = [
        ("rows", data["command"] != "merge" and rows),
        *(("caution", text) for text in data["cautions"]),
        ("moved", listing((f"{old} to {new}" for new, old in data["shards_moved"].items()), 3)),
        ("mean score", mean),
        *_model_pairs(data),
        ("time", f"{data['seconds']:.2f} s, {data['reads']} read{'s' * (data['reads'] != 1)}"),
        ("model", data["model"]),
        ("output", data["out"]),
    ]
    return "\n".join([_pairs(pairs), *_groups(data), *_findings(data)])


def scan_summary(data: Data) -> str:
    scored = max(data["rows_scored"], 1)
    head = f"{data['rows_read']:,} read, {data['rows_flagged']:,} flagged ({data['rows_flagged'] / scored:.1%})"
    pairs = [("rows", head + f", {data['rows_skipped']:,} not scored" * bool(data["rows_skipped"]))]
    pairs += [("caution", text) for text in data["cautions"]]
    lines = [
        _wrapped(f"{name:<10} ", text)
        for name, text in [*pairs, *_column_pairs(data["columns"]), ("groups", data["by"])]
        if text
    ]
    lines += _findings(data) or ["", "Nothing was flagged."]
    place = _placer(data)
    if shown := data["suspects"][:_SHOWN_SUSPECTS]:
        rows = [
            ("score", "where", "what is unusual"),
            *(
                (
                    f"{row['score']:,.0f}" if row["score"] < 1e9 else f"{row['score']:.0e}",
                    printable(place(row)),
                    row["note"],
                )
                for row in shown
            ),
        ]
        first, second = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines += [
            "",
            "The most unusual rows, counted from 0",
            *(_wrapped(f"  {a:>{first}}  {b:<{second}}  ", c) for a, b, c in rows),
        ]
    written = [
        ("output", data["out"]),
        ("report", data["out"] and f"{data['out']}/_report.html"),
        ("model", not data["out"] and data["model"]),
    ]
    return "\n".join([*lines, *(["", _pairs(written)] if data["out"] or data["model"] else [])])


def _findings(data: Data) -> list[str]:
    findings, place = gathered(data["findings"]), _placer(data)
    lines, width = ["", "Findings"], max((len(each["count"]) for each in findings[:_SHOWN_FINDINGS]), default=0)
    for each in findings[:_SHOWN_FINDINGS]:
        lines.append(_wrapped(f"  {each['count']:>{width}}: ", each["finding"]))
        if example := each["example"]:
            lines.append(_wrapped(" " * (width + 4), f"{place(example)}: {example['note']}"))
    if more := findings[_SHOWN_FINDINGS:]:
        lines.append(f"  and {len(more):,} more, which --json and the report list")
    return lines if findings else []


def _placer(data: Data) -> Callable[[Data], str]:
    """Says where a row is in the input, with as much of its shard's path as tells it from the others."""
    rows = [*data["suspects"], *(each["example"] for each in data["findings"] if each["example"])]
    folder = posixpath.commonprefix([row["shard"] for row in rows]).rpartition("/")[0]
    if len({row["shard"] for row in rows}) == 1:
        folder = posixpath.dirname(folder)
    return lambda row: (
        f"row {row['row']}" + f" of {row['shard'].removeprefix(folder + '/')}" * (data["shards_read"] > 1)
    )


def model_summary(data: Data) -> str:
    pairs = [("format", data["format"]), ("shards", data["shards"]), ("periods", listing(data["periods"]))]
    parts = [
        _pairs([*pairs, *_model_pairs(data), *(("warning", text) for text in data["warnings"])]),
        *_groups(data),
    ]
    if data["history"]:
        names = ("finished", "rows_scored", "rows_flagged", "mean_score")
        rows = [[entry[name] for name in names] for entry in reversed(data["history"])]
        parts.append(_table(["update", "scored", "flagged", "mean score"], rows))
    return "\n".join(parts)


def evaluation_summary(data: Data) -> str:
    names = ("rows", "outliers", "roc_auc", "average_precision")
    rows = [["all", *(data[name] for name in names)]]
    rows += [[group["group"], *(group[name] for name in names)] for group in data["groups"]]
    return _table([data["by"] or "", "rows", "outliers", "ROC AUC", "average precision"], rows).lstrip("\n")
