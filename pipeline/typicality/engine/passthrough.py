"""How the input's columns reach the output: copied as they are encoded, or rewritten with a word on any change."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from typicality.engine.job import Job
from typicality.engine.output_columns import SCORE
from typicality.engine.workers.cluster import concatenated
from typicality.errors import listing
from typicality.progress import redact
from typicality.tables.metadata import Changes
from typicality.tables.names import Names
from typicality.tables.parquet.copying import CopyPlan
from typicality.tables.parquet.int96 import Int96Extent
from typicality.tables.parquet.parquet_layout import ParquetLayout, Stored
from typicality.tables.parquet.types import has_timestamps, in_unit
from typicality.tables.parquet.writing import as_rewritten
from typicality.tables.schema import examples_of, field_tags
from typicality.tables.shards import Shard, int96_extent, is_text, plain_type
from typicality.tables.table import Table

#: For each column that a reader could tell from one that Arrow wrote in its usual way, how it is stored.
#: All the parts of an output agree on this.
Peculiar = dict[str, str]
_INT96 = "INT96"


class Passage(NamedTuple):
    recipe: CopyPlan | None  # for copying, or else the columns are rewritten
    int96: bool  # whether rewriting keeps that type
    peculiar: Peculiar
    changes: Changes


def plan_passage(
    job: Job,
    table: Table,
    schema: pa.Schema,
    kept: int,
    extent: Int96Extent,
    earlier: Peculiar | None,
    *,
    widened: bool,
) -> Passage:
    """Choose for the first `kept` columns of a schema.

    `earlier` is that of the parts which the output already has. If it is `widened`, they are about to be rewritten.
    """
    members = list(schema)[:kept]
    int96 = _staying_int96(table, members, extent)
    int96 = int96 if earlier is None or int96.items() <= earlier.items() else {}
    some_rows = job.settings.writing.only_outliers
    copying = "--only-outliers writes only some rows" if some_rows else _plan_copying(table, schema, kept, extent)
    if (
        earlier is not None
        and not isinstance(copying, str)
        and copying[1] not in (int96, int96 if widened else earlier)
    ):
        copying = f'the earlier parts store "{next(iter(copying[1] or int96))}" in another way'
    recipe, peculiar = (None, int96) if isinstance(copying, str) else copying
    why = redact(copying) if isinstance(copying, str) else None
    job.written = {"kept_columns": "copied" if recipe else "rewritten", "why_rewritten": why}
    intact = recipe.copied if recipe else int96
    changes = changes_in_rewriting(table.shards, [m for m in members if m.name not in intact], extent)
    wide = {name for shard in examples_of(table.shards) if shard.layout for name in shard.layout.int128}
    changes |= {
        m.name: "has its 128-bit integers as 16 little-endian bytes in the output" for m in members if m.name in wide
    }
    return Passage(recipe, bool(int96), peculiar, changes)


def _staying_int96(table: Table, members: Sequence[pa.Field], extent: Int96Extent) -> Peculiar:
    """Arrow writes all timestamps as INT96 or none. Spark's need not stay so, as its schema says what they are."""
    times = [member.name for member in members if has_timestamps(member.type)]
    layouts = [shard.layout for shard in examples_of(table.shards)]
    stay = not extent.far and all(each and not each.is_sparks and each.int96.issuperset(times) for each in layouts)
    return dict.fromkeys(times, _INT96) if stay else {}


def survey_int96(job: Job, table: Table, names: Collection[str]) -> tuple[Table, Int96Extent]:
    """Look at the INT96 columns that are to be written. Returns the table with nanoseconds where they are needed."""
    calls = [
        (shard, wanted)
        for shard in table.shards
        if shard.rows and shard.layout and not shard.layout.is_sparks  # Spark has microseconds only.
        if (wanted := shard.layout.int96.intersection(names) - shard.encrypted)
    ]
    found = job.runner.reduce("plan", _extent, calls, None, concatenated, minor=True) if calls else []
    far, fine = (frozenset[str]().union(*(each[k] for each in found)) for k in range(2))
    if far or not fine:  # One unit serves all the INT96 columns of a file.
        return table, Int96Extent(far, fine)
    schemas = {
        id(shard.schema): pa.schema(
            [m.with_type(in_unit(m.type, "ns")) if m.name in fine else m for m in shard.schema], shard.schema.metadata
        )
        for shard in examples_of([shard for shard, _ in calls])
    }
    return Table([replace(s, schema=schemas.get(id(s.schema), s.schema)) for s in table.shards]), Int96Extent(far, fine)


