"""What is found, what is not, and what is said about it."""

import numpy as np
import pytest

from tests.detection.local_core.tables import (
    CITY,
    COUNTRY,
    NET,
    NOISE,
    SHIPPING,
    TAX,
    TOTAL,
    fitted,
    flagged,
    orders,
    ranks,
    with_gaps,
)

both_ways = pytest.mark.parametrize("robust", [False, True])


def fits(blame, x):
    """Whether the cell most to blame is as expected after all, so that its row is unusual only as a whole."""
    value, expected, low, high = (
        a[blame.column, range(x.shape[1])] for a in (x, blame.expected, blame.low, blame.high)
    )
    return (value == expected) | ((low <= value) & (value <= high))


@both_ways
def test_a_value_that_is_usual_in_its_column_but_not_in_its_row_is_found_and_put_right(robust):
    x = orders(4000)
    rows = np.flatnonzero(x[TOTAL] < 85)[:10]
    true, x[TOTAL, rows] = x[TOTAL, rows], 170
    model = fitted(x, [CITY, COUNTRY], robust=robust)
    blame = model.explain(x[:, rows])
    assert flagged(model.score(x))[rows].all()
    assert (blame.column == TOTAL).all() and (blame.wrong.sum(axis=0) == 1).all() and not fits(blame, x[:, rows]).any()
    np.testing.assert_allclose(blame.expected[TOTAL], true, rtol=0.05)
    assert ((blame.low[TOTAL] < true) & (true < blame.high[TOTAL]) & (blame.high[TOTAL] < 100)).all()
    assert all({NET, SHIPPING} <= set(given) and NOISE not in given for given in blame.given)
    np.testing.assert_allclose(blame.shares.sum(axis=0), 1)
    assert (blame.shares.argmax(axis=0) == TOTAL).all()


@both_ways
def test_a_category_that_is_wrong_for_its_row_is_found_and_put_right(robust):
    x = orders(4000)
    true, x[COUNTRY, :6] = x[COUNTRY, :6].copy(), 77 + (x[COUNTRY, :6] - 76) % 3
    model = fitted(x, [CITY, COUNTRY], robust=robust)
    blame = model.explain(x[:, :6])
    assert flagged(model.score(x))[:6].all()
    assert (blame.column == COUNTRY).all() and (blame.expected[COUNTRY] == true).all()
    assert np.isnan(blame.low[COUNTRY]).all()


def test_a_category_is_checked_against_another_with_hundreds_of_levels():
    rng = np.random.default_rng(0)
    postcode, town_of = rng.integers(0, 600, 12_000), rng.integers(0, 150, 600)
    x = np.array([postcode, town_of[postcode], rng.normal(size=12_000)])
    x[1, :20] = (x[1, :20] + rng.integers(1, 150, 20)) % 150
    assert flagged(fitted(x, [0, 1]).score(x), 0.005)[:20].all()


@both_ways
@pytest.mark.parametrize("rows", [300, 5000])
def test_a_category_never_seen_is_flagged_and_blamed(robust, rows):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(3, rows)), rng.integers(0, 4, rows)])
    model, fresh = fitted(x, [3], robust=robust), np.array([[0.5], [-0.5], [0.3], [99]])
    assert model.score(fresh) > np.quantile(model.held_out, 0.99)
    assert model.explain(fresh).column == 3


@both_ways
def test_rare_misspellings_are_flagged_and_put_right(robust):
    rng = np.random.default_rng(0)
    kind = rng.integers(0, 4, 5000)
    x = np.array([kind * 5 + rng.normal(size=5000), rng.normal(size=5000), kind])
    x[2, :6] = [10, 10, 10, 11, 12, 13]
    model = fitted(x, [2], robust=robust)
    blame = model.explain(x[:, :6])
    assert flagged(model.score(x))[:6].all()
    assert (blame.column == 2).all() and (blame.expected[2] == kind[:6]).all()


@both_ways
@pytest.mark.parametrize("categories", [[], [2]], ids=["number", "category"])
def test_a_small_but_regular_group_is_not_flagged_for_its_size(robust, categories):
    rng = np.random.default_rng(0)
    x = np.array([rng.normal(500, 90, 5000), rng.normal(200, 30, 5000), np.arange(5000) < 40])
    # By chance alone, 4 or more of the 40 would be flagged once in 1,500 tables.
    assert flagged(fitted(x, categories, robust=robust).score(x))[:40].sum() <= 3


