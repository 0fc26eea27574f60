"""A sentence quotes the table truly, and names what its range depends on."""

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.detection.local.making import sales


def notes(frame, **options):
    return typicality.scan(frame, **options).suspects.set_index("row").note


@pytest.mark.parametrize(
    ("centre", "spread", "decimals", "wrong", "said"),
    [
        (1e9, 3, 0, 1_000_000_060, "1,000,000,060"),
        (50_000, 900, 0, 123_456_789, "123,456,789"),
        (400, 20, 2, 512_345.67, "512,345.67"),
        (1e6, 0.001, 9, 1_000_000.0625, "1,000,000.0625"),
        (1, 0.1, 12, 7.123456789, "7.123457"),
        (1, 0.1, 12, 1.23456789e200, "1.234568e+200"),
    ],
)
def test_a_value_is_quoted_with_the_digits_that_matter(centre, spread, decimals, wrong, said):
    frame = sales(1000).assign(meter=np.random.default_rng(1).normal(centre, spread, 1000).round(decimals))
    frame.loc[3, "meter"] = wrong
    assert (
        f"meter is {said}"
        in notes(frame, roles={"meter": "quantity"})[3].replace(", where", " where").split(" where")[0]
    )


def test_a_long_code_for_missing_is_quoted_whole():
    frame = sales(1000)
    frame.loc[:49, "price"] = 2**31 - 1
    assert typicality.scan(frame).findings.finding[0].startswith("price is 2147483647, which looks like a code")


def test_a_numeric_code_that_one_row_has_is_rare():
    frame = sales(1000).assign(status=np.random.default_rng(1).choice([200, 404, 500], 1000))
    frame.loc[3, "status"] = 123_456_789
    found = typicality.scan(frame, roles={"status": "category"}).findings.set_index("row").loc[3]
    assert found.finding == "status has a rare or new value"
    assert found.note.startswith("status is 123456789, a rare value")


def test_a_range_that_needs_two_columns_names_both():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"item": random.choice(list("ABCDE"), 6000), "count": random.poisson(2, 6000) + 1})
    prices = frame["item"].map({"A": 5, "B": 12, "C": 30, "D": 55, "E": 120})
    frame["amount"] = (prices * frame["count"] * random.normal(1, 0.02, 6000)).round(2)
    frame.loc[:19, "amount"] *= -1
    assert notes(frame)[range(20)].str.contains("given its (?:item and count|count and item)$").all()
