"""The findings as a result and `_run.json` hold them: each under its headline, with its rows placed in their files."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from typicality.detection.finding import code_finding
from typicality.engine.findings.gathering import MOST_FINDINGS, MOST_SUSPECTS, Findings
from typicality.engine.findings.suspect import Suspect
from typicality.records import ColumnRecord, FindingRecord, FoundRecord, Manifest, RunRecord, SuspectRecord
from typicality.tables.shards import Shard


def record_of(found: Findings, columns: Sequence[ColumnRecord], shards: Sequence[tuple[str, int]]) -> FoundRecord:
    """`shards` gives the path and the number of rows of each shard that was scored, in order."""
    starts = list(accumulate((rows for _, rows in shards), initial=0))

    def placed(suspect: Suspect) -> SuspectRecord:
        k = min(bisect_right(starts, suspect.position), len(shards)) - 1
        return _suspect_record(suspect, shard=shards[k][0], row=suspect.position - starts[k])

    of_rows = [
        FindingRecord(
            finding=each.finding.headline, column=each.column, rows=found.counts[each.finding], example=placed(each)
        )
        for each in found.gravest_examples()
    ]
    return {"findings": [*_of_codes(columns), *of_rows], "suspects": list(map(placed, found.suspects))}


def count_deleted_rows(found: FoundRecord, shards: Sequence[Shard]) -> None:
    """Give each row of a record its number in its file, where deleted rows count too."""
    masked = {str(shard): shard for shard in shards if shard.deleted_rows}
    for suspect in [*found["suspects"], *(each["example"] for each in found["findings"] if each["example"])]:
        if shard := masked.get(suspect["shard"]):
            suspect["row"] = int(shard.stored_numbers(np.array([suspect["row"]]))[0])


def _suspect_record(suspect: Suspect, shard: str, row: int) -> SuspectRecord:
    return {
        "shard": shard,
        "row": row,
        "score": suspect.score,
        "reason": suspect.reason,
        "expected": suspect.expected,
        "note": suspect.note,
        "finding": suspect.finding.headline,
        "column": suspect.column,
        "cells": suspect.cells,
        "wrong": suspect.wrong,
    }


def _of_codes(columns: Sequence[ColumnRecord]) -> list[FindingRecord]:
    return [
        FindingRecord(
            finding=code_finding(column["column"], code["value"]).headline,
            column=column["column"],
            rows=code["rows"],
            example=None,
            code=code["value"],
        )
        for column in columns
        for code in column["missing_codes"]
        if code["rows"]
    ]


def found_by(run: RunRecord) -> FoundRecord:
    return {"findings": run["findings"], "suspects": run["suspects"]}


def found_by_every_run(manifest: Manifest) -> FoundRecord | None:
    """What all the runs that wrote an output found, if its record has that."""
    return found_by(manifest) if manifest["batches"] == 1 else manifest.get("all_findings")


def joined(earlier: FoundRecord, later: FoundRecord) -> FoundRecord:
    """Two runs' findings together. In the output's format, a finding's headline is also its key."""
    by_key: dict[str, FindingRecord] = {}
    for each in (*earlier["findings"], *later["findings"]):
        before = by_key.get(each["finding"])
        if before:
            each = {**max(before, each, key=_gravity), "rows": before["rows"] + each["rows"]}
        by_key[each["finding"]] = each
    ranked = sorted(by_key.values(), key=_gravity, reverse=True)
    codes = sum(each["example"] is None for each in ranked)
    suspects = sorted([*earlier["suspects"], *later["suspects"]], key=lambda row: -row["score"])
    return {"findings": ranked[: codes + MOST_FINDINGS], "suspects": suspects[:MOST_SUSPECTS]}


def _gravity(finding: FindingRecord) -> float:
    """A finding about a code has no example, and comes first."""
    return finding["example"]["score"] if finding["example"] else math.inf
