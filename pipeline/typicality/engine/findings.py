"""Gather the flagged rows that are wrong in the same way, and keep the most unusual of them whole."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Floats, Ints
from typicality.detection.finding import code_finding
from typicality.detection.scorer import Note, Reasons
from typicality.engine.malformed import MALFORMED_SCORE, note_of
from typicality.engine.reading.blocks import TableBlock
from typicality.tables.convert import take, texts_of
from typicality.tables.names import Names
from typicality.tables.text.parsed import source_name

MOST_SUSPECTS, _MOST_FINDINGS = 100, 200
#: A wider row is shown as its wrong cells and its first columns.
_MOST_CELLS, _CELL_CHARACTERS = 60, 200
_LINE_CHARACTERS = 2000
_ORIGIN = ("source_shard", "source_row")
Row = dict[str, Any]


def _rank(row: Row) -> tuple[float, int]:
    return -row["score"], row["position"]


@dataclass
class Findings:
    """Plain data, so that it goes into a receipt or a run record as it is."""

    counts: dict[str, int] = field(default_factory=dict)
    examples: dict[str, Row] = field(default_factory=dict)  # the highest-scoring row of each finding
    suspects: list[Row] = field(default_factory=list)

    def add(self, block: TableBlock, features: Sequence[str], rows: Ints, scores: Floats, reasons: Reasons) -> None:
        """Take some flagged rows of a block, with their scores and reasons."""
        assert reasons.notes is not None
        part, least = Findings(), self.suspects[-1]["score"] if len(self.suspects) == MOST_SUSPECTS else 0
        shown: dict[int, Row] = {}
        for k in np.argsort(-scores, kind="stable").tolist():
            note, score = reasons.notes[k], float(scores[k])
            part.counts[note.finding.headline] = part.counts.get(note.finding.headline, 0) + 1
            best = self.examples.get(note.finding.headline)
            is_example = note.finding.headline not in part.examples and (best is None or score >= best["score"])
            is_suspect = score >= least and len(part.suspects) < MOST_SUSPECTS
            if is_example or is_suspect:
                index, reason = int(rows[k]), features[reasons.features[k]]
                row = shown[index] = _row(block.position + index, features, score, reason, note)
                part.examples |= {note.finding.headline: row} if is_example else {}
                part.suspects += [row] * is_suspect
        _add_cells(block.table, shown)
        self.merge([part])

    def add_malformed(self, block: TableBlock, column: str) -> None:
        """Take the malformed rows of a block. Their one cell is their text, in `column`."""
        part = Findings()
        for index, malformed in block.malformed.items():
            note = note_of(malformed, 0)
            part.counts[note.finding.headline] = part.counts.get(note.finding.headline, 0) + 1
            if note.finding.headline not in part.examples or len(part.suspects) < MOST_SUSPECTS:
                row = _row(block.position + index, [column], MALFORMED_SCORE, column, note)
                row["cells"] = {column: malformed.text[:_LINE_CHARACTERS]}
                part.examples.setdefault(note.finding.headline, row)
                part.suspects.append(row)
        self.merge([part])

    def merge(self, parts: Iterable["Findings"]) -> None:
        for part in parts:
            for finding, count in part.counts.items():
                self.counts[finding] = self.counts.get(finding, 0) + count
            for finding, row in part.examples.items():
                self.examples[finding] = min(row, self.examples.get(finding, row), key=_rank)
            self.suspects = sorted([*self.suspects, *part.suspects], key=_rank)[:MOST_SUSPECTS]

    def ranked(self) -> list[tuple[int, Row]]:
        """Each finding's count and example, the gravest first."""
        return [(self.counts[row["finding"]], row) for row in sorted(self.examples.values(), key=_rank)]

    def shown(self) -> list[Row]:
        """The rows that a result will hold."""
        return [*self.suspects, *(row for _, row in self.ranked()[:_MOST_FINDINGS])]


