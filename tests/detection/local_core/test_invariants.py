"""What holds for every table: purity, calibration, storage and the smallest shapes."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from tests.detection.local_core.tables import CITY, COUNTRY, fitted, orders, ranks, with_gaps
from typicality.detection.local.core import LocalModel

both_ways = pytest.mark.parametrize("robust", [False, True])


@pytest.fixture(scope="module")
def x():
    return with_gaps(orders(1500), 0.05)


@pytest.fixture(scope="module", params=[False, True])
def model(x, request):
    return fitted(x, [CITY, COUNTRY], robust=request.param)


def test_a_row_scores_the_same_in_any_company(x, model):
    rows = np.hstack([x, with_gaps(orders(4000, seed=1), 0.2)])
    scores, order = model.score(rows), np.random.default_rng(0).permutation(5500)
    np.testing.assert_array_equal(model.score(rows[:, order]), scores[order])
    np.testing.assert_array_equal([model.score(rows[:, [i]])[0] for i in order[:100]], scores[order[:100]])
    assert model.score(rows[:, :0]).shape == (0,)


def test_a_row_is_explained_the_same_in_any_company(x, model):
    rows = x[:, ranks(model.score(x)) < 30]
    together = model.explain(rows)
    for i in range(0, 30, 3):
        for field, alone in model.explain(rows[:, [i]])._asdict().items():
            np.testing.assert_array_equal(alone, getattr(together, field).take([i], axis=0 if field == "given" else -1))
    assert model.explain(rows[:, :0]).given.shape == (0, 3)


def test_scoring_leaves_its_input_alone(x, model):
    rows = x[:, :50].copy()
    rows.flags.writeable = False
    model.score(rows), model.explain(rows)
    np.testing.assert_array_equal(rows, x[:, :50])


def test_fitting_twice_gives_the_same_arrays(x):
    np.testing.assert_equal(*(fitted(x, [CITY, COUNTRY]).to_arrays() for _ in range(2)))


def test_a_stored_or_pickled_model_scores_the_same(x, model, tmp_path):
    np.savez(tmp_path / "model.npz", **model.to_arrays())
    for copy in LocalModel.from_arrays(dict(np.load(tmp_path / "model.npz"))), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(copy.score(x), model.score(x))
        np.testing.assert_array_equal(copy.held_out, model.held_out)
        np.testing.assert_equal(copy.explain(x[:, :20]), model.explain(x[:, :20]))
        assert copy.regions == model.regions > 0


def test_an_array_that_is_missing_or_cut_short_is_refused(model):
    arrays = model.to_arrays()
    for name, array in arrays.items():
        with pytest.raises(ValueError, match="inconsistent"):
            LocalModel.from_arrays({other: arrays[other] for other in arrays if other != name})
        if array.size:
            with pytest.raises(ValueError, match="inconsistent"):
                LocalModel.from_arrays(arrays | {name: array[:-1]})


@pytest.mark.parametrize(
    "name",
    [
        "modelled",
        "category_codes",
        "predictors_sources",
        "density_classes",
        "frequencies_partner",
        "regions_shapes",
    ],
)
def test_an_index_out_of_range_is_refused(model, name):
    arrays = model.to_arrays()
    arrays[name].flat[0] = 200
    with pytest.raises(ValueError, match="inconsistent"):
        LocalModel.from_arrays(arrays)


def test_a_block_of_another_width_is_refused(x, model):
    with pytest.raises(ValueError, match="7 columns"):
        model.score(x[:6])


@both_ways
def test_scores_do_not_depend_on_units(x, robust):
    factor, offset = np.array([[1e-200, 7, 1e297, 0.3, 1, 1, 1e5], [0, -40, 0, 1e4, 0, 0, 3]])[:, :, None]
    scores = [fitted(y, [CITY, COUNTRY], robust=robust).score(y) for y in (x, x * factor + offset)]
    np.testing.assert_allclose(*scores, rtol=1e-3)


@both_ways
@pytest.mark.parametrize(("rows", "tables"), [(200, 30), (2000, 4)])
@pytest.mark.parametrize("coarse", [False, True], ids=["distinct", "duplicates"])
def test_fresh_rows_beat_the_held_out_scores_no_more_often_than_they_should(robust, rows, tables, coarse):
    shares = []
    for seed in range(tables):
        x = with_gaps(orders(rows + 2000, seed), 0.03, seed)
        x, categories = (np.round(x[:4] / 15), []) if coarse else (x, [CITY, COUNTRY])
        x[:, 0] = np.nan
        model = fitted(x[:, :rows], categories, robust=robust)
        higher = len(model.held_out) - np.searchsorted(model.held_out, model.score(x[:, rows:]))
        shares.append(np.mean((1 + higher) / (1 + len(model.held_out)) <= 0.05))
    # The standard error is about 0.0035.
    assert 0.03 < np.mean(shares) < 0.06


SHAPES = {
    "one row": ([[1.0], [2.0]], []),
    "three rows": ([[1, 2, 4], [5, 3, 9]], []),
    "one column": ([np.arange(50) ** 2], []),
    "one category": ([np.arange(50) % 3], [0]),
    "only categories": ([np.arange(50) % 3, np.arange(50) % 6, np.arange(50)], [0, 1, 2]),
    "empty columns": ([np.arange(50), np.full(50, np.nan), np.full(50, np.nan)], [2]),
    "constants": ([np.full(50, 3), np.full(50, 7)], [1]),
    "one value in a column": ([np.arange(50), [1] + [np.nan] * 49, [np.nan] * 49 + [1]], [2]),
    "extremes": ([[-1.7e308, 1.7e308, 0, 1, 1.7e308], [0, 5e-324, 0, 1e-323, 0], [np.inf] * 5], []),
    "wider than long": (np.random.default_rng(0).normal(size=(300, 12)), []),
}


@both_ways
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", SHAPES)
def test_the_smallest_and_oddest_tables_are_scored_explained_and_stored(shape, robust):
    x, categories = np.array(SHAPES[shape][0], float), SHAPES[shape][1]
    model = LocalModel.from_arrays(fitted(x, categories, robust=robust).to_arrays())
    rows = np.hstack([x[:, :5], np.full((len(x), 1), 12345.0)])
    scores, blame = model.score(rows), model.explain(rows)
    assert ((scores >= 1) & (scores <= 1e300)).all() and len(model.held_out) == x.shape[1]
    assert blame.wrong[blame.column, np.arange(len(scores))].all()
    np.testing.assert_allclose(blame.shares.sum(axis=0), 1)


def test_only_a_row_with_no_value_has_no_score(x, model):
    rows = np.where(np.eye(7, 8, dtype=bool), orders(1), np.nan)
    assert list(np.isnan(model.score(rows))) == [False] * 7 + [True]


@both_ways
def test_a_value_that_differs_from_a_constant_is_unusual(robust):
    x = np.vstack([np.random.default_rng(0).normal(size=(2, 500)), np.full(500, 2.5)])
    model, fresh = fitted(x, robust=robust), np.array([[0], [0], [2.501]])
    blame = model.explain(fresh)
    assert model.score(fresh) > model.held_out[-1]
    assert blame.column == 2 and blame.expected[2] == blame.low[2] == blame.high[2] == 2.5


def test_importing_the_core_loads_no_heavy_library():
    code = "import sys, typicality.detection.local.core; print({'sklearn', 'pandas', 'dask'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


@both_ways
@pytest.mark.parametrize("seed", range(5))
def test_one_more_copy_of_the_commonest_row_is_ordinary(robust, seed):
    x = np.zeros((3, 200))
    x[:, :6] = np.random.default_rng(seed).integers(0, 30, (3, 6))
    model = fitted(x, robust=robust)
    assert (model.held_out >= model.score(x[:, -1:])).all()
