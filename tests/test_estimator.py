import doctest
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask_ml.model_selection import GridSearchCV
from dask_ml.preprocessing import StandardScaler
from dask_ml.wrappers import Incremental, ParallelPostFit
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import typicality
from tests.making import ABC, cloud, column, mpmath_scores, table_of, textbook_scores, write
from typicality import ChristoffelDetector, InputError, estimator

X = cloud(3000)
Q = textbook_scores(X, 3)
FRAME = pd.DataFrame(X, columns=ABC)
KINDS = {
    "numpy": lambda: X,
    "pandas": lambda: FRAME,
    "dask array": lambda: da.from_array(X, chunks=(700, 2)),
    "dask frame": lambda: dd.from_pandas(FRAME, npartitions=6),
    "unknown chunks": lambda: dd.from_pandas(FRAME, npartitions=3).values,
}


@pytest.mark.parametrize("robust", [False, True])
def test_passes_scikit_learns_checks(robust):
    results = check_estimator(ChristoffelDetector(robust=robust), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_the_docstring_example_runs():
    assert doctest.testmod(estimator) == (0, 5)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input_gives_the_same_scores_with_scikit_learns_signs(kind):
    data = KINDS[kind]()
    detector = ChristoffelDetector(3).fit(data)
    np.testing.assert_allclose(np.asarray(detector.transform(data))[:, 0], Q, rtol=1e-9)
    np.testing.assert_allclose(np.asarray(detector.score_samples(data)), -Q, rtol=1e-9)
    highest = set(np.argsort(Q)[-30:])
    assert set(np.flatnonzero(np.asarray(detector.predict(data)) == -1)) == highest
    assert set(np.flatnonzero(np.asarray(detector.decision_function(data)) < 0)) == highest


@pytest.mark.parametrize("kind", ["dask array", "dask frame"])
def test_on_dask_input_fit_computes_once_and_scoring_not_at_all(kind):
    data, computes = KINDS[kind](), []

    def counting(graph, keys, **options):
        computes.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        detector = ChristoffelDetector(3).fit(data)
        methods = ["transform", "predict", "score_samples", "decision_function", "pvalues", "explain"]
        assert all(isinstance(getattr(detector, name)(data), da.Array) for name in methods)
    assert len(computes) == 1


def test_partial_fit_in_small_steps_equals_one_fit():
    detector = ChristoffelDetector(3).partial_fit(X[:2])
    with pytest.raises(InputError, match="at least 21 usable rows"):
        detector.predict(X)
    for rows in np.array_split(X[2:], 7):
        detector.partial_fit(rows)
    np.testing.assert_allclose(detector.transform(X)[:, 0], Q, rtol=1e-9)
    assert detector.offset_ == pytest.approx(ChristoffelDetector(3).fit(X).offset_, rel=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_weight_counts_as_that_many_copies(lazy):
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    detector = ChristoffelDetector(3).fit(da.from_array(X, chunks=700) if lazy else X, sample_weight=weights)
    np.testing.assert_allclose(detector.transform(X)[:, 0], textbook_scores(X.repeat(weights, 0), 3, X), rtol=1e-9)


def test_weights_reach_the_exact_sums():
    x, weights = cloud(80), np.arange(80) % 3 + 1
    x[0, 0] = 1e12
    scores = ChristoffelDetector(2).fit(x, sample_weight=weights / 8).transform(x)[:, 0]
    np.testing.assert_allclose(scores, mpmath_scores(x.repeat(weights, 0), 2, x, 120), rtol=1e-9)


def test_a_rate_too_small_for_the_sample_is_still_met():
    x = cloud(400_000)
    assert (ChristoffelDetector(2, contamination=1e-4).fit_predict(x) == -1).sum() == 40


def test_works_inside_dask_ml():
    data = KINDS["dask array"]().rechunk({1: -1})
    expected = np.where(np.sort(Q)[-30] <= Q, -1, 1)
    assert (ParallelPostFit(ChristoffelDetector(3)).fit(X).predict(data).compute() == expected).all()
    incremental = Incremental(ChristoffelDetector(3)).fit(data)
    np.testing.assert_allclose(incremental.transform(data).compute()[:, 0], Q, rtol=1e-9)
    assert incremental.score(data, None) == pytest.approx(-np.log(Q / 20).mean())
    pipeline = make_pipeline(StandardScaler(), ChristoffelDetector(3)).fit(data)
    np.testing.assert_allclose(pipeline.score_samples(data).compute(), -Q, rtol=1e-9)


def test_dask_mls_grid_search_finds_that_a_parabola_needs_degree_two():
    x, planted = cloud(3000), np.arange(3000) % 100 == 0
    x[planted] = np.array([0, 3, 0]) + 0.2 * x[planted]

    def scorer(detector, x, y):
        return roc_auc_score(y, -detector.decision_function(x))

    search = GridSearchCV(ChristoffelDetector(), {"degree": [1, 2]}, scoring=scorer, cv=3).fit(x, planted)
    assert search.best_params_ == {"degree": 2}


def test_models_pass_between_the_estimator_and_the_commands(tmp_path, cli):
    write(tmp_path / "in.parquet", table_of(X, g=np.arange(3000) % 2))
    fitted = ChristoffelDetector(3).fit(FRAME)
    fitted.save(tmp_path / "mine")
    assert cli("score", "in.parquet", "--model", "mine", "--out", "out").returncode == 0
    np.testing.assert_allclose(column(tmp_path / "out"), Q, rtol=1e-9)
    assert (column(tmp_path / "out", "is_outlier") == (fitted.predict(FRAME) == -1)).all()

    typicality.fit(tmp_path / "in.parquet", model=tmp_path / "theirs", degree=3, by="g")
    loaded = pickle.loads(pickle.dumps(ChristoffelDetector.load(tmp_path / "theirs", group=1)))
    assert loaded.feature_names_in_.tolist() == ABC
    np.testing.assert_allclose(loaded.transform(FRAME)[:, 0], textbook_scores(X[1::2], 3, X), rtol=1e-9)
    with pytest.raises(InputError, match="one fit per g"):
        ChristoffelDetector.load(tmp_path / "theirs")


def test_timestamps_mean_the_same_to_the_estimator_as_to_the_commands(tmp_path):
    frame = FRAME.assign(c=pd.Timestamp("2026-01-01", tz="Asia/Tokyo") + pd.to_timedelta(np.arange(3000), "min"))
    frame.to_parquet(tmp_path / "in.parquet")
    typicality.run(tmp_path / "in.parquet", out=tmp_path / "out", features=ABC, degree=2)
    loaded = ChristoffelDetector.load(tmp_path / "out/_model.typicality")
    np.testing.assert_allclose(loaded.transform(frame)[:, 0], column(tmp_path / "out"), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"degree": 0}, X, "degree must be a whole number"),
        ({"contamination": 2}, X, "contamination must be a share"),
        ({"feature_transform": "log"}, X, "which log cannot take"),
        ({}, da.from_array(np.r_[X, [[0, np.nan, 0]]]), "feature 1 holds nan"),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises(ValueError, match=message):
        ChristoffelDetector(**options).fit(data)


def test_a_model_that_flags_by_p_value_flags_the_same_rows_when_loaded(tmp_path):
    typicality.fit(write(tmp_path / "in", table_of(X[:100])), model=tmp_path / "model", degree=3, false_alarm=0.05)
    typicality.score(write(tmp_path / "in", table_of(X[100:])), model=tmp_path / "model", out=tmp_path / "out")
    flags = ChristoffelDetector.load(tmp_path / "model").predict(FRAME[100:]) == -1
    assert flags.any() and (flags == column(tmp_path / "out", "is_outlier")).all()


def test_columns_in_another_order_and_changed_settings_are_refused():
    detector = ChristoffelDetector(2).fit(FRAME)
    for method in (detector.polynomial_, detector.online().score):
        with pytest.raises(InputError, match="in that order"):
            method(FRAME[["b", "a", "c"]])
    with pytest.raises(InputError, match="cannot change"):
        detector.set_params(degree=3).partial_fit(FRAME)
