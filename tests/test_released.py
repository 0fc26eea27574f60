"""What each release stored must open whole in every later one. Never regenerate these fixtures."""

import json

import fsspec
import numpy as np
import pandas as pd
import pytest

import typicality
from tests import released_program
from tests.conftest import ROOT

FOLDER = ROOT / "tests/fixtures/format-1"
MODELS = ["polynomial", "ensemble", "robust"]


def in_memory(folder):
    """The fixtures were written at these very URLs, by which the models know their shards."""
    memory = fsspec.filesystem("memory")
    memory.put(str(folder), "/released", recursive=True)
    yield "memory://released"
    memory.rm("/released", recursive=True)


@pytest.fixture
def stored():
    yield from in_memory(FOLDER)


@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_gives_the_scores_flags_and_p_values_that_it_gave(name, tmp_path):
    typicality.score(
        FOLDER / "probe.parquet", model=FOLDER / f"{name}.typicality", out=tmp_path, pvalues=True, explain=True
    )
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path), pd.read_parquet(FOLDER / f"{name}.parquet"), rtol=1e-7)


def test_a_released_model_and_output_can_be_updated(stored):
    memory, where = fsspec.filesystem("memory"), {"model": f"{stored}/polynomial.typicality", "out": f"{stored}/out"}
    before = typicality.inspect(where["model"])
    assert (before["periods"], len(before["history"]), before["accuracy"]["route"]) == (["day=1", "day=2"], 1, "exact")
    assert typicality.update(f"{stored}/in", **where).rows_read == 0
    memory.copy("/released/probe.parquet", "/released/in/day=3/part.parquet")
    assert typicality.update(f"{stored}/in", **where).rows_read == 20
    assert typicality.inspect(where["model"])["periods"] == ["day=2", "day=3"]
    assert json.loads(memory.cat("/released/out/_run.json"))["totals"]["rows_read"] == 620
    assert np.bincount(pd.read_parquet(where["out"]).day).tolist() == [0, 300, 300, 20]


def assert_holds(found, released, where, rel=1e-7):
    """A later release may add keys to a result, and nothing else."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value, f"{where}/{key}", rel)
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for k, pair in enumerate(zip(found, released, strict=True)):
            assert_holds(*pair, f"{where}/{k}", rel)
    else:
        assert found == (pytest.approx(released, rel=rel, abs=1e-11) if isinstance(released, float) else released), (
            where
        )


def test_a_program_written_against_the_release_gets_that_releases_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_holds(released_program.results(), json.loads((FOLDER.parent / "program-0.1.0.json").read_text()), "")
