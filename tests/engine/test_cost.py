"""Memory and work follow the job: long repeated values, very many columns and very many groups."""

import json
import logging
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import typicality
from tests.making import cloud, column, table_of, textbook_scores, write
from typicality import InputError
from typicality.detection.local.detector import LocalDetector
from typicality.detection.polynomials.detector import Ensemble
from typicality.tables import names
from typicality.tables.discover import discover
from typicality.tables.shards import inspect_file
from typicality.tables.tasks import plan_tasks, read_task
from typicality.tables.text.csv_options import CsvOptions

ROWS = 40_000


def texts(late=False):
    """200 MB of text from 20 values. With `late`, all but the end of it is short."""
    codes = np.arange(ROWS, dtype=np.int32) % 20 + 1
    words = ["", *(chr(65 + k) * 5000 for k in range(20))]
    return pa.array(words).take(np.r_[np.zeros(3 * ROWS * late, np.int32), codes])


def lists_of(values, length=1):
    return pa.ListArray.from_arrays(np.arange(0, len(values) + 1, length, dtype=np.int32), values)


SWELLING = {
    "dictionary": (texts, {}),
    "dictionary, late": (lambda: texts(late=True), {}),
    "struct": (lambda: pa.StructArray.from_arrays([texts(late=True)], ["text"]), {}),
    "list": (lambda: lists_of(texts(), 4), {}),
    "map": (lambda: pa.MapArray.from_arrays(np.arange(ROWS + 1), pa.array(["key"] * ROWS), texts()), {}),
    "fixed width": (lambda: texts().cast(pa.binary()).cast(pa.binary(5000)), {}),
    "equal numbers": (lambda: lists_of(pa.array(np.zeros(500 * ROWS)), 500), {}),
    "long lists, late": (
        lambda: pa.ListArray.from_arrays(np.r_[np.zeros(ROWS, int), np.arange(401) * 50_000], np.zeros(400 * 50_000)),
        {},
    ),
    "shared prefixes": (
        lambda: pa.array(["x" * 5000] * ROWS),
        {"use_dictionary": False, "column_encoding": {"value": "DELTA_BYTE_ARRAY"}},
    ),
}


@pytest.mark.parametrize("kind", SWELLING)
def test_a_small_file_that_decodes_to_much_is_read_in_small_batches(tmp_path, kind):
    make, options = SWELLING[kind]
    values = make()
    write(tmp_path / "in", {"value": values}, store_schema=False, compression="zstd", **options)
    shard = inspect_file(discover([str(tmp_path / "in")], None)[0], CsvOptions())
    rows = 0
    for position, table in read_task(plan_tasks([shard], 1, 1)[0], shard.schema, 2**18):
        assert table.nbytes < 64 * 2**20 < values.nbytes / 2
        assert table["value"][-1].as_py() == values[position + table.num_rows - 1].as_py()
        rows += table.num_rows
    assert rows == len(values)


def test_the_work_of_matching_names_is_linear_in_the_columns(tmp_path, monkeypatch):
    added, add = [], names.Names.add
    monkeypatch.setattr(names.Names, "add", lambda self, name: added.append(add(self, name)))
    x = np.random.default_rng(0).normal(size=(50, 5001))
    pd.DataFrame(x, columns=[f"X{j}" for j in range(5001)]).to_parquet(tmp_path / "in")
    with pytest.raises(InputError, match="5,001 features are over the limit"):
        typicality.run(tmp_path / "in", out=tmp_path / "out")
    typicality.run(tmp_path / "in", out=tmp_path / "out", features="x0,x1,x5000", degree=1)
    np.testing.assert_allclose(column(tmp_path / "out"), textbook_scores(x[:, [0, 1, 5000]], 1))
    assert len(added) < 40 * 5001


@pytest.fixture
def factored(monkeypatch):
    calls, fit = [], Ensemble.fit
    monkeypatch.setattr(Ensemble, "fit", lambda *args: calls.append(1) or fit(*args))
    return calls


