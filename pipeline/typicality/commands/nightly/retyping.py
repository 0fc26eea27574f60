"""Keep an output's types: parse times that are spelt in another way, and foresee what would become text."""

from contextlib import suppress
from typing import Any

import pyarrow as pa

from typicality.batches.wording import shown
from typicality.commands.append import stored_schema
from typicality.engine.job import Job, concatenated
from typicality.errors import InputError
from typicality.model.model import Model
from typicality.tables.names import Names
from typicality.tables.output import read_manifest
from typicality.tables.schema import Column
from typicality.tables.shards import Shard, is_text, with_times
from typicality.tables.table import Table
from typicality.tables.tasks import Piece, Task, read_task
from typicality.tables.text.parsed import parsed_field
from typicality.tables.text.values.spellings import MISSING, is_among

_ROWS = 2**16


def typed_output_columns(job: Job) -> list[pa.Field]:
    """The input's columns that the job's output holds as something other than text."""
    out = job.settings.paths.out
    manifest = read_manifest(job.place(out)) if out else None
    if not manifest or "schema" not in manifest:
        return []
    others = {*manifest.get("added", ()), *manifest.get("blank", ())}
    return [member for member in stored_schema(manifest) if member.name not in others and not is_text(member.type)]


def turned_to_text(job: Job, model: Model, table: Table, written: list[pa.Field]) -> list[str]:
    """Those of the output's columns that would become text if a table joined it."""
    if suspects := _joining_as_text(table, written):
        suspects = _joining_as_text(with_the_outputs_times(job, model, table, pa.schema(suspects)), suspects)
    return [member.name for member in suspects]


def _joining_as_text(table: Table, written: list[pa.Field]) -> list[pa.Field]:
    found, match = [], Names(table.columns).match
    for member in written:
        column = table.columns.get(match(member.name) or member.name)
        if column and column.types and not column.from_path:
            shard = next(iter(column.types.values()))
            with suppress(InputError):  # Types that cannot be joined at all are a problem of their own.
                if is_text(Column(member.name, {member.type: shard} | column.types).type()):
                    found.append(member)
    return found


def with_the_outputs_times(job: Job, model: Model, table: Table, written: pa.Schema | None) -> Table:
    """Where the output has times and a shard has text, the text is parsed, if every cell of it can be."""
    times = [member for member in written or () if pa.types.is_timestamp(member.type) or pa.types.is_date(member.type)]
    calls = [(shard, views) for shard in table.shards if (views := _views(model, shard, times))]
    if not calls:
        return table
    found = job.runner.reduce("plan", _first_texts, calls, None, concatenated, minor=True)
    parsed = {}
    for (shard, views), examples in zip(calls, found, strict=True):
        parsed[shard] = with_times(shard, {name: view for name, view in views.items() if name in examples})
        for name, example in examples.items() if not model.watch.is_checked else ():
            before = "2025-03-25 08:00:00"[: 19 if pa.types.is_timestamp(views[name].type) else 10]
            job.warn(
                f'the format of the dates in "{name}" has changed in {shard}: they are like {shown(example)}, and '
                f'were like "{before}". The output keeps them as times.'
            )
    return Table([parsed.get(shard, shard) for shard in table.shards], table.skipped)


def _views(model: Model, shard: Shard, times: list[pa.Field]) -> dict[str, pa.Field]:
    views = {}
    for member in times if shard.csv and shard.rows else ():
        meaning = shard.csv.meanings.get(member.name) if shard.csv else None
        if meaning is None or meaning.dtype is None or pa.types.is_time(meaning.dtype):
            continue
        order: Any = model.watch.history.date_orders.get(member.name) if meaning.doubt else meaning.order
        is_alike = getattr(meaning.dtype, "tz", None) == getattr(member.type, "tz", None)
        if is_alike and (order or not meaning.doubt):
            views[member.name] = parsed_field(member.name, meaning.dtype, order)
    return views


def _first_texts(call: tuple[Shard, dict[str, pa.Field]], _: None) -> list[dict[str, str]]:
    """A cell of each column in which nothing would be lost."""
    shard, views = call
    schema = pa.schema([*(shard.schema.field(name) for name in views), *views.values()])
    examples, spoilt = dict[str, str](), set()
    for _position, rows in read_task(
        Task(0, 0, (Piece(shard, range(len(shard.row_groups)), 0, shard.rows),)), schema, _ROWS
    ):
        for name, view in views.items():
            unread = rows[name].filter(rows[view.name].is_null()).drop_null().combine_chunks()
            if is_among(unread, MISSING).false_count:
                spoilt.add(name)
            if len(read := rows[name].filter(rows[view.name].is_valid())):
                examples.setdefault(name, read[0].as_py())
    return [{name: text for name, text in examples.items() if name not in spoilt}]
