"""The columns of an output: those that are kept, and those that are added."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Ints
from typicality.detection.method import Method
from typicality.engine.decide import ScoredBlock
from typicality.engine.findings.malformed_rows import text_column_among
from typicality.engine.reading.blocks import TableBlock
from typicality.errors import InputError
from typicality.settings import Writing
from typicality.tables.convert import labels_to_arrow, take, to_arrow
from typicality.tables.names import rejoined
from typicality.tables.shards import encryption_refusal
from typicality.tables.table import Table
from typicality.tables.tasks import Task

SCORE, FLAG, PVALUE, REASON = "outlier_score", "is_outlier", "outlier_pvalue", "outlier_reason"
EXPECTED, NOTE = "outlier_expected", "outlier_note"
SHARD, ROW = "source_shard", "source_row"


def added_fields(writing: Writing, method: Method, text_column: str | None) -> list[pa.Field]:
    """`text_column` is for the text of malformed rows, if there are any."""
    optional = [
        (writing.pvalues, PVALUE, pa.float64()),
        (writing.explain, REASON, pa.string()),
        (writing.explain and method.reads_raw_tables, EXPECTED, pa.string()),
        (writing.explain and method.reads_raw_tables, NOTE, pa.string()),
        (writing.only_outliers, SHARD, pa.string()),
        (writing.only_outliers, ROW, pa.int64()),
        (text_column is not None, text_column, pa.string()),
    ]
    fields = [pa.field(SCORE, pa.float64()), pa.field(FLAG, pa.bool_())]
    return fields + [pa.field(name, kind) for wanted, name, kind in optional if wanted]


def kept_names(table: Table, writing: Writing) -> list[str]:
    """The input columns to write."""
    names = (
        table.columns
        if writing.keep is None
        else [table.column(n, "Check --keep.").name for n in rejoined(writing.keep, table.columns)]
    )
    return list(dict.fromkeys(names))


def output_schema(table: Table, names: Sequence[str], added: Sequence[pa.Field]) -> pa.Schema:
    """Some input columns, then those that are added."""
    kept = table.schema(names)
    for shard in table.shards:
        if shard.encrypted and (refusal := encryption_refusal(shard, names)):
            raise InputError(refusal)
    for name in kept.names:
        if name.casefold() in (member.name for member in added):
            raise InputError(
                f'the input already has a column "{name}", which the output would replace. '
                "Rename it, or name the columns to write with --keep."
            )
    return pa.schema([*kept, *added])


def rows_to_write(
    block: TableBlock, scored: ScoredBlock, task: Task, features: Sequence[str], schema: pa.Schema, kept: int
) -> pa.Table:
    """`kept` is how many of the schema's columns are the input's own."""
    table = block.table
    rows: slice | Ints = slice(None)
    added = {}
    if ROW in schema.names[kept:]:
        index = np.flatnonzero(scored.flags)
        table, rows = take(table, index), index
        pieces, numbers = task.locate(block.position + index)
        added = {
            SHARD: labels_to_arrow(pieces, [str(piece.shard) for piece in task.pieces]),
            ROW: to_arrow(numbers),
        }
    has_score = ~np.isnan(scored.scores[rows])
    added |= {SCORE: to_arrow(scored.scores[rows], has_score), FLAG: to_arrow(scored.flags[rows])}
    if scored.pvalues is not None:
        added[PVALUE] = to_arrow(scored.pvalues[rows], has_score & ~np.isnan(scored.pvalues[rows]))
    if scored.reasons is not None:
        added[REASON] = labels_to_arrow(scored.reasons[rows], features)
    if NOTE in schema.names[kept:]:
        for name, texts in (
            (EXPECTED, [n.expected for n in scored.notes.values()]),
            (NOTE, [n.text for n in scored.notes.values()]),
        ):
            codes = np.full(len(scored.flags), -1, dtype=np.int32)
            codes[list(scored.notes)] = [-1 if text is None else k for k, text in enumerate(texts)]
            added[name] = labels_to_arrow(codes[rows], [text or "" for text in texts])
    if text_column := text_column_among(schema.names[kept:]):
        codes = np.full(len(scored.flags), -1, dtype=np.int32)
        codes[list(block.malformed)] = range(len(block.malformed))
        added[text_column] = labels_to_arrow(codes[rows], [row.text for row in block.malformed.values()])
    return pa.Table.from_arrays([*table.columns[:kept], *(added[name] for name in schema.names[kept:])], schema=schema)
