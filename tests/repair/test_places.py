"""Shards, lakes, clusters and kills, and the folders that a repair must leave alone."""

import itertools
import os
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import typicality
from tests.making import write
from tests.processes import killed_at
from tests.repair.conftest import faults, outputs
from tests.tables.lakes.masking import MaskedDelta
from tests.tables.lakes.writers import rows
from typicality import InputError
from typicality.engine.repair import routing

ROWS = 300_000  # in each of two shards, which makes several tasks


@pytest.fixture
def days(tmp_path):
    """Three shards of one name, and a fault in each."""
    paths = [write(tmp_path / f"in/day={day}/part.parquet", pa.table({"x": [5, 5, 5]})) for day in range(3)]
    return pd.concat(faults((day, "x", "5", str(day), "order"), shard=path) for day, path in enumerate(paths))


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree, os.symlink])
def test_the_input_may_have_moved(days, repaired, tmp_path, move):
    move(tmp_path / "in", tmp_path / "elsewhere")
    done = repaired(tmp_path / "elsewhere", days)
    assert done.table.to_pydict() == {"x": [0, 5, 5, 5, 1, 5, 5, 5, 2], "day": [0, 0, 0, 1, 1, 1, 2, 2, 2]}


def test_the_faults_of_other_shards_are_passed_over(days, repaired, tmp_path):
    shutil.copytree(tmp_path / "in/day=1", tmp_path / "copy/day=1")
    for folder in ("in", "copy"):
        done = repaired(tmp_path / folder / "day=1", days)
        assert done.table["x"].to_pylist() == [5, 1, 5] and done.result.faults_elsewhere == 2
        assert "passed over" in done.result.warnings[0]
        with pytest.raises(InputError, match="Give the input that was scanned"):
            repaired(tmp_path / folder / "day=1", days[:1])


def test_a_renamed_file_is_taken_unless_it_could_be_another(days, repaired, tmp_path):
    assert repaired(write(tmp_path / "new.parquet", pa.table({"x": [5, 5]})), days[1:2]).table["x"].to_pylist() == [
        5,
        1,
    ]
    with pytest.raises(InputError, match="not clear which is which"):
        repaired(write(tmp_path / "part.parquet", pa.table({"x": [5, 5, 5]})), days)


def test_the_faults_of_a_table_in_memory_count_its_rows_across_the_shards(days, repaired, tmp_path):
    done = repaired(tmp_path / "in", faults((7, "x", "5", "0", "order")))
    assert done.table["x"][7].as_py() == 0 and list(done.changes.source_row) == [1]


def test_shards_of_text_are_typed_together_each_by_its_own_decimal_mark(repaired, tmp_path):
    (tmp_path / "in").mkdir()
    for name, cells in {"a": "1\n1;bad\n1;2", "b": "1,5\n1;NA\n1;2,5"}.items():
        (tmp_path / f"in/{name}.csv").write_text(f"n;x\n1;{cells}\n")
    done = repaired(tmp_path / "in", faults((1, "x", "bad", "7", "format"), shard=tmp_path / "in/a.csv"))
    assert done.table["x"].to_pylist() == [1, 7, 2, 1.5, None, 2.5]


