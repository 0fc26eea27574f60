"""A nightly feed of parcels, and a job that takes it in."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import typicality

DAYS = [str(day.date()) for day in pd.date_range("2025-02-20", "2025-03-07")]
NEXT, AFTER, THIRD = "2025-03-08", "2025-03-09", "2025-03-10"
JOB = {"method": "local", "false_alarm": 0.005, "explain": True, "only_outliers": True}


def night(date=NEXT, rows=200):
    random = np.random.default_rng(pd.Timestamp(date).toordinal())
    weight, seconds = random.lognormal(1, 0.5, rows), np.sort(random.integers(8 * 3600, 18 * 3600, rows))
    return pd.DataFrame(
        {
            "sent": pd.Timestamp(date) + pd.to_timedelta(seconds, unit="s"),
            "account": [f"{number:06}" for number in random.integers(1, 90000, rows)],
            "depot": random.choice(["North", "South", "East"], rows, p=[0.6, 0.3, 0.1]),
            "weight": weight.round(2),
            "price": (4 + 2 * weight * random.normal(1, 0.05, rows)).round(2),
            "wind": random.gamma(4, 3, rows).round(1),
        }
    )


class Feed:
    def __init__(self, folder, **options):
        self.folder, self.incoming, self.model, self.out = folder, folder / "in", folder / "model", folder / "out"
        self.options = options
        self.incoming.mkdir(parents=True, exist_ok=True)

    def deliver(self, date, table=None):
        path = self.incoming / f"{date}.csv"
        (night(date) if table is None else table).to_csv(path, index=False)
        return path

    def start(self, make=night, days=DAYS, **options):
        for date in days:
            self.deliver(date, make(date))
        self.update(**options)
        return self

    def update(self, **options):
        return typicality.update(self.incoming, **{"model": self.model, "out": self.out, **self.options, **options})

    def take(self, date, table=None, **options):
        self.deliver(date, table)
        return self.update(**options)

    def check(self, table, date=NEXT, **options):
        """The problems of a file outside the input."""
        table.to_csv(path := self.folder / f"{date}.csv", index=False)
        return typicality.check(path, model=self.model, **options).problems

    def restorable(self):
        """A model knows its files by their paths, so a test goes back to a state in the same place."""
        shutil.copytree(self.folder, saved := Path(f"{self.folder}.saved"))

        def restore():
            shutil.rmtree(self.folder)
            shutil.copytree(saved, self.folder)
            return self

        return restore


def named(problems):
    return [(problem["kind"], problem["column"]) for problem in problems]
