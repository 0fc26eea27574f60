"""Keep one schema in an output that grows, by widening it when new shards need more."""

import base64
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from typicality.detection.method import Method
from typicality.engine.findings.malformed_rows import free_text_column, text_column_among
from typicality.engine.job import Job
from typicality.engine.output_columns import added_fields, kept_names, output_schema
from typicality.engine.passthrough import (
    Passage,
    changes_in_joining,
    changes_in_rewriting,
    plan_passage,
    survey_int96,
    warn_of,
)
from typicality.engine.reading.inputs import open_table
from typicality.engine.score_pass import Sink, write_part
from typicality.engine.workers.cluster import concatenated
from typicality.errors import InputError, listing
from typicality.progress import log
from typicality.records import Manifest
from typicality.tables.discover import discover
from typicality.tables.metadata import Changes, output_metadata
from typicality.tables.names import Names
from typicality.tables.output import staged
from typicality.tables.parquet.int96 import Int96Extent
from typicality.tables.parquet.parquet_layout import ParquetLayout, meaningful_keys
from typicality.tables.parquet.types import has_timestamps, unregistered
from typicality.tables.schema import field_tags
from typicality.tables.shards import Shard, is_text
from typicality.tables.storage.place import Place
from typicality.tables.table import Table
from typicality.tables.tasks import Piece, Task, read_task

_ROWS = 2**17


class Columns(NamedTuple):
    schema: pa.Schema  # holds a table's rows and any earlier ones
    passage: Passage
    outdates: bool  # whether the earlier parts must be rewritten to match
    record: Manifest  # what the next run needs to know


def stored_schema(manifest: Manifest) -> pa.Schema:
    return unregistered(pa.ipc.read_schema(pa.py_buffer(base64.b64decode(manifest["schema"]))))


def _is_same(a: pa.Schema, b: pa.Schema) -> bool:
    return a.equals(b) and list(map(field_tags, a)) == list(map(field_tags, b))


def _text_column(table: Table, earlier: Manifest) -> str | None:
    """The column for the text of malformed rows, if the output has or is about to have any."""
    if name := text_column_among(earlier.get("added", [])):
        return name
    written = stored_schema(earlier).names if earlier else []
    return free_text_column([*table.columns, *written]) if table.malformed else None


def plan_columns(job: Job, table: Table, method: Method, place: Place, earlier: Manifest) -> Columns:
    writing = job.settings.writing
    fields = added_fields(writing, method, _text_column(table, earlier))
    added, names = [member.name for member in fields], kept_names(table, writing)
    table, extent = survey_int96(job, table, names)
    new = table
    if earlier:
        stored = stored_schema(earlier)
        before = [name for name in stored.names if name not in earlier["added"]]
        dropped = writing.keep is not None and None in map(Names(names).match, before)
        # The column for the text of malformed rows joins with the first of them.
        if dropped or earlier["added"] not in (added, [name for name in added if name != text_column_among(added)]):
            raise InputError(
                f"{place} has the columns {listing(stored.names, 30)}, and this call would write "
                f"{listing(names + added, 30)}. Use the same output options as before, or a new --out."
            )
        # What is already written joins in as one more shard.
        file = replace(table.shards[0].file, place=place, partition=())
        schema = pa.schema([stored.field(name) for name in before], stored.metadata)
        layout = ParquetLayout(keys=meaningful_keys(stored.metadata or {}), int96=frozenset(earlier.get("int96", ())))
        table = Table([Shard(file, "", schema, (1,), frozenset(earlier["blank"]), layout=layout), *table.shards])
        written = Names(before)
        names = before + [name for name in names if written.match(name) is None]
    try:
        schema = output_schema(table, names, fields)
    except InputError as error:
        raise InputError(f"{error} To change what is written, use a new --out." if earlier else str(error)) from None
    kept = len(schema) - len(added)
    metadata, changes = output_metadata(table.shards, schema, kept) if table.shards else ({}, {})
    schema = schema.with_metadata(metadata) if metadata else schema
    widened = bool(earlier) and not _is_same(schema, stored_schema(earlier))
    peculiar = earlier.get("peculiar", {}) if earlier else None
    passage = plan_passage(job, new, schema, kept, extent, peculiar, widened=widened)
    if outdates := widened or peculiar not in (None, passage.peculiar):
        why = "need new or wider columns" if widened else "store their columns in another way"
        text = f"new shards {why}, so the earlier parts of {place} are rewritten to match."
        if job.settings.holds_back:  # The check has found nothing wrong in that.
            log.info("%s", text)
        else:
            job.warn(text)
    # The run that settles a column's type says so. Every later one need not.
    joined = changes_in_joining(table.shards, list(schema)[:kept]) if widened or not earlier else {}
    if widened and any(shard.csv for shard in new.shards):
        joined |= _respelt(stored, schema, table)
    warn_of(job, joined | passage.changes | changes)
    columns = [table.columns[name] for name in names]
    record: Manifest = {
        "added": added,
        "blank": [column.name for column in columns if not (column.types or column.partition_values)],
        "int96": [column.name for column in columns if column.types and not column.declared],
        "peculiar": passage.peculiar,
        "schema": base64.b64encode(schema.serialize()).decode(),
    }
    return Columns(schema, passage, outdates, record)


def _respelt(stored: pa.Schema, schema: pa.Schema, table: Table) -> Changes:
    """The columns that have turned out to be text. The earlier parts hold only what their text was taken for."""
    return {
        name: "is now text, and the earlier rows may have lost their spelling in it (1.10 is 1.1, and NA is null). "
        "To restore that, update a new model and --out"
        for name, kind in zip(stored.names, stored.types, strict=True)
        if name in table.columns and not table.columns[name].from_path
        if not is_text(kind) and is_text(schema.field(name).type)
    }


def rewrite_parts(job: Job, place: Place, earlier: Manifest, sink: Sink) -> list[str]:
    """Stage every earlier part again under a wider schema. Returns their new names."""
    names = set(earlier["files"])
    found = discover([str(place)], job.settings.running.storage, may_be_empty=True)
    parts = open_table(job, [replace(file, partition=()) for file in found if file.place.name in names])
    if parts.skipped:  # A part that is not rewritten would be deleted by the commit.
        raise InputError(f"{parts.skipped[0]} It is part of the output, so it cannot be skipped. Restore or remove it.")
    if not parts.shards:  # The user has cleared them out.
        return []
    peculiar = [member for member in sink.schema if member.name in earlier.get("peculiar", ())]
    peculiar = [member for member in peculiar if not (sink.int96 and has_timestamps(member.type))]
    warn_of(job, changes_in_rewriting(parts.shards, peculiar, Int96Extent(frozenset(), frozenset())))
    with job.timing("rewrite"):
        return job.runner.reduce("rewrite", _rewrite, parts.shards, sink, concatenated)


def _rewrite(shard: Shard, sink: Sink) -> list[str]:
    name = f"{shard.file.place.name.rpartition('-')[0]}-{sink.tag}.parquet"
    whole = Task(0, 0, (Piece(shard, range(len(shard.row_groups)), 0, shard.rows),))
    write_part(staged(sink.workspace, name), sink, (table for _, table in read_task(whole, sink.schema, _ROWS)))
    return [name]
