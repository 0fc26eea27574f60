"""Print how two runs differ: `python -m jobs.hosts.compare LOCAL_NAME FETCHED_NAME`. Numbers must be equal."""

import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

#: The part of a path that differs between the desk and S3.
_STORAGE = r"(s3://tables|(/[^\s\"]*/)?local)/(out/[\w-]+)?"
#: These tell of the run, and not of the table.
_CIRCUMSTANCES = {"timings", "seconds", "finished", "scheduler"}


def differences(local: Path, fetched: Path) -> Iterator[str]:
    results = (json.loads(re.sub(_STORAGE, "", (side / "result.json").read_text())) for side in (local, fetched))
    yield from _of_values("result", *results)
    ours, theirs = _tables_in(local), _tables_in(fetched)
    if not ours or ours.keys() != theirs.keys():
        yield f"the tables are {sorted(ours)} here and {sorted(theirs)} there"
    for name in ours.keys() & theirs.keys():
        yield from _of_tables(name, _rows_of(ours[name]), _rows_of(theirs[name]))


def _of_values(name: str, ours: Any, theirs: Any) -> Iterator[str]:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        for key in sorted((ours.keys() | theirs.keys()) - _CIRCUMSTANCES):
            yield from _of_values(f"{name}.{key}", ours.get(key), theirs.get(key))
    elif isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        for k, pair in enumerate(zip(ours, theirs, strict=True)):
            yield from _of_values(f"{name}[{k}]", *pair)
    elif ours != theirs:
        yield f"{name} is {ours!r} here and {theirs!r} there"


def _tables_in(folder: Path) -> dict[str, list[Path]]:
    """The parts in each folder, in their order."""
    tables = defaultdict(list)
    for path in sorted(folder.rglob("*.parq*")):
        tables[str(path.parent.relative_to(folder))].append(path)
    return tables


def _rows_of(parts: list[Path]) -> Iterator[pa.RecordBatch]:
    for path in parts:
        with pq.ParquetFile(path) as file:
            yield from (batch for batch in file.iter_batches(2**20) if batch.num_rows)


def _of_tables(name: str, ours: Iterator[pa.RecordBatch], theirs: Iterator[pa.RecordBatch]) -> Iterator[str]:
    """The first difference. The two may be cut into parts at other rows."""
    position, a, b = 0, next(ours, None), next(theirs, None)
    while a is not None and b is not None:
        if a.schema != b.schema:
            yield f"{name} has other columns from row {position:,} on"
            return
        count = min(len(a), len(b))
        if unequal := [key for key in a.schema.names if not _plain(a[key][:count]).equals(_plain(b[key][:count]))]:
            yield f"{name} differs in {', '.join(unequal)}, within rows {position:,} to {position + count - 1:,}"
            return
        position += count
        a, b = a[count:] or next(ours, None), b[count:] or next(theirs, None)
    if a is not None or b is not None:
        yield f"{name} has {position:,} rows on one side, and more on the other"


def _plain(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    if pa.types.is_floating(column.type):
        return column.view(f"int{column.type.bit_width}")  # NaN is then equal to itself.
    return pc.replace_substring_regex(column, _STORAGE, "") if column.type == pa.string() else column


if __name__ == "__main__":
    for difference in differences(Path("local/out", sys.argv[1]), Path("fetched/out", sys.argv[2])):
        print(difference)
