"""Make the synthetic raw table data/orders.csv: parcels of an imaginary courier, with a few planted faults."""

from datetime import datetime
from pathlib import Path

import click
import numpy as np
import pandas as pd

ROWS = 4000
CITIES = {"Lyon": "France", "Nantes": "France", "Porto": "Portugal", "Ghent": "Belgium", "Turin": "Italy"}
#: Each service's price for a kilogram, and its hours to deliver.
SERVICES = {"economy": (1.5, 96), "standard": (2.5, 48), "express": (6.0, 16)}


def orders(first_day: str = "2026-03-01", days: int = 28, rows: int = ROWS, seed: int = 0) -> pd.DataFrame:
    """Sound rows. The thermometer's code for no reading is -99, and most parcels are not insured."""
    random = np.random.default_rng(seed)
    city, service = random.choice(list(CITIES), rows), random.choice(list(SERVICES), rows, p=[0.35, 0.45, 0.2])
    rate, hours = np.array([SERVICES[name] for name in service]).T
    sent = pd.Timestamp(first_day) + pd.to_timedelta(np.sort(random.uniform(0, days, rows)), "D")
    weight = random.lognormal(1.6, 0.6, rows).round(1)
    return pd.DataFrame(
        {
            "order_id": 100_000 * (seed + 1) + np.arange(rows),
            "sent": sent.floor("min"),
            "delivered": (sent + pd.to_timedelta(hours * random.lognormal(0, 0.12, rows), "h")).floor("min"),
            "city": city,
            "country": [CITIES[name] for name in city],
            "service": service,
            "weight_kg": weight,
            "volume_l": (weight * 4 * random.lognormal(0, 0.1, rows)).round(1),
            "price": ((4 + rate * weight) * random.normal(1, 0.02, rows)).round(2),
            "insured": np.where(random.random(rows) < 0.3, random.lognormal(5, 0.4, rows).round(-1), np.nan),
            "van_temp": np.where(random.random(rows) < 0.03, -99, random.normal(12, 3, rows).round(1)),
        }
    )


def with_faults(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    table.loc[[212, 1408, 2950, 3301], "price"] *= -1
    table.loc[[77, 1999, 3620], "weight_kg"] *= 10
    table.loc[[640, 2525], "delivered"] -= pd.Timedelta(days=7)
    table.loc[table.index[table["city"] == "Nantes"][[50, 400]], "city"] = "Nantse"
    table.loc[table.index[table["city"] == "Porto"][300], "country"] = "Italy"
    return table


@click.command(help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default="data/orders.csv", show_default=True)
@click.option("--day", type=click.DateTime(["%Y-%m-%d"]), help="Write one later day, in which one price is a tenth.")
@click.option("--cents", is_flag=True, help="Give the prices in cents, as a faulty export might.")
def main(out: Path, day: datetime | None, cents: bool) -> None:
    if day:
        table = orders(str(day.date()), 1, ROWS // 28, day.toordinal() % 1000)
        table.loc[20, "price"] = round(table.loc[20, "price"] / 10, 2)
    else:
        table = with_faults(orders())
    if cents:
        table["price"] = (table["price"] * 100).round()
    out.parent.mkdir(parents=True, exist_ok=True)
    table.astype({"order_id": str}).to_csv(out, index=False, date_format="%d/%m/%Y %H:%M", float_format="%g")


if __name__ == "__main__":
    main()
