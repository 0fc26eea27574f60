"""Columns that are mostly zero or mostly null, as refunds and coupons are."""

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.detection.local.making import sales

both_ways = pytest.mark.parametrize("robust", [False, True])


def scanned(frame, tmp_path, **options):
    typicality.scan(frame, out=tmp_path, **options)
    return pd.read_parquet(tmp_path)


@both_ways
def test_the_ordinary_tail_of_a_column_of_zeros_is_not_taken_for_a_grave_fault(robust, tmp_path):
    random, frame = np.random.default_rng(1), sales(20_000)
    frame["rain"] = (random.exponential(2, len(frame)) * (random.random(len(frame)) < 0.04)).round(1)
    frame.loc[10, "rain"] = 9000
    rows = scanned(frame, tmp_path, robust=robust)
    assert list(rows.index[rows.outlier_score > 200]) == [10]
    assert (rows.outlier_reason[10], rows.outlier_expected[10]) == ("rain", "0")


@both_ways
def test_a_missing_coupon_tells_that_there_is_no_discount(robust, tmp_path):
    random, frame = np.random.default_rng(2), sales(12_000)
    frame["coupon"] = random.choice([None, "SAVE10", "SAVE20"], len(frame), p=[0.9, 0.05, 0.05])
    frame["discount"] = (frame.price * frame.coupon.map({"SAVE10": 0.1, "SAVE20": 0.2}).fillna(0)).round()
    wrong = frame.index[frame.coupon.isna()][:3]
    frame.loc[wrong, "discount"] = (frame.price[wrong] / 10).round()
    rows = scanned(frame, tmp_path, robust=robust)
    assert rows.is_outlier[wrong].all() and set(rows.outlier_reason[wrong]) == {"discount"}
    assert rows.outlier_note[wrong].str.endswith("where the model expects 0, given its coupon").all()
    sound = rows[rows.coupon.notna() & rows.is_outlier]
    assert not sound.outlier_note.str.contains("^discount is .* have 0$").any()


def test_a_count_that_is_seldom_more_than_one_is_no_category():
    errors = np.zeros(100_000, int)
    errors[::100], errors[1] = 1, 2
    x = np.random.default_rng(0).normal(size=len(errors))
    assert list(typicality.scan({"x": x, "errors": errors}).columns.role) == ["quantity", "quantity"]


def test_a_rare_count_that_the_commoner_ones_foretell_is_no_fault_but_a_wild_one_is(tmp_path):
    random = np.random.default_rng(2)
    errors = random.poisson(0.02, 250_000)
    errors[0] = 40
    rows = scanned({"x": random.normal(size=len(errors)), "errors": errors}, tmp_path)
    assert (errors == 2).sum() > 30 and rows.outlier_score[errors == 2].max() < 200 < rows.outlier_score[0]


def test_a_blank_is_blamed_where_no_other_correction_would_mend_its_row():
    random, rows = np.random.default_rng(0), 8000
    vehicle = pd.Series(random.choice([None, "sedan", "van"], rows, p=[0.5, 0.4, 0.1]))
    frame = pd.DataFrame({"vehicle": vehicle, "age": random.normal(45, 10, rows).round()})
    for name in ("premium", "excess"):
        frame[name] = random.normal(100 + 100 * vehicle.notna(), 10).round()
    frame.loc[row := frame.index[vehicle == "sedan"][0], "vehicle"] = None
    found = typicality.scan(frame, robust=False).suspects.set_index("row").loc[row]
    assert (found.reason, found.expected) == ("vehicle", "sedan") and found.note.startswith("vehicle is missing")