def _extent(call: tuple[Shard, frozenset[str]], _: None) -> list[Int96Extent]:
    return [int96_extent(*call)]


def _plan_copying(table: Table, schema: pa.Schema, kept: int, extent: Int96Extent) -> tuple[CopyPlan, Peculiar] | str:
    """How to copy the first `kept` columns of a schema, or why they cannot be."""
    if not table.rows:
        return "the input has no rows"
    if masked := next((shard for shard in table.shards if shard.rows and shard.deleted_rows), None):
        return f"{masked} holds deleted rows"
    examples = examples_of(table.shards)
    for shard in examples:
        if shard.layout is None or shard.layout.doubt:
            return f"{shard} cannot be copied from, as {shard.layout.doubt if shard.layout else 'it is not Parquet'}"
    first, layout = examples[0], examples[0].layout
    assert layout is not None
    stored, fields, own = layout.columns(), layout.arrow_fields(), Names(first.schema.names)
    members = list(schema)[:kept]
    keys = {m.name for m in members if m.name in table.columns and table.columns[m.name].from_path}
    # Readers built on Arrow wrap INT96 dates around beyond 2262, which Spark's tables often use for "never".
    recoded = (layout.int96 if layout.is_sparks else extent.far - extent.fine) & set(schema.names)
    logged = [shard.layout for shard in examples if shard.layout and shard.projection]
    copied = [m for m in members if m.name not in keys and all(each.means(m.name) for each in logged)]
    expected = _descriptions(first, stored, copied)
    for shard in examples:
        assert shard.layout is not None
        if (shard.layout.writer, shard.layout.is_sparks) != (layout.writer, layout.is_sparks):
            return f"{first} and {shard} have different writers"
        found, own = (
            expected if shard is first else _descriptions(shard, shard.layout.columns(), copied),
            Names(shard.schema.names),
        )
        odd = [m.name for m in copied if found[m.name] is None or found[m.name] != expected[m.name]]
        if odd := odd or [key for key in sorted(keys) if own.match(key)]:
            return f'"{odd[0]}" is not stored in the same way in {shard} and in the rest of the table'
    if not (copied := [member for member in copied if member.name not in recoded]):
        return "no stored column is kept"
    described = {m.name: m if logged else _with_index(fields.get(m.name, m), m.type) for m in copied}
    recipe = CopyPlan(
        pa.schema([described.get(member.name, member) for member in schema], schema.metadata),
        frozenset(described),
        frozenset(keys),
        frozenset([SCORE]),
        layout.arrow is not None,
    )
    return recipe, _peculiarities(layout, stored, copied, extent)


def _peculiarities(
    layout: ParquetLayout, stored: dict[str, Stored], members: Sequence[pa.Field], extent: Int96Extent
) -> Peculiar:
    def is_plain(name: str) -> bool:
        return stored[name].is_flat_and_nullable and not stored[name].annotations() and name not in layout.int96

    peculiar, others = Peculiar(), [member for member in members if not is_plain(member.name)]
    for name, rewritten in as_rewritten(pa.schema(others)).items() if others else ():
        if name in layout.int96 - extent.far and stored[name].is_flat_and_nullable:
            peculiar[name] = _INT96
        elif layout.arrow is None or stored[name].encoded() != rewritten.encoded():
            peculiar[name] = hashlib.sha256(stored[name].encoded()).hexdigest()[:16]
    return peculiar


