"""What release 0.2.0 stored and gave must hold in every later one. Never regenerate these fixtures."""

import json
import shutil

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import typicality
from tests import released_program_0_2 as program
from tests.conftest import ROOT
from tests.test_released import assert_holds, in_memory

FOLDER = ROOT / "tests/fixtures/format-2"
#: The local method works in single precision. A processor that cannot fuse a product with a sum moves these scores
#: by up to 3e-5.
LOCAL = 2e-4
MODELS = {"nightly": LOCAL, "deep": LOCAL, "groups": LOCAL, "coded": 1e-7, "ensemble": 1e-7}
WRITING = {"pvalues": True, "explain": True, "score_missing": True, "keep": ["id"]}


@pytest.fixture
def stored():
    yield from in_memory(FOLDER)


@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_gives_the_scores_flags_and_expected_values_that_it_gave(name, tmp_path):
    typicality.score(FOLDER / "probe.parquet", model=FOLDER / f"{name}.typicality", out=tmp_path, **WRITING)
    found, released = (pd.read_parquet(each) for each in (tmp_path, FOLDER / f"{name}.parquet"))
    for frame in (each for each in (found, released) if "outlier_note" in each):
        frame["outlier_note"] = frame["outlier_note"].notna()  # Its words may be bettered.
    assert 0 < released["is_outlier"].sum() < len(released)
    pd.testing.assert_frame_equal(found, released, rtol=MODELS[name])


def test_a_released_local_model_and_its_output_can_be_updated(stored):
    memory, where = fsspec.filesystem("memory"), {"model": f"{stored}/nightly.typicality", "out": f"{stored}/out"}
    before = typicality.inspect(where["model"])
    assert (before["format"], before["periods"], before["rows_fitted"]) == (2, ["day=1", "day=2"], 400)
    assert typicality.update(f"{stored}/in", **where, explain=True).rows_read == 0
    with memory.open("/released/in/day=3/part.parquet", "wb") as file:
        program.parcels(3, 200).to_parquet(file, index=False)
    result = typicality.update(f"{stored}/in", **where, explain=True)
    assert (result.rows_read, result.kept_columns) == (200, "copied")
    assert np.bincount(pd.read_parquet(where["out"]).day).tolist() == [0, 200, 200, 200]
    after = typicality.inspect(where["model"])
    assert (after["periods"], after["rows_fitted"], after["features"]) == (["day=2", "day=3"], 400, before["features"])


def test_a_released_scan_is_reported_with_the_findings_that_it_recorded(stored, tmp_path):
    record = json.loads((FOLDER / "scanned/_run.json").read_text())
    assert typicality.report(f"{stored}/scanned", out=tmp_path / "page.html")["rows_flagged"] == record["rows_flagged"]
    page = (tmp_path / "page.html").read_text()
    assert record["findings"] and all(each["finding"] in page for each in record["findings"])


def test_a_released_model_of_a_delta_table_takes_only_its_new_rows(tmp_path):
    table, model = shutil.copytree(FOLDER / "delta", tmp_path / "t"), shutil.copy(FOLDER / "delta.typicality", tmp_path)
    write_deltalake(table, pa.Table.from_pandas(program.parcels(3, 50)[["id", "weight", "price"]]), mode="append")
    DeltaTable(table).optimize.compact()
    result = typicality.update(table, model=model)
    assert (result.rows_read, result.rows_fitted) == (50, 170)


def test_a_program_written_against_the_release_gets_that_releases_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released = json.loads((FOLDER.parent / "program-0.2.0.json").read_text())
    found = program.results()
    assert_holds(found, released, "", LOCAL)
    for part, name in (("functions", "coded"), ("functions", "ensemble groups"), ("inputs", "delta")):
        assert_holds(found[part][name], released[part][name], name)
