"""`ChristoffelDetector(method="local")`."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import typicality
from tests.detection.local.making import sales
from tests.making import cloud, column
from typicality import ChristoffelDetector, InputError

FRAME = sales(1500).assign(
    id=np.arange(1500), at=pd.date_range("2026-01-13", periods=1500, freq="h").strftime("%d/%m/%Y %H:%M")
)
FRAME.loc[::9, "balance"], FRAME.loc[::11, "depot"], FRAME.loc[3, "tax"] = np.nan, None, 40_000


def expected_failures(_):
    return {"check_sample_weight_equivalence_on_dense_data": "weights resample the rows, so they count only about so"}


@parametrize_with_checks([ChristoffelDetector(method="local")], expected_failed_checks=expected_failures)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    FRAME.to_parquet(folder / "in")
    typicality.run(folder / "in", out=folder / "out", method="local", pvalues=True)
    return folder


@pytest.mark.parametrize(
    "make", [lambda f: f, pl.from_pandas, pa.Table.from_pandas, lambda f: f.astype({"grade": "category"})]
)
def test_a_raw_table_gets_the_commands_scores_and_the_models_interchange(commands, make, tmp_path):
    table, out = make(FRAME), pd.read_parquet(commands / "out")
    detector = pickle.loads(pickle.dumps(ChristoffelDetector(method="local").fit(table)))
    assert (detector.transform(table)[:, 0] == out.outlier_score).all()
    assert (detector.pvalues(table) == out.outlier_pvalue).all() and (
        (detector.predict(table) < 0) == out.is_outlier
    ).all()
    assert FRAME.columns[detector.explain(table)[3].argmax()] == "tax"
    loaded = ChristoffelDetector.load(commands / "out/_model.typicality")
    assert loaded.method == "local" and (loaded.transform(table)[:, 0] == out.outlier_score).all()
    detector.save(tmp_path / "model")
    typicality.score(commands / "in", model=tmp_path / "model", out=tmp_path / "out")
    assert (column(tmp_path / "out") == out.outlier_score).all()


def test_partial_fits_and_dask_arrays_equal_one_fit():
    x = cloud(900)
    expected = ChristoffelDetector(method="local").fit_transform(x)
    assert (ChristoffelDetector(method="local").partial_fit(x[:2]).partial_fit(x[2:]).transform(x) == expected).all()
    lazy = da.from_array(x, chunks=(250, 3))
    assert (ChristoffelDetector(method="local").fit(lazy).transform(lazy).compute() == expected).all()


def test_a_dask_dataframe_and_an_array_of_objects_may_hold_text():
    lazy = dd.from_pandas(FRAME, 3)
    assert ChristoffelDetector(method="local").fit(lazy).transform(lazy).compute().argmax() == 3
    assert ChristoffelDetector(method="local").fit_transform(FRAME.to_numpy()).argmax() == 3


def test_a_role_can_be_given_and_what_does_not_apply_is_refused():
    detector = ChristoffelDetector(method="local", roles={"tax": "identifier"}).fit(FRAME)
    assert detector.predict(FRAME)[3] == 1
    with pytest.raises(InputError, match="row by row"):
        detector.online()
    with pytest.raises(InputError, match="a degree is for the method polynomial"):
        ChristoffelDetector(2, method="local").fit(FRAME)


def test_the_fit_does_not_depend_on_how_a_dask_table_is_partitioned():
    frame = sales(1500)
    tables = frame, dd.from_pandas(frame, npartitions=3)
    np.testing.assert_array_equal(*(ChristoffelDetector(method="local").fit(each).transform(frame) for each in tables))