def _descriptions(shard: Shard, stored: dict[str, Stored], members: Sequence[pa.Field]) -> dict[str, object]:
    """All that a footer says of each column, or None if the output's column is not just that."""
    assert shard.layout is not None
    fields = shard.layout.arrow_fields()
    own = (
        {member.name: member for member in shard.schema}
        if shard.projection or list(stored) == shard.schema.names
        else {}
    )

    def describe(member: pa.Field) -> object:
        name = member.name
        if name not in own or name not in stored or _with_index(own[name], member.type).type != member.type:
            return None
        arrow = _with_index(fields[name], member.type) if fields and not shard.projection else None
        same_tags = field_tags(own[name]) == field_tags(member)
        return (stored[name].encoded(), arrow, arrow and field_tags(arrow)) if same_tags else None

    return {member.name: describe(member) for member in members}


def _with_index(member: pa.Field, kind: pa.DataType) -> pa.Field:
    """The width of a dictionary's index is only a note to the reader, and pages are the same whatever it is."""
    if pa.types.is_dictionary(own := member.type) and pa.types.is_dictionary(kind):
        return member.with_type(pa.dictionary(kind.index_type, own.value_type, own.ordered))
    return member


def changes_in_rewriting(shards: Sequence[Shard], members: Sequence[pa.Field], extent: Int96Extent) -> Changes:
    """What a reader of the input would not find again in these columns, once Arrow has encoded them."""
    changes, examples = Changes(), [shard for shard in examples_of(shards) if shard.layout]
    rewritten = as_rewritten(pa.schema(members)) if examples and members else {}
    by_name, match = {member.name: member for member in members}, Names(member.name for member in members).match
    for shard in examples if members else ():
        assert shard.layout is not None
        stored = shard.layout.columns()
        if shard.projection:
            stored = {name: stored[m.name] for name, m in shard.projection.sources.items() if m.name in stored}
        for own in (own for own in shard.schema if match(own.name)):
            member = by_name[match(own.name) or ""]
            lost = (
                stored[own.name].annotations() - rewritten[member.name].annotations() if own.name in stored else set()
            )
            lost -= {"TIME WITH TIME ZONE"} if shard.layout.arrow else set()  # Arrow once marked every time so.
            if lost:
                changes[member.name] = (
                    f"is {listing(sorted(lost))} in the input, but a plain {_short(member.type)} in the output"
                )
            elif own.name in shard.layout.int96 and not shard.layout.is_sparks:
                cut = ", without the digits below a microsecond" if extent.far and own.name in extent.fine else ""
                changes[member.name] = f"is INT96 in the input, but {member.type} in the output{cut}"
            elif own.name not in shard.blank and own.type != pa.null() and field_tags(own) != field_tags(member):
                changes[member.name] = f"is plain {member.type} in the output, as the shards describe it differently"
    return changes


def changes_in_joining(shards: Sequence[Shard], members: Sequence[pa.Field]) -> Changes:
    """The columns that some Parquet shard has in another type than the one which holds them all."""
    types, match = {member.name: member.type for member in members}, Names(member.name for member in members).match
    return {
        name: f"is {types[name]} in the output, to hold the types of all the shards"
        for shard in examples_of(shards)
        if shard.layout
        for own in shard.schema
        if (name := match(own.name)) and own.name not in shard.blank and own.type != pa.null()
        if not _is_alike(own.type, types[name])
    }


def _short(kind: pa.DataType) -> str:
    return str(kind).partition("<")[0]


def _is_alike(own: pa.DataType, kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(own) != pa.types.is_dictionary(kind):
        return False
    return plain_type(own) == plain_type(kind) or (is_text(own) and is_text(kind))


def warn_of(job: Job, changes: Changes) -> None:
    by_change: dict[str, list[str]] = {}
    for name, change in changes.items():
        by_change.setdefault(change, []).append(f'"{name}"')
    for change, names in by_change.items():
        job.warn(f"{'each of ' * bool(names[1:])}{listing(names, 100)} {change}.")
