"""Arrow IPC files and streams."""

import io
import random
from datetime import date, datetime, time
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import cloud
from tests.making import table_of as numbers_of
from tests.tables.mutating import mutated, outcome
from tests.tables.text.reading import refusal, save, table_at, table_of, values

TABLE = pa.table({"n": range(7), "s": [*"abcdef", None], "lists": [[k] * k for k in range(7)]})


def written(table, new=pa.ipc.new_file, **options):
    with new(file := io.BytesIO(), table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=3)
    return file.getvalue()


@pytest.mark.parametrize(("new", "groups"), [(pa.ipc.new_file, (3, 3, 1)), (pa.ipc.new_stream, (7,))])
@pytest.mark.parametrize("compression", [None, "zstd"])
def test_any_columns_of_a_file_or_a_stream_are_read(tmp_path, new, groups, compression):
    table = table_of(tmp_path, written(TABLE, new, compression=compression), "t")
    assert table.shards[0].row_groups == groups and values(table) == TABLE.to_pydict()
    assert values(table, ["lists", "n"]) == TABLE.select(["lists", "n"]).to_pydict() and values(table, []) == {}


def outputs(folder, **options):
    for name in ("t.feather", "t.parquet"):
        typicality.run(folder / name, features="a,b,c", degree=2, out=folder / f"{name}.out", **options)
    return [pq.read_table(folder / f"{name}.out") for name in ("t.feather", "t.parquet")]


def test_what_polars_writes_gives_the_output_of_its_parquet(tmp_path):
    frame = pl.from_arrow(numbers_of(cloud(90))).with_columns(
        text=pl.lit("long enough not to be inlined"),
        label=pl.Series(["x", "y", "z"] * 30, dtype=pl.Categorical),
        pair=pl.struct(p=pl.lit("a"), q=pl.col("a")),
        words=pl.lit(["a", "b"]),
        day=pl.lit(date(2024, 3, 1)),
        money=pl.lit(Decimal("1.25")),
    )
    frame.write_ipc(tmp_path / "t.feather")
    frame.write_parquet(tmp_path / "t.parquet")
    ours, expected = outputs(tmp_path, by="label")
    assert ours.to_pydict() == expected.to_pydict()


def test_what_pandas_writes_comes_back_to_pandas(tmp_path):
    frame = numbers_of(cloud(90)).to_pandas()
    frame["count"] = pd.array([1, None, 3] * 30, "Int64")
    frame["label"] = pd.Categorical(["x", "y", "z"] * 30)
    frame["month"] = pd.period_range("2020-01", periods=90, freq="M")
    frame.to_feather(tmp_path / "t.feather")
    frame.to_parquet(tmp_path / "t.parquet")
    ours, expected = outputs(tmp_path)
    pd.testing.assert_frame_equal(ours.to_pandas(), expected.to_pandas())


def test_types_that_parquet_lacks_are_converted_or_left_out_with_a_warning(tmp_path):
    columns = {
        "second": pa.array([datetime(2024, 3, 1)], pa.timestamp("s")),
        "clock": pa.array([time(8)], pa.time32("s")),
        "day": pa.array([date(2024, 3, 1)], pa.date64()),
        "run": pa.RunEndEncodedArray.from_arrays([1], ["a"]),
    }
    span = pa.array([(1, 2, 3)], pa.month_day_nano_interval())
    table = table_of(tmp_path, written(pa.table({"span": span, **columns})), "t.arrow")
    assert values(table) == pa.table(columns).to_pydict() and '"span" (month_day_nano' in table.shards[0].notes[0]


def test_a_folder_of_arrow_files_is_read_unless_it_has_other_tables(tmp_path):
    save(tmp_path, {"1.arrow": written(TABLE), "2.feather": written(TABLE[:0]), "state.json": '{"a": 1}'})
    assert table_at(tmp_path).rows == 7
    assert table_at(save(tmp_path, {"3.csv": "n\n1\n"})).rows == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (written(TABLE)[:-20], "truncated"),
        (written(TABLE, pa.ipc.new_stream)[:-20], "truncated"),
        (written(TABLE) * 2, "several Arrow files joined"),
        (written(TABLE, pa.ipc.new_stream) * 2, "several Arrow files joined"),
        (written(TABLE.rename_columns(["n", "n", "m"])), 'two columns called "n"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, cause):
    assert cause in refusal(tmp_path, content, "t.arrow")


def test_a_damaged_file_is_read_or_refused(tmp_path, seeds=range(300)):
    for seed in seeds:
        found = outcome(tmp_path / "t.arrow", mutated(written(TABLE), random.Random(seed)))
        assert found.refusal or found.rows == 7 or found.warnings, seed