def test_a_column_of_thousands_of_categories_does_not_take_the_flags():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(3, 20_000)), rng.zipf(1.2, 20_000) % 2**40])
    model = fitted(x, [3], robust=True)
    assert len(np.unique(x[3])) > 4000
    assert (model.explain(x[:, flagged(model.score(x))]).column == 3).mean() < 0.25
    assert sum(array.nbytes for array in model.to_arrays().values()) < 5e6


@both_ways
def test_rows_are_flagged_as_often_before_a_sensor_was_retired_as_after(robust):
    rng = np.random.default_rng(0)
    x = np.array(
        [np.linspace(0, 35, 5000) + rng.normal(0, 2, 5000), rng.normal(50, 9, 5000), rng.normal(200, 30, 5000)]
    )
    x[2, 500:] = np.nan
    flags = flagged(fitted(x, robust=robust).score(x), 0.05)
    assert 0.025 < flags[:500].mean() < 0.1


@both_ways
def test_rows_are_flagged_at_about_one_rate_whatever_they_lack(robust):
    x = with_gaps(orders(10_000), 0.15)
    flags, gaps = flagged(fitted(x, [CITY, COUNTRY], robust=robust).score(x), 0.02), np.isnan(x).sum(axis=0)
    assert all(0.01 < flags[rows].mean() < 0.04 for rows in (gaps == 0, gaps == 1, gaps >= 2))


def test_a_wrong_cell_is_found_though_no_row_is_complete():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000) + rng.normal(0, 0.1, (5, 3000))
    x[rng.integers(0, 5, 3000), np.arange(3000)] = np.nan
    x[:, 0] = [1, 1, -1, np.nan, 1]
    model = fitted(x)
    blame = model.explain(x[:, :1])
    assert ranks(model.score(x))[0] == 0 and blame.column == 2
    assert blame.expected[2] == pytest.approx(1, abs=0.15)


@both_ways
@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan, 1e300, -1e9])
def test_an_infinity_a_new_null_or_a_wild_value_ranks_first_and_is_blamed(robust, value):
    x = orders(2000)
    model, fresh = fitted(x, [CITY, COUNTRY], robust=robust), orders(20, seed=1)
    true, fresh[TAX] = fresh[TAX].copy(), value
    scores, blame = model.score(fresh), model.explain(fresh)
    assert (scores > model.held_out[-1]).all() and (scores <= 1e300).all()
    assert (blame.column == TAX).all() and (blame.wrong.sum(axis=0) == 1).all()
    assert np.median(np.abs(blame.expected[TAX] / true - 1)) < 0.1


@both_ways
def test_the_score_keeps_rising_with_a_far_value(robust):
    x = orders(2000)
    fresh = np.repeat(orders(1, seed=1), 7, axis=1)
    fresh[NOISE] = [6, 10, 1e2, 1e4, 1e30, 1e300, np.inf]
    assert (np.diff(fitted(x, [CITY, COUNTRY], robust=robust).score(fresh)) > 0).all()


@both_ways
def test_wild_values_in_training_neither_hide_each_other_nor_blind_the_column(robust):
    x = orders(5000)
    x[NOISE, :6] = [1e300, -1e300, 9999, 9999, np.inf, 9]
    assert (ranks(fitted(x, [CITY, COUNTRY], robust=robust).score(x))[:6] < 10).all()


def test_two_wrong_cells_are_both_named_and_neither_spoils_the_other():
    x, fresh = orders(4000), orders(20, seed=1)
    true = fresh[TOTAL].copy()
    fresh[TOTAL], fresh[NOISE] = true * 20, 40
    blame = fitted(x, [CITY, COUNTRY]).explain(fresh)
    assert (blame.wrong == np.isin(np.arange(7), [TOTAL, NOISE])[:, None]).all()
    np.testing.assert_allclose(blame.expected[TOTAL], true, rtol=0.1)


def test_robust_sees_a_cluster_of_outliers_as_whole_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 4000))
    x[:, :80] = rng.normal(5, 0.2, (6, 80))
    model = fitted(x, robust=True)
    assert flagged(model.score(x), 0.025)[:80].all()
    # No cell is put back among the other rows, and most need no change at all.
    blame = model.explain(x[:, :80])
    assert (blame.wrong.sum(axis=0) == 1).all() and (abs(np.nanmax(blame.expected, axis=0) - 5) < 1).all()
    assert fits(blame, x[:, :80]).mean() > 0.5


def test_context_predicts_but_is_never_unusual_or_blamed():
    rng = np.random.default_rng(0)
    hour = rng.integers(0, 24, 4000)
    x = np.array([hour, 10 * (hour > 11) + rng.normal(size=4000), rng.normal(size=4000)])
    model = fitted(x, context=[0])
    fresh = np.array([[3, 1e9, np.nan, np.inf], [10, 10, 10, 10], [0, 0, 0, 0]])
    scores, blame = model.score(fresh), model.explain(fresh)
    assert scores[0] > np.quantile(model.held_out, 0.99) > scores[1]
    assert not blame.wrong[0].any() and blame.column[0] == 1 and list(blame.given[0]) == [0, -1, -1]


