"""No float that is encoded for the output has bounds, which would hide its NaN from DuckDB's filters."""

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import typicality
from tests.making import write
from tests.tables.lakes.writers import FIT, Delta, rows
from tests.tables.parquet.reading import chunks_of, parts

X = np.r_[np.nan, np.linspace(0, 1, 99)]


def bounded(out):
    chunks = [chunk for part in parts(out) for chunk in chunks_of(part)]
    return {chunk.path_in_schema for chunk in chunks if chunk.statistics and chunk.statistics.has_min_max}


@pytest.mark.parametrize("width", ["f2", "f4", "f8"])
def test_a_rewritten_float_has_no_bounds(tmp_path, width):
    x = pa.array(X.astype(width))
    table = rows(0, 100).append_column("x", x).append_column("s", pa.StructArray.from_arrays([x], ["x"]))
    write(tmp_path / "t.parquet", table)
    typicality.run(tmp_path / "t.parquet", out=tmp_path / "out", only_outliers=True, contamination=0.5, **FIT)
    assert bounded(tmp_path / "out") == {"n", "day", "outlier_score", "is_outlier", "source_shard", "source_row"}


def test_a_float_that_is_encoded_beside_copied_columns_has_no_bounds(tmp_path):
    lake = Delta(tmp_path, rows(0, 100).append_column("s", pa.array([{"x": x, "k": 1} for x in X])))
    typicality.run(lake.path, out=tmp_path / "out", **FIT)
    assert {"a", "s.k", "outlier_score"} <= bounded(tmp_path / "out") and "s.x" not in bounded(tmp_path / "out")
    assert duckdb.sql(f"select n from read_parquet({parts(tmp_path / 'out')}) where s.x > 1000").fetchall() == [(0,)]
