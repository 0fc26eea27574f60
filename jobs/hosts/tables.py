"""Make one input: `python -m jobs.hosts.tables NAME ROWS`."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jobs.sample_orders import orders, with_faults

_SHARD_ROWS, _LEAST_SHARDS = 1_000_000, 48
_DAYS = 20
_COPIES = 5


def traffic(folder: Path, rows: int) -> None:
    """Three long-tailed counts, like the features of the paper's network data."""
    random, shards = np.random.default_rng(0), max(rows // _SHARD_ROWS, _LEAST_SHARDS)
    for k in range(shards):
        count = rows // shards + (k < rows % shards)
        sent = random.lognormal(5.5, 0.4, count)
        columns = {
            "duration": random.exponential(2, count),
            "src_bytes": sent,
            "dst_bytes": sent * random.lognormal(1.5, 0.8, count),
        }
        table = pa.table({name: values.astype(np.int64) for name, values in columns.items()})
        pq.write_table(table, folder / f"part-{k}.parquet")


def _days(rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """Orders with planted faults. The last day repeats some rows of the first, which another task reads."""
    first = None
    for k, day in enumerate(pd.date_range("2026-03-01", periods=_DAYS).strftime("%Y-%m-%d")):
        table = with_faults(orders(day, 1, rows // _DAYS, seed=k))
        table["order_id"] = 10**7 + k * len(table) + np.arange(len(table))
        first = table[:_COPIES] if first is None else first
        yield day, pd.concat([table, first]) if k == _DAYS - 1 else table


def daily(folder: Path, rows: int) -> None:
    """A folder for each day. On the last, the prices are in cents."""
    for k, (day, table) in enumerate(_days(rows)):
        if k == _DAYS - 1:
            table["price"] *= 100
        (folder / f"day={day}").mkdir()
        table.to_parquet(folder / f"day={day}/orders.parquet", index=False)


def shards(folder: Path, rows: int) -> None:
    for day, table in _days(rows):
        table.to_parquet(folder / f"{day}.parquet", index=False)


def text(folder: Path, rows: int) -> None:
    """One CSV file, with values of two lines, and a line of too many fields after each day."""
    with open(folder / "orders.csv", "w") as file:
        for k, (_, table) in enumerate(_days(rows)):
            table["remark"] = np.where(table["order_id"] % 7, "none", 'Ring twice,\nand ask for "Zoë"')
            table.to_csv(file, index=False, header=k == 0)
            file.write(",".join(["1"] * (len(table.columns) + 1)) + "\n")


if __name__ == "__main__":
    name, size = sys.argv[1:]
    Path("local", name).mkdir(parents=True)
    {make.__name__: make for make in (traffic, daily, shards, text)}[name](Path("local", name), int(size))