def shown_names(names: Iterable[str], wrong: Collection[str]) -> list[str]:
    real = (name for name in names if source_name(name) == name)
    return [name for k, name in enumerate(real) if k < _MOST_CELLS or name in wrong or name in _ORIGIN]


def cells_of(table: pa.Table, names: Iterable[str], rows: Sequence[int]) -> list[dict[str, str | None]]:
    """Some rows as text, made a column at a time."""
    some = take(table.select(names := list(names)), np.array(rows, dtype=np.int64))
    columns = {
        name: [text and text[: None if name in _ORIGIN else _CELL_CHARACTERS] for text in texts_of(some[name])]
        for name in names
    }
    return [{name: texts[k] for name, texts in columns.items()} for k in range(len(rows))]


def _add_cells(table: pa.Table, shown: dict[int, Row]) -> None:
    """Give some rows of a table their cells, and their wrong ones the table's own spelling."""
    if not shown:
        return
    names = table.schema.names
    match = Names(names).match
    for row in shown.values():
        row["wrong"] = {match(name) or name: text for name, text in row["wrong"].items()}
    usual, wanted = set(shown_names(names, ())), shown_names(names, {n for row in shown.values() for n in row["wrong"]})
    for row, cells in zip(shown.values(), cells_of(table, wanted, list(shown)), strict=True):
        row["cells"] = {name: text for name, text in cells.items() if name in usual or name in row["wrong"]}


def _row(position: int, features: Sequence[str], score: float, reason: str, note: Note) -> Row:
    return {
        "position": position,
        "score": score,
        "reason": reason,
        "expected": note.expected,
        "note": note.text,
        "finding": note.finding.headline,
        "column": features[note.feature],
        "cells": {},
        "wrong": {features[j]: text for j, text in note.cells.items()},
    }


def finding_fields(found: Findings, roles: Sequence[Row], shards: Sequence[tuple[str, int]]) -> dict[str, Any]:
    """`shards` gives the path and the number of rows of each shard that was scored, in order."""
    starts = list(accumulate((rows for _, rows in shards), initial=0))

    def placed(row: Row) -> Row:
        k = min(bisect_right(starts, row["position"]), len(shards)) - 1
        rest = {name: value for name, value in row.items() if name != "position"}
        return {"shard": shards[k][0], "row": row["position"] - starts[k], **rest}

    of_rows = [
        {"finding": row["finding"], "column": row["column"], "rows": count, "example": placed(row)}
        for count, row in found.ranked()[:_MOST_FINDINGS]
    ]
    of_columns = [
        {
            "finding": code_finding(role["column"], code["value"]).headline,
            "column": role["column"],
            "rows": code["rows"],
            "example": None,
        }
        for role in roles
        for code in role["missing_codes"]
        if code["rows"]
    ]
    return {"findings": [*of_columns, *of_rows], "suspects": list(map(placed, found.suspects))}


def joined_fields(earlier: Row, later: Row) -> Row:
    """The `finding_fields` of two runs together."""
    found: dict[str, Row] = {}
    for each in (*earlier["findings"], *later["findings"]):
        before = found.get(each["finding"], each | {"rows": 0})
        found[each["finding"]] = max(before, each, key=_gravity) | {"rows": before["rows"] + each["rows"]}
    ranked = sorted(found.values(), key=_gravity, reverse=True)
    suspects = sorted([*earlier["suspects"], *later["suspects"]], key=lambda row: -row["score"])
    of_columns = sum(each["example"] is None for each in ranked)
    return {"findings": ranked[: of_columns + _MOST_FINDINGS], "suspects": suspects[:MOST_SUSPECTS]}


def _gravity(finding: Row) -> float:
    """A finding about a whole column has no example, and comes first."""
    return finding["example"]["score"] if finding["example"] else np.inf


def recorded_fields(record: Row) -> Row | None:
    """The `finding_fields` of all the runs that wrote an output, if its record has them."""
    if record["batches"] == 1:
        return {"findings": record["findings"], "suspects": record["suspects"]}
    return record.get("all_findings")
