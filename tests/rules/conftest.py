import numpy as np
import pandas as pd
import pytest

import typicality

CITIES = {
    "Chicago": ("IL", 60614),
    "Houston": ("TX", 77002),
    "Portland": ("OR", 97201),
    "Seattle": ("WA", 98101),
    "Boston": ("MA", 21080),
    "Denver": ("CO", 80202),
}


def shop(rows=3000, seed=0):
    """A sound table that keeps a rule of every kind."""
    random = np.random.default_rng(seed)
    city = random.choice(list(CITIES), rows)
    price, quantity = random.lognormal(3, 0.5, rows).round(2), random.integers(1, 9, rows)
    placed = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.sort(random.integers(0, 10**7, rows)), "s")
    return pd.DataFrame(
        {
            "order_id": [f"AB-{100_000 * (seed + 1) + k}" for k in range(rows)],
            "city": city,
            "state": [CITIES[name][0] for name in city],
            "zip": [CITIES[name][1] for name in city],
            "price": price,
            "quantity": quantity,
            "total": (price * quantity).round(2),
            "height_cm": random.normal(170, 8, rows).round(1),
            "placed": placed,
            "shipped": placed + pd.to_timedelta(random.integers(3600, 10**6, rows), "s"),
        }
    )


def cells(faults):
    """Each fault's row, column, kind and expected value."""
    faults = faults.astype(object).where(faults.notna(), None)
    return list(faults[["source_row", "column", "kind", "expected"]].itertuples(index=False, name=None))


@pytest.fixture
def faults_of():
    return lambda frame, **options: typicality.scan(frame, **options).faults
