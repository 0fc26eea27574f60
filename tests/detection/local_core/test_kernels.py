"""The compiled loops against plain NumPy formulas."""

import os
import subprocess
import sys

import numpy as np
import pytest

from typicality.christoffel.kernels.exp_log import exp, log
from typicality.christoffel.kernels.search import find
from typicality.detection.local.core.neighbours import fit_neighbours
from typicality.detection.local.prediction.descent import cuts_with_terms, find_regions
from typicality.detection.local.prediction.encoded import EncodedRows, FeatureOrigins
from typicality.detection.local.prediction.folds import enrol
from typicality.detection.local.prediction.forward_selection import Correlations, choose_predictors
from typicality.detection.local.prediction.number_codes import fit_number_encoder
from typicality.detection.local.prediction.regions import fit_regions


def test_the_logarithm_is_numpys():
    x = np.append(10 ** np.random.default_rng(0).uniform(-300, 300, 300), np.linspace(0.5, 2, 300))
    np.testing.assert_allclose([log(value) for value in x], np.log(x), rtol=1e-15, atol=1e-12)


def test_the_exponential_is_numpys():
    x = np.append(np.random.default_rng(0).uniform(-700, 700, 300), np.linspace(-2, 2, 301))
    np.testing.assert_allclose([exp(value) for value in x], np.exp(x), rtol=1e-13)


@pytest.mark.parametrize("size", [0, 1, 2, 7, 64])
def test_a_value_is_found_at_its_place_or_not_at_all(size):
    keys, wanted = [2.0 * k for k in range(size)], [*range(-1, 130), np.nan]
    places = [keys.index(value) if value in keys else -1 for value in wanted]
    assert list(find(np.array(keys), np.array(wanted))) == places


def test_values_of_either_sign_and_any_size_are_found():
    keys = np.array([-np.inf, -1e308, -2.5, 0.0, 5e-324, 1e308, np.inf])
    assert list(find(keys, np.array([*keys, -0.0, 1.0, -np.nan]))) == [*range(7), 3, -1, -1]