def test_the_deleted_rows_of_a_lake_count_and_are_not_written(repaired, tmp_path):
    lake = MaskedDelta(tmp_path / "lake", rows(0, 20))
    lake.mask([2, 3])
    (file,) = lake.path.glob("*.parquet")
    done = repaired(lake.path, faults((5, "n", "5", "500", "order"), shard=file))
    assert done.table["n"].to_pylist() == [0, 1, 4, 500, *range(6, 20)]
    for row in (3, 20):
        with pytest.raises(InputError, match=f"row {row} of .* no such row"):
            repaired(lake.path, faults((row, "n", str(row), "500", "order"), shard=file))


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A table, its faults in no order, and the numbers that a repair should leave."""
    folder, numbers = tmp_path_factory.mktemp("large"), np.arange(2 * ROWS)
    for k, some in enumerate(np.split(numbers, 2)):
        write(folder / f"in/{k}.parquet", pa.table({"n": some, "m": some // 2}), row_group_size=50_000)
    wrong = np.random.default_rng(0).permutation(numbers)[:3000]
    listed = faults(*((n % ROWS, "n", str(n), str(-n) if n % 3 else None, "order") for n in wrong))
    listed.assign(source_shard=[str(folder / f"in/{n // ROWS}.parquet") for n in wrong]).to_csv(folder / "faults.csv")
    numbers[wrong] *= -1
    call = {"input": folder / "in", "faults": folder / "faults.csv", "set_aside": True}
    return call, np.delete(numbers, wrong[wrong % 3 == 0])


def test_a_cluster_mends_every_task_when_the_faults_come_in_many_pieces(large, tmp_path, monkeypatch):
    monkeypatch.setattr(routing, "_HELD_BYTES", 0)
    monkeypatch.setattr("typicality.tables.faults.fault_reader._BATCH_ROWS", 700)
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        done = outputs(typicality.repair(**large[0], out=tmp_path / "out"))
    np.testing.assert_array_equal(done.table["n"], large[1])
    assert len(list(tmp_path.glob("out/*.parquet"))) > 1


def test_a_repair_killed_at_any_step_leaves_a_whole_output_and_the_rerun_finishes_it(days, tmp_path):
    out, call = tmp_path / "work/out", {"input": tmp_path / "in", "faults": tmp_path / "faults.csv", "overwrite": True}
    days[:1].to_csv(call["faults"])
    old = outputs(typicality.repair(**call, out=out)).table
    shutil.copytree(out.parent, tmp_path / "before")
    days.to_csv(call["faults"])
    new = outputs(typicality.repair(**call, out=out)).table
    for step in itertools.count():
        shutil.rmtree(out.parent)
        shutil.copytree(tmp_path / "before", out.parent)
        if not killed_at(step, tmp_path, "repair", **call, out=out):
            break
        assert (pq.read_table(out), len(pq.read_table(out / "_changes"))) in [(old, 1), (new, 3)]
        assert outputs(typicality.repair(**call, out=out)).table == new and os.listdir(out.parent) == ["out"]
    assert step > 20


def test_a_rerun_reuses_finished_parts_only_while_the_faults_are_the_same(days, tmp_path, monkeypatch):
    call = {"input": tmp_path / "in", "faults": days, "out": tmp_path / "out", "overwrite": True}

    def cut_short():
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr("typicality.tables.output.Output.publish", lambda *_: 1 / 0)
            typicality.repair(**call)
        return next(tmp_path.glob(".out*/*/part-*.staged")).stat().st_mtime_ns

    staged = cut_short()
    assert typicality.repair(**call).cells_changed == 3
    assert next(tmp_path.glob("out/*.parquet")).stat().st_mtime_ns == staged
    cut_short()
    assert outputs(typicality.repair(**call | {"faults": days.assign(expected="9")})).table["x"][0].as_py() == 9


def test_nothing_else_is_replaced(days, tmp_path):
    days.to_parquet(tmp_path / "faults")
    call = {"input": tmp_path / "in", "faults": tmp_path / "faults"}
    fit = {"input": write(tmp_path / "numbers.parquet", rows(0, 50)), "degree": 1}
    typicality.run(**fit, out=tmp_path / "scores")
    for out, message in [("in", "overlaps the input"), ("in/new", "overlaps the input"), ("scores", "holds scores")]:
        with pytest.raises(InputError, match=message):
            typicality.repair(**call, out=tmp_path / out, overwrite=True)
    typicality.repair(**call, out=tmp_path / "out")
    with pytest.raises(InputError, match="already exists"):
        typicality.repair(**call, out=tmp_path / "out")
    with pytest.raises(InputError, match="is a repaired table"):
        typicality.update(**fit, out=tmp_path / "out", model=tmp_path / "model")
    kept = shutil.copy(tmp_path / "faults", tmp_path / "out/_faults.parq")
    with pytest.raises(InputError, match="overlaps the faults"):
        typicality.repair(tmp_path / "in", faults=kept, out=tmp_path / "out", overwrite=True)
