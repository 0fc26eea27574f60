"""A workbook, a JSON array and an Arrow file each give the result of the same table as Parquet."""

import json
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client

import typicality
from tests.making import cloud
from tests.tables.text.workbooks.writing import workbook

ROWS = [
    {"a": a, "b": b, "c": c, "zone": ["north", "south"][k % 2], "day": date(2024, 1, 1) + timedelta(k % 50)}
    for k, (a, b, c) in enumerate(cloud(400).round(6).tolist())
]


def write(path, rows):
    path.parent.mkdir(exist_ok=True)
    table = pa.Table.from_pylist(rows)
    if path.suffix == ".xlsx":
        path.write_bytes(workbook({"Other": [[1, 2]] * 3, "Data": [["Title"], list(rows[0]), *map(dict.values, rows)]}))
    elif path.suffix == ".json":
        path.write_text(json.dumps(rows, indent=1, default=str))
    elif path.suffix == ".feather":
        with pa.ipc.new_file(str(path), table.schema) as writer:
            writer.write_table(table, max_chunksize=70)
    else:
        pq.write_table(table, path)
    return path


@pytest.fixture(scope="module")
def cluster():
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, set_as_default=False
    ) as client:
        yield client.scheduler.address


def assert_same(folder, expected):
    ours, theirs = pq.read_table(folder), pq.read_table(expected)
    np.testing.assert_allclose(ours["outlier_score"], theirs["outlier_score"], rtol=1e-9)
    assert ours.drop_columns("outlier_score").equals(theirs.drop_columns("outlier_score"))


@pytest.mark.parametrize("suffix", [".xlsx", ".json", ".feather"])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_nightly_files_give_the_output_of_parquet(tmp_path, suffix, on_cluster, request):
    options = {"degree": 2, "sheet": 2, "scheduler": request.getfixturevalue("cluster") if on_cluster else None}
    for kind in (suffix, ".parquet"):
        folder = tmp_path / kind[1:]
        for day, rows in enumerate([ROWS[:300], ROWS[300:]]):
            write(folder / f"day{day}{kind}", rows)
            result = typicality.update(folder, model=f"{folder}.model", out=f"{folder}.out", **options)
            assert (result.shards_read, result.rows_read) == (1, len(rows))
    assert_same(tmp_path / f"{suffix[1:]}.out", tmp_path / "parquet.out")


@pytest.mark.parametrize("suffix", [".xlsx", ".json", ".feather"])
def test_a_scan_finds_what_it_finds_in_parquet(tmp_path, suffix):
    for kind in (suffix, ".parquet"):
        typicality.scan(write(tmp_path / f"t{kind}", ROWS), out=tmp_path / kind[1:], sheet="Data")
    assert_same(tmp_path / suffix[1:], tmp_path / "parquet")
