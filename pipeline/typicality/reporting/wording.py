"""Phrases that the terminal and the page share. It imports nothing heavy, as `--help` loads it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from typicality.detection.finding import shared_code_headline
from typicality.errors import listing
from typicality.records import FaultGroupRecord, FindingRecord, ModelRecord, RuleRecord, RunRecord, SuspectRecord


class Line(NamedTuple):
    """One entry in a list of findings."""

    amount: str  # such as "12 rows"
    finding: str
    example: SuspectRecord | None


def method_text(model: ModelRecord) -> str:
    accuracy, parts = model["accuracy"], [str(model["method"])]
    if model["method"] == "polynomial":
        parts = [f"degree {model['degree']}, {accuracy['terms']:,} terms"]
    elif model["method"] == "ensemble":
        parts = [f"{accuracy['polynomials']:,} polynomials up to degree {model['degree']}, chosen by the table's shape"]
    if model["robust"]:
        parts.append("robust")
    if model["window"]:
        parts.append(f"window {model['window']}")
    return ", ".join(parts)


def finding_lines(findings: Sequence[FindingRecord]) -> list[Line]:
    """A code that stands for "missing" in several columns is told once, where it first comes."""
    sharing: dict[str | int, list[FindingRecord]] = {}
    for place, each in enumerate(findings):
        sharing.setdefault(each.get("code", place), []).append(each)
    return [_line(alike[0]) if len(alike) == 1 else _line_of_shared_code(alike) for alike in sharing.values()]


def _line(finding: FindingRecord) -> Line:
    rows = finding["rows"]
    return Line("1 row" if rows == 1 else f"{rows:,} rows", finding["finding"], finding["example"])


def _line_of_shared_code(alike: list[FindingRecord]) -> Line:
    headline = shared_code_headline(len(alike), alike[0]["code"])
    names = listing((f"{each['column']} ({each['rows']:,})" for each in alike), 30)
    return Line(f"{sum(each['rows'] for each in alike):,} cells", f"{headline}: {names}", None)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def verdict(data: Mapping[str, Any]) -> str:
    """Of a run that has looked for faults."""
    faults, rows = data["fault_count"], counted(data["rows_read"], "row")
    dismissed = data["faults_dismissed"]
    if not faults:
        return f"No fault was found in {rows}{f', but for {dismissed:,} that the job dismisses' if dismissed else ''}."
    more = f" The job dismisses {dismissed:,} more." if dismissed else ""
    return f"{counted(faults, 'fault')} in {data['rows_with_faults']:,} of {rows}.{more}"


def fault_heading(group: FaultGroupRecord) -> str:
    return group["kind"] if group["column"] is None else f"{group['kind']} in {group['column']}"


def what_was_checked(data: RunRecord) -> str:
    columns = [each for each in data["columns"] if each["role"] not in ("excluded", "unusable")]
    return (
        f"{counted(len(columns), 'column')} {'was' if len(columns) == 1 else 'were'} checked for spelling, format, "
        "missing codes, range, dependency, order, arithmetic and stuck values, and the rows for duplicates and "
        "malformed ones."
    )


def leading_rules(rules: Sequence[RuleRecord]) -> list[RuleRecord]:
    """Those that tie columns together say most of a table."""
    kinds = ["arithmetic", "dependency", "order", "duplicate", "format", "range"]
    return sorted(rules, key=lambda rule: kinds.index(rule["kind"]) if rule["kind"] in kinds else len(kinds))