def test_a_heavy_weight_makes_a_row_typical_and_no_weight_leaves_it_out():
    x, weights = np.random.default_rng(0).normal(size=(2, 1000)), np.ones(1000)
    x[:, 0], weights[0] = 8, 300
    x[:, 1:200], weights[1:200] = -8, 0
    model = fitted(x, weights=weights)
    assert model.score(x[:, :1]) < np.quantile(model.held_out, 0.9) and model.score(x[:, 1:2]) > model.held_out[-1]


@both_ways
def test_an_exact_sum_catches_a_small_error_and_vouches_for_an_odd_part(robust):
    rng = np.random.default_rng(0)
    fare, toll = rng.lognormal(2.5, 0.8, 5000).round(2), 5.76 * (rng.random(5000) < 0.1)
    tip = (0.2 * (fare + toll)).round(2)
    tip[:100] = 0
    x = np.array([fare, toll, tip, fare + toll + tip])
    x[3, -10:] += 3
    model = fitted(x, robust=robust)
    blame = model.explain(x[:, :100])
    assert flagged(model.score(x))[-10:].all()
    # Rows without a tip are few, so they may be remote, but none has a wrong cell.
    assert fits(blame, x[:, :100]).all()


@both_ways
def test_values_beyond_a_hard_edge_are_flagged_though_they_agree_with_each_other(robust):
    rng = np.random.default_rng(0)
    weight, rate = rng.uniform(10, 60, 4000), rng.choice([15, 25, 40], 4000)
    x = np.array([weight, rate, weight * rate, weight * rate / 5, rng.normal(size=4000)])
    x[:, 0] = [12, 25, -300, -60, 0]
    assert ranks(fitted(x, robust=robust).score(x))[0] == 0


def test_no_column_is_said_to_imply_one_that_is_independent_of_them_all():
    fresh = orders(100, seed=1)
    fresh[NOISE] = 9
    blame = fitted(orders(3000), [CITY, COUNTRY]).explain(fresh)
    assert (blame.column == NOISE).all() and (blame.given[:, 0] == -1).mean() > 0.95


@pytest.mark.parametrize(("rows", "faults"), [(20, 1), (60, 1), (100, 1), (200, 6), (5000, 150)])
def test_with_robust_a_batch_in_the_wrong_unit_does_not_vouch_for_itself(rows, faults):
    x = np.random.default_rng(0).normal(size=(4, rows))
    x[0] = (37 + x[0] / 2).round(1)
    x[0, :faults] = x[0, :faults] * 1.8 + 32
    model = fitted(x, robust=True)
    blame = model.explain(x[:, :faults])
    assert (model.score(x)[:faults] > 1000).all() and (blame.column == 0).all() and (blame.high[0] < 40).all()


def test_a_far_group_that_another_column_accounts_for_has_no_wrong_cell():
    rng = np.random.default_rng(0)
    lorry = np.arange(4000) < 100
    x = np.array([rng.normal(1.4, 0.2, 4000) * (1 + 19 * lorry), lorry, rng.normal(size=4000)])
    assert fits(fitted(x, [1], robust=True).explain(x[:, :100]), x[:, :100]).mean() > 0.9


def test_a_code_is_not_called_wrong_once_the_name_that_it_contradicts_is_set_aside():
    rng = np.random.default_rng(0)
    store = rng.choice(4, 5000, p=[0.5, 0.3, 0.19, 0.01])
    x = np.array([store, 100 + store, rng.normal(size=5000)])
    blame = fitted(x, [0, 1], robust=True).explain(np.array([[2.0, 77], [100, 100], [0, 0]]))
    assert (blame.wrong.sum(axis=0) == 1).all() and blame.expected[0, 1] == 0
    assert blame.expected[blame.column[0], 0] == [0, 102][blame.column[0]]


@both_ways
def test_a_category_that_contradicts_whether_another_value_is_there_is_found(robust):
    rng = np.random.default_rng(0)
    left = rng.random(2000) < 0.2
    left[:2] = [True, False]
    x = np.array([np.where(left, rng.normal(size=2000), np.nan), left, *rng.normal(size=(2, 2000))])
    x[1, :2] = [0, 1]
    model = fitted(x, [1], robust=robust)
    assert flagged(model.score(x))[:2].all() and (model.explain(x[:, :2]).column == 1).all()