@pytest.fixture
def grouped(tmp_path, caplog):
    caplog.set_level(logging.INFO, "typicality")
    write(tmp_path / "in/0", table_of(cloud(1100 * 20), g=np.arange(1100 * 20) // 20))
    result = typicality.fit(tmp_path / "in", model=tmp_path / "model", by="g", degree=1, contamination=0.1)
    assert any(record.getMessage().startswith("factor: ") for record in caplog.records)
    return result


@pytest.mark.parametrize("options", [{}, {"contamination": 0.2, "pvalues": True, "explain": True}, {"top": 2}])
def test_scoring_factors_only_the_groups_that_it_meets(tmp_path, grouped, factored, options):
    new = cloud(10, 1)
    write(tmp_path / "new", table_of(new, g=[7] * 9 + [-1]))
    result = typicality.score(tmp_path / "new", model=tmp_path / "model", out=tmp_path / "out", **options)
    assert (len(factored), result.rows_without_model, result.accuracy) == (1, 1, grouped.accuracy)
    assert options or result.groups == grouped.groups
    np.testing.assert_allclose(column(tmp_path / "out")[:9], textbook_scores(cloud(22_000)[140:160], 1, new[:9]))


def test_a_released_model_of_many_groups_is_not_factored_whole_either(tmp_path, grouped, factored):
    with zipfile.ZipFile(tmp_path / "model") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = {key: value for key, value in json.loads(members["model.json"]).items() if key != "profiles"}
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        for name, data in (members | {"model.json": json.dumps(header)}).items():
            archive.writestr(name, data)
    write(tmp_path / "new", table_of(cloud(10, 1), g=[7] * 10))
    result = typicality.score(tmp_path / "new", model=tmp_path / "model", out=tmp_path / "out")
    assert len(factored) == 1 and result.groups[7] == grouped.groups[7]


def test_an_update_factors_only_the_groups_that_it_changes_and_equals_a_refit(tmp_path, grouped, factored):
    write(tmp_path / "in/1", table_of(cloud(30, 1), g=[7] * 10 + [5000] * 20))
    result = typicality.update(tmp_path / "in", model=tmp_path / "model")
    assert len(factored) == 3  # group 7 before and after, and the new one
    refit = typicality.fit(tmp_path / "in", model=tmp_path / "refit", by="g", degree=1, contamination=0.1)
    assert [g["threshold"] for g in result.groups] == pytest.approx([g["threshold"] for g in refit.groups], rel=1e-9)


def labelled(rows):
    x = cloud(rows)
    return {"a": x[:, 0], "b": x[:, 1], "side": np.where(x[:, 0] > np.median(x[:, 0]), "north", "south")}


def test_one_row_group_is_scored_on_all_the_threads_with_the_result_of_one(tmp_path, monkeypatch):
    write(tmp_path / "in/part.parquet", labelled(150_000))
    typicality.fit(tmp_path / "in", model=tmp_path / "model", method="local")
    options = {"model": tmp_path / "model", "explain": True}
    typicality.score(tmp_path / "in", out=tmp_path / "one", workers=1, **options)
    score, arrivals, meeting = LocalDetector._score, [], threading.Barrier(2, timeout=60)

    def side_by_side(*arguments):
        arrivals.append(threading.get_ident())
        if len(arrivals) <= 2:
            meeting.wait()
        return score(*arguments)

    monkeypatch.setattr(LocalDetector, "_score", side_by_side)
    typicality.score(tmp_path / "in", out=tmp_path / "four", workers=4, **options)
    assert len(set(arrivals)) > 1
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "four"), pd.read_parquet(tmp_path / "one"))


def test_the_command_scans_numbers_and_labels_without_importing_pandas(tmp_path):
    write(tmp_path / "in/part.parquet", labelled(1000))
    command = [sys.executable, "-X", "importtime", "-m", "typicality", "scan", "in", "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "pyarrow" in imported and "pandas" not in imported