def test_a_code_is_the_standardised_asinh_and_can_be_undone():
    x = np.random.default_rng(0).lognormal(0, 2, 500)
    number = fit_number_encoder(x, context=False)
    z = (np.arcsinh((x - number.centre) / number.unit) - number.shift) * number.gain
    np.testing.assert_allclose(number.encode(x), z, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(number.decode(z), x, rtol=1e-9)


def test_a_fitted_row_is_recognised_however_its_zeros_and_nulls_are_spelt():
    roster, _ = enrol(np.array([[0.0, 1, 2, 2], [np.nan, 0, 5, 5]]))
    membership = roster.recognise(np.array([[-0.0, 1, 2, 0], [-np.nan, -0.0, 5, 0]]), roster.buckets())
    assert list(membership.own) == [1, 1, 1, 0] and list(membership.place) == [0, 1, -1, -1]


@pytest.mark.parametrize("rows", [1, 2, 5000])
def test_every_fitted_row_is_recognised_and_no_other(rows):
    x = np.random.default_rng(0).normal(size=(2, rows + 5000))
    roster, _ = enrol(x[:, :rows].copy())
    membership = roster.recognise(x, roster.buckets())
    assert list(membership.place) == [*range(rows), *[-1] * 5000]


def test_missing_terms_get_their_conditional_mean_and_add_their_conditional_variance():
    rng = np.random.default_rng(0)
    features = (rng.normal(size=(7, 7)) @ rng.normal(size=(7, 2000)) / 3 + 1).astype(np.float32)
    predictors, _ = choose_predictors(Correlations(features, FeatureOrigins(np.arange(7), np.zeros(7, bool))), 0)
    gappy = np.where(rng.random((7, 37)) < 0.4, np.nan, features[:, :37])
    terms, doubt = predictors.terms(EncodedRows(gappy, gappy, enrol(gappy.astype(float))[1]))
    sources = features[predictors.sources].astype(float)
    means, covariance = sources.mean(axis=1), np.cov(sources, ddof=0) + 1e-3 * np.diag(sources.var(axis=1))
    slopes = np.linalg.solve(covariance, np.cov(features[0], sources, ddof=0)[0, 1:])
    for i, row in enumerate(gappy[predictors.sources].T):
        seen = ~np.isnan(row)
        gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
        np.testing.assert_allclose(terms[i, :7], [1, *(means + gain @ (row - means)[seen])], atol=2e-3)
        assert doubt[i] == pytest.approx(slopes @ (covariance - gain @ covariance[seen]) @ slopes, abs=2e-3)


def regions_of(x, y):
    terms = np.zeros((len(y), 16), np.float32)
    terms[:, 0], terms[:, 1 : 1 + len(x)], terms[:, -1] = 1, x.T, y
    ones, classes = np.ones(len(y), np.float32), np.zeros(len(y), np.int64)
    return terms, *fit_regions(terms, ones, classes, 1, enrol(x)[1].fold, first_guess=np.zeros(16, np.float32), seed=0)


@pytest.mark.parametrize("columns", [3, 14])
@pytest.mark.parametrize("rows", [15, 100, 500, 5000])
def test_a_row_reaches_the_region_that_following_the_cuts_one_by_one_does(rows, columns):
    x = np.random.default_rng(0).normal(size=(columns, rows))
    terms, regions, located = regions_of(x, np.sin(3 * x).sum(axis=0))
    leaves, names = len(regions.sizes) // 8, regions.cuts.view(np.int32) % 16
    assert rows < 5000 or set(names.ravel()) == set(range(columns + 1))
    for i in [*range(min(rows, 40)), *range(-9, 0)]:
        assert list(located[i] // leaves) == [(i % rows + step) % 8 for step in (0, 1, 2, 4)]
        for tree, leaf in (divmod(int(region), leaves) for region in located[i]):
            node = 1
            while node < leaves:
                node = 2 * node + int(terms[i, names[tree, node]] > regions.cuts[tree, node])
            assert leaf == node - leaves


def test_a_processor_without_wide_vectors_sends_rows_to_the_same_regions(tmp_path):
    rng = np.random.default_rng(0)
    cuts = cuts_with_terms(rng.normal(size=(8, 256)).astype(np.float32), rng.integers(1, 15, (8, 256), np.uint8))
    given = rng.normal(size=(999, 16)).astype(np.float32), rng.integers(0, 8, 999), rng.integers(0, 8, (8, 4)), cuts
    np.savez(tmp_path / "given.npz", *given)
    script = (
        f"import numpy as np; from {find_regions.__module__} import find_regions;"
        "regions = np.empty((999, 4), np.uint16);"
        "find_regions(*np.load('given.npz').values(), 256, regions); np.save('regions.npy', regions)"
    )
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | plain, check=True)
    find_regions(*given, 256, regions := np.empty((999, 4), np.uint16))
    assert len(np.unique(regions)) > 500
    np.testing.assert_array_equal(np.load(tmp_path / "regions.npy"), regions)


def test_on_one_population_the_prediction_is_where_the_christoffel_polynomial_is_least():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 5000))
    y = np.array([0.7, -0.5, 0.2]) @ x + rng.normal(0, 0.1, 5000)
    terms, regions, located = regions_of(x, y)
    monomials = np.vstack([np.ones(5000), x, y])
    inverse = np.linalg.inv(monomials @ monomials.T)
    least = y - inverse[-1] @ monomials / inverse[-1, -1]
    prediction = regions.predict_in(located, terms, doubt=np.zeros(5000, np.float32))
    assert np.sqrt(np.mean((prediction.expected - least) ** 2)) < 0.03
    assert np.median(prediction.spread) == pytest.approx(0.1 * np.sqrt(2 / np.pi), rel=0.15)


def test_the_lists_give_the_nearest_other_row():
    x = np.random.default_rng(0).normal(size=(3, 2000))
    numbers, membership = [fit_number_encoder(line, context=False) for line in x], enrol(x)[1]
    codes = np.array([number.encode(line) for number, line in zip(numbers, x, strict=True)])
    neighbours = fit_neighbours(numbers, codes, codes, membership, robust=False)
    points = neighbours.coordinates(codes).astype(float)
    gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=0) + np.diag(np.full(2000, np.inf))
    found = neighbours._replace(factors=np.ones_like(neighbours.factors)).distances(codes, membership).nearest
    assert np.isclose(found, gaps.min(axis=1), rtol=1e-4).mean() > 0.99
