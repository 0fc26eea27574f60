"""Tables with more columns than a model can use."""

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.making import textbook_scores
from typicality import InputError
from typicality.tables.text.values.inference import SpellingCounts

COLUMNS = 5_003
X = np.random.default_rng(0).integers(0, 999, (20, COLUMNS))
FRAME = pd.DataFrame(X, columns=[f"c{k}" for k in range(COLUMNS)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    FRAME.to_csv(folder / "t.csv", index=False)
    FRAME.to_parquet(folder / "t.parquet")
    return folder


@pytest.fixture
def typed(monkeypatch):
    """The names of the CSV columns whose values have been gone through."""
    names, add = set(), SpellingCounts.add
    monkeypatch.setattr(SpellingCounts, "add", lambda census, cells: names.add(census.column) or add(census, cells))
    return names


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
@pytest.mark.parametrize("options", [{}, {"method": "local"}, {"degree": 1}])
def test_too_many_features_are_refused_before_any_column_is_typed(folder, tmp_path, typed, name, options):
    with pytest.raises(InputError, match=r"5,002 .*limit (is|of) 5,000.*--features|5,003 terms.*--features"):
        typicality.fit(folder / name, model=tmp_path / "m", exclude="c7", **options)
    assert not typed


def test_naming_the_features_spares_the_columns_that_are_not_written(folder, tmp_path, typed):
    typicality.run(folder / "t.csv", out=tmp_path / "out", features="c1,C5002", keep="c4000", degree=1)
    out = pd.read_parquet(tmp_path / "out")
    np.testing.assert_allclose(out.outlier_score, textbook_scores(X[:, [1, 5002]], 1))
    assert out.c4000.tolist() == X[:, 4000].tolist() and len(typed) == 1002


def test_a_wide_file_is_read_if_few_of_its_columns_are_features(folder, tmp_path):
    FRAME[["c1", "c2"]].to_csv(tmp_path / "narrow.csv", index=False)
    result = typicality.run([folder / "t.csv", tmp_path / "narrow.csv"], out=tmp_path / "out", degree=1, keep="c1")
    assert (result.features, result.rows_scored) == (["c1", "c2"], 40)
