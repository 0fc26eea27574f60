"""Files on disk, read as a command reads them."""

import pyarrow as pa

from typicality.tables.discover import discover
from typicality.tables.shards import Shard, inspect_file
from typicality.tables.table import Table
from typicality.tables.tasks import plan_tasks, read_task
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.parsed import parsed_name


def save(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def inspect(path, **options):
    return [inspect_file(file, CsvOptions(**options)) for file in discover([str(path)], None)]


def table_at(path, **options):
    found = inspect(path, **options)
    assert [each.reason for each in found if not isinstance(each, Shard) and not each.stray] == []
    return Table([each for each in found if isinstance(each, Shard)])


def table_of(folder, content, name="t.csv", **options):
    return table_at(save(folder, {name: content}) / name, **options)


def refusal(folder, content, name):
    (found,) = inspect(save(folder, {name: content}) / name)
    return found.reason


def values(table, names=None):
    schema = table.schema(list(table.columns) if names is None else names)
    parts = [part for task in plan_tasks(table.shards, 1, 1) for _, part in read_task(task, schema, 1000)]
    whole = pa.concat_tables(parts)
    assert whole.schema.equals(schema) and sum(part.num_rows for part in parts) == table.rows
    return whole.to_pydict()


def parsed(table, name):
    """The parsed view, which must be the same with and without the text beside it."""
    view = parsed_name(name)
    alone = values(table, [view])[view]
    assert values(table, [view, name])[view] == values(table, [name, view])[view] == alone
    return alone


def notes(table):
    return " ".join(note for shard in table.shards if shard.csv for note in shard.csv.notes)


def column_file(*cells):
    return "n;x\n" + "".join(f'1;"{cell}"\n' for cell in cells)
