"""`scan` in Python: a table in memory goes in, and DataFrames come out."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import pyarrow.parquet as pq

from typicality.commands.result import Result
from typicality.errors import InputError
from typicality.progress import printable
from typicality.records import SuspectRecord
from typicality.settings import is_table

if TYPE_CHECKING:
    import pandas as pd

_ROW_GROUP = 2**18
_ROW = ["score", "reason", "expected", "note", "shard", "row"]


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanResult(Result):
    """The run record, with three of its lists as DataFrames."""

    findings: "pd.DataFrame"
    suspects: "pd.DataFrame"
    columns: "pd.DataFrame"

    def __repr__(self) -> str:
        shown = self.findings[["rows", "finding"]].head(10).map(printable).to_string(index=False)
        counts = f"{self.rows_flagged:,} of {self.rows_scored:,} rows flagged"
        return f"{counts}\n{shown}" if len(self.findings) else counts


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


def with_frames(result: Result, starts: dict[str, int] | None = None) -> ScanResult:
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
    frames = {
        "findings": pd.DataFrame(findings, columns=["finding", "column", "rows", *_ROW]).astype({"row": "Int64"}),
        "suspects": pd.DataFrame(map(described, result.suspects), columns=_ROW),
        "columns": pd.DataFrame(result.columns),
    }
    return ScanResult(**vars(result) | frames)
