"""A query gives the scores and flags that `score` gives, in each database."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.conftest import ROOT
from tests.making import cloud, table_of, textbook_scores

FAR = [1e10, -3.4e38, 1e60, 1e160, -1e300, 1.7976931348623157e308, 1e-30, -1e-200, 5e-324, 0.0]
UNUSABLE = [None, np.nan, np.inf, -np.inf]


def with_each(table, values):
    """The table, and its first row again with each value in each column."""
    first = table.slice(0, 1).to_pylist()[0]
    odd = [first | {name: value} for name in table.schema.names for value in values]
    return pa.concat_tables([table, pa.Table.from_pylist(odd, table.schema)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"robust": True},
        {"degree": 1, "threshold": "mean"},
        {"degree": 3, "top": 7},
        {"degree": 6, "threshold": 200},
        {"degree": 2, "false_alarm": 0.05},
        {"false_alarm": 0.05},
    ],
    ids=str,
)
def test_each_method_and_rule_is_followed_on_training_new_far_and_unusable_rows(options, fit, compare):
    model = fit(table_of(cloud(600)), **options)
    scores, flags = compare(model, with_each(table_of(np.r_[cloud(600), cloud(200, seed=1)]), FAR + UNUSABLE))
    assert np.isnan(scores).sum() == 3 * len(UNUSABLE) and np.nanmax(scores) > 1e100
    assert 0 < flags[:800].sum() < 400


def test_the_query_gives_the_papers_polynomial(fit, compare):
    scores, _ = compare(fit(table_of(cloud(300)), degree=3), table_of(cloud(50, seed=1)))
    np.testing.assert_allclose(scores, textbook_scores(cloud(300), 3, cloud(50, seed=1)), rtol=1e-8)


def test_a_rate_of_false_alarms_that_no_p_value_reaches_flags_nothing(fit, compare):
    _, flags = compare(fit(table_of(cloud(100)), false_alarm=1e-4), with_each(table_of(cloud(20)), FAR))
    assert not flags.any()


def test_the_log_transform_leaves_values_outside_its_domain_unscored(fit, compare):
    table = table_of(np.exp(cloud(400)))
    model = fit(table, transform={"a": "log", "c": "log"}, degree=2)
    scores, _ = compare(model, with_each(table, [-0.1, -5.0, -0.0999, 0.9, *FAR]))
    assert np.isnan(scores).sum() == 2 * 4


@pytest.mark.parametrize("options", [{"degree": 2}, {"degree": 3, "transform": "log"}, {"false_alarm": 0.1}], ids=str)
def test_a_row_that_breaks_a_relation_scores_above_every_training_row(options, fit, compare):
    random = np.random.default_rng(0)
    a, b = random.integers(1, 50, (2, 600)) * 1.0
    table = pa.table(
        {"a": a, "b": b, "total": a + b, "on": random.integers(0, 2, 600) * 1.0, "same": np.full(600, 3.3)}
    )
    scores, flags = compare(fit(table, **options), with_each(table, [0.5, 77.0, 1e9, 1e300]))
    assert scores[-8:].min() > 600 and flags[-8:].all()


@pytest.mark.parametrize("options", [{"degree": 2}, {}], ids=str)
def test_a_model_that_needed_exact_sums_is_served_where_doubles_can_evaluate_it(options, fit, compare):
    a, b, c = cloud(500).T
    table = pa.table({"a": a, "near": a + 0.002 * b, "on": (c > 0) * 1.0})
    model = fit(table, **options)
    assert typicality.inspect(model)["accuracy"]["route"] == "exact"
    compare(model, with_each(table, [0.5, 1e6, 1e300]))


@pytest.mark.parametrize("options", [{}, {"degree": 3}, {"degree": 2, "false_alarm": 0.1}], ids=str)
def test_groups_of_every_size_have_their_own_terms_and_thresholds(options, fit, compare):
    sizes = {"large": 500, "medium": 90, None: 70, "small": 12, "lone": 1, "flat": 200}
    groups = [name for name, size in sizes.items() for _ in range(size)]
    x = cloud(len(groups))
    x[-200:, 2] = 1.5
    model = fit(table_of(x, g=groups), by="g", **options)
    new = [*sizes, "unseen"] * 10
    scores, _ = compare(model, table_of(np.r_[x, cloud(63, seed=1), [[1e300, 0, 0]] * 7], g=groups + new))
    assert {group for group, score in zip(groups + new, scores, strict=True) if np.isnan(score)} == {"lone", "unseen"}


def test_a_wide_ensemble_takes_the_highest_of_its_blocks(fit, compare):
    x = np.random.default_rng(0).normal(size=(400, 260))
    table = pa.table({f"x{j}": values for j, values in enumerate(x.T)})
    compare(fit(table), table.slice(0, 20))


@pytest.mark.parametrize(
    "name", ["format-1/polynomial", "format-1/ensemble", "format-1/robust", "format-2/coded", "format-2/ensemble"]
)
def test_a_released_model_gives_the_scores_that_its_release_gave(name, compare):
    path = ROOT / "tests/fixtures" / name
    scores, _ = compare(path.with_suffix(".typicality"), pq.read_table(path.parent / "probe.parquet"))
    released, is_scored = pq.read_table(path.with_suffix(".parquet"))["outlier_score"].to_numpy(), ~np.isnan(scores)
    assert is_scored.sum() > 10
    np.testing.assert_allclose(scores[is_scored], released[is_scored], rtol=1e-7)
