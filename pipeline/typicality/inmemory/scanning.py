"""`scan` in Python: a table in memory goes in, and DataFrames come out."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import pyarrow as pa
import pyarrow.parquet as pq

from typicality.commands.result import Result
from typicality.errors import InputError
from typicality.progress import printable
from typicality.records import SuspectRecord
from typicality.reporting.wording import verdict
from typicality.settings import is_table
from typicality.tables.faults.faults_file import SCHEMA

if TYPE_CHECKING:
    import pandas as pd

_ROW_GROUP = 2**18
_ROW = ["score", "reason", "expected", "note", "shard", "row"]


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanResult(Result):
    """The run record, with three of its lists as DataFrames, and every fault in another."""

    faults: "pd.DataFrame"
    findings: "pd.DataFrame"
    suspects: "pd.DataFrame"
    columns: "pd.DataFrame"

    def __repr__(self) -> str:
        groups = [
            f"{group['count']:>9,}  {printable(group['column'] or 'whole rows')}: {group['kind']}"
            for group in self.fault_groups[:10]
        ]
        return "\n".join([f"{verdict(vars(self))} {self.rows_flagged:,} rows are flagged as unusual.", *groups])


def as_table(data: Any) -> Any:
    """A matrix, a dict of columns or a series of numbers as a DataFrame. Anything else may be paths."""
    is_series = getattr(getattr(data, "dtype", None), "kind", "O") in "biufmM"
    if is_table(data) or not (is_series or isinstance(data, Mapping) or getattr(data, "ndim", 1) > 1):
        return data
    import pandas as pd

    try:
        return pd.DataFrame(data).rename(columns=lambda name: f"x{name}" if isinstance(name, int) else name)
    except ValueError as error:
        raise InputError(f"the input cannot be made a table: {error}") from None


@contextmanager
def as_files(table: Any) -> Iterator[tuple[Path, dict[str, int]]]:
    """The table as temporary Parquet files, and the first row of each.

    A Dask table passes through memory a partition at a time.
    """
    from typicality.inmemory.frames import arrow_table

    if type(table).__name__ == "LazyFrame":
        table = table.collect()
    parts = (part.compute() for part in table.to_delayed()) if dask.is_dask_collection(table) else [table]
    with tempfile.TemporaryDirectory(prefix="typicality-") as folder:
        starts, rows = {}, 0
        for k, part in enumerate(map(arrow_table, parts)):
            if len(set(part.column_names)) < part.num_columns:
                raise InputError("two columns of the table have the same name. Rename one.")
            pq.write_table(part, Path(folder, f"part-{k}.parquet"), row_group_size=_ROW_GROUP)
            starts[f"part-{k}.parquet"], rows = rows, rows + part.num_rows
        yield Path(folder), starts


@contextmanager
def as_faults_file(faults: Any) -> Iterator[Path]:
    """A table of faults as a temporary folder. An edit may have put a number among the texts of a pandas column."""
    if hasattr(faults, "select_dtypes"):
        faults = faults.astype(dict.fromkeys(faults.select_dtypes("object", exclude="string").columns, "string"))
    with as_files(faults) as (folder, _):
        yield folder


def with_frames(result: Result, fault_tables: list[pa.Table], starts: dict[str, int] | None = None) -> ScanResult:
    """With `starts`, the input was in memory, so a row's place is its position there."""
    import pandas as pd

    def described(suspect: SuspectRecord | None) -> Mapping[str, object]:
        if suspect is None:
            return dict.fromkeys(_ROW)
        line: dict[str, object] = {name: value for name, value in suspect.items() if name in _ROW}
        if starts is not None:
            line |= {"shard": None, "row": suspect["row"] + starts[Path(suspect["shard"]).name]}
        return line

    findings = [{**each, **described(each["example"])} for each in result.findings]
    faults = pa.concat_tables([SCHEMA.empty_table(), *fault_tables]).to_pandas()
    frames = {
        "faults": faults if starts is None else _by_position(faults, starts),
        "findings": pd.DataFrame(findings, columns=["finding", "column", "rows", *_ROW]).astype({"row": "Int64"}),
        "suspects": pd.DataFrame(map(described, result.suspects), columns=_ROW),
        "columns": pd.DataFrame(result.columns),
    }
    return ScanResult(**vars(result) | frames)


def _by_position(faults: "pd.DataFrame", starts: dict[str, int]) -> "pd.DataFrame":
    """The temporary files mean nothing to the caller, also where a duplicate's note says which row came first."""
    first_rows = [starts[Path(shard).name] for shard in faults["source_shard"]]

    def in_table(note: str, start: int) -> str:
        found = re.search(r"(?<= The first is row )(\d+)(?: of .*(part-\d+\.parquet))?\.$", note)
        return f"{note[: found.start()]}{int(found[1]) + starts.get(found[2], start)}." if found else note

    if len(faults) and len(starts) > 1:
        faults["note"] = list(map(in_table, faults["note"], first_rows))
        faults["source_row"] += first_rows
    return faults.assign(source_shard=None)
