"""Make the synthetic sample in data/sample: readings of imaginary water pumps, with planted faults.

A pump's head rises with the square of its speed and falls with the square of its flow, and its power
follows flow times head. A fault swaps one reading for that of another moment, so the value stays
inside its usual range and only its relation to the others gives it away.
"""

from pathlib import Path

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DAYS, ROWS_PER_DAY, FAULTS_PER_DAY = 3, 2000, 12


def readings(day: int) -> pa.Table:
    random = np.random.default_rng(day)
    speed, valve = random.uniform(0.6, 1.0, ROWS_PER_DAY), random.uniform(0.3, 1.0, ROWS_PER_DAY)
    flow = 120 * speed * valve
    head = 60 * speed**2 - 0.0018 * flow**2
    true = {"speed_rpm": 2900 * speed, "flow_m3h": flow, "head_m": head, "power_kw": 2 * speed**3 + flow * head / 280}
    measured = {name: values * random.normal(1, 0.01, ROWS_PER_DAY) for name, values in true.items()}
    planted = np.zeros(ROWS_PER_DAY, dtype=bool)
    for row in random.choice(ROWS_PER_DAY, FAULTS_PER_DAY, replace=False):
        values = measured[str(random.choice(list(measured)))]
        values[row] = random.choice(values[np.abs(values - values[row]) > values.std()])
        planted[row] = True
    start = np.datetime64(f"2026-03-{day:02d}", "ms")
    return pa.table(
        {
            "time": start + np.sort(random.integers(0, 86_400, ROWS_PER_DAY)) * 1000,
            "pump": random.choice(["north", "south", "east"], ROWS_PER_DAY),
            **{name: values.round(2) for name, values in measured.items()},
            "planted": planted,
        }
    )


@click.command(help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default="data/sample", show_default=True)
def main(out: Path) -> None:
    for day in range(1, DAYS + 1):
        folder = out / f"day=2026-03-{day:02d}"
        folder.mkdir(parents=True, exist_ok=True)
        pq.write_table(readings(day), folder / "synthetic.parquet", compression="zstd")


if __name__ == "__main__":
    main()
