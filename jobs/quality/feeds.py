"""How many spoilt nights `update --check` names, and how often it alerts on sound ones.

FOLDER holds one folder for each feed, with one CSV file a night. All but the last 16 nights are fitted. The next 15
are taken in one at a time, and an alert on one of them is false. The last is then given in 17 spoilt forms, each to a
copy of that model.
"""

import logging
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

import typicality

SOUND_NIGHTS = 15


class Targets(NamedTuple):
    """The columns that are spoilt."""

    number: str
    pair: tuple[str, str]
    label: str
    time: str


FEEDS = {
    "retail": Targets("UnitPrice", ("Quantity", "UnitPrice"), "Country", "InvoiceDate"),
    "weather": Targets("wind_speed", ("temp", "dewp"), "origin", "time_hour"),
    "hotel": Targets(
        "avg_price_per_room", ("stays_in_weekend_nights", "stays_in_week_nights"), "market_segment", "arrival_date"
    ),
}


class Spoilt(NamedTuple):
    table: pd.DataFrame
    columns: tuple[str, ...] = ()  # of which a problem must name one


def read_text(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def spoilt_nights(night: pd.DataFrame, before: pd.DataFrame, targets: Targets) -> dict[str, Spoilt]:
    """The tables hold text, so that only the spoilt cells change."""
    number, (first, second), label, when = targets
    values, commonest = pd.to_numeric(night[number], errors="coerce"), night[label].mode()[0]
    some = np.random.default_rng(0).permutation(len(night)) < 0.3 * len(night)

    def with_column(name: str, cells: Any) -> Spoilt:
        return Spoilt(night.assign(**{name: cells}), (name,))

    return {
        "times 100": with_column(number, (values * 100).round(6)),
        "times 1.6": with_column(number, (values * 1.6).round(6)),
        "all null": with_column(number, ""),
        "30% null": with_column(number, night[number].mask(some, "")),
        "all zero": with_column(number, 0),
        "stuck": with_column(number, values.median()),
        "renamed": Spoilt(night.rename(columns={number: f"{number}_v2"}), (number,)),
        "dropped": Spoilt(night.drop(columns=number), (number,)),
        "pair swapped": Spoilt(night.assign(**{first: night[second], second: night[first]}), (first, second)),
        "letter case": with_column(label, night[label].str.swapcase()),
        "label renamed": with_column(label, night[label].replace(commonest, "Renamed")),
        "label gone": Spoilt(night[night[label] != commonest], (label,)),
        "a year early": with_column(
            when, night[when].str.replace(r"(19|20)\d\d", lambda year: str(int(year[0]) - 1), n=1, regex=True)
        ),
        "delivered again": Spoilt(before),
        "every row twice": Spoilt(pd.concat([night, night])),
        "first tenth": Spoilt(night.head(max(len(night) // 10, 1))),
        "header only": Spoilt(night.head(0)),
    }


@dataclass
class Outcome:
    sound: int = 0
    false_alerts: list[str] = field(default_factory=list)
    named: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)
    learnt: list[str] = field(default_factory=list)  # the nights that alerted, and changed the fit all the same
    cost: float = 0.0  # of checking the last night, over that of scoring it


def measure(feed: Path, targets: Targets | None, method: str, say: Callable[[str], None] = lambda _: None) -> Outcome:
    """Without targets, only the sound nights are taken in."""
    *history, last = sorted(feed.iterdir())
    outcome = Outcome(SOUND_NIGHTS)
    with TemporaryDirectory() as scratch:
        incoming, model, copy = (Path(scratch) / name for name in ("incoming", "model", "copy"))
        options: dict[str, Any] = {"method": method, "false_alarm": 0.005, "check": True}
        incoming.mkdir()
        for night in history[:-SOUND_NIGHTS]:
            shutil.copy(night, incoming)
        fitted = typicality.update(incoming, model=model, **options).rows_fitted
        for night in history[-SOUND_NIGHTS:]:
            shutil.copy(night, incoming)
            result = typicality.update(incoming, model=model, **options)
            if result.alert:
                outcome.false_alerts.append(night.name)
                outcome.learnt += [night.name] * (result.rows_fitted != fitted)
                say(f"{feed.name}, false alert: {result.warnings[0]}")
                result = typicality.update(incoming, model=model, accept=night.name, **options)
            fitted = result.rows_fitted
        outcome.cost = _cost(last, model, Path(scratch) / "scores")
        nights = spoilt_nights(read_text(last), read_text(history[-1]), targets) if targets else {}
        for how, (table, columns) in nights.items():
            shutil.copy(model, copy)
            table.to_csv(incoming / last.name, index=False)
            result = typicality.update(incoming, model=copy, **options)
            is_named = not columns or any(problem["column"] in columns for problem in result.problems)
            (outcome.named if result.alert and is_named else outcome.missed).append(how)
            outcome.learnt += [how] * (result.alert and result.rows_fitted != fitted)
            say(f"{feed.name}, {how}: {' | '.join(problem['message'] for problem in result.problems) or 'MISSED'}")
    return outcome


def _cost(night: Path, model: Path, out: Path) -> float:
    """The best of a few turns each, in this process, so without the start-up that both commands share."""
    calls = [
        lambda: typicality.check(night, model=model),
        lambda: typicality.score(night, model=model, out=out, overwrite=True),
    ]
    best = [np.inf, np.inf]
    for _ in range(7):
        for k, call in enumerate(calls):
            start = time.process_time()
            call()
            best[k] = min(best[k], time.process_time() - start)
    return best[0] / best[1]


def table_of(outcomes: dict[str, Outcome]) -> str:
    lines = [
        "| Feed | Spoilt nights named | False alerts | Alerting nights learnt | Cost | Missed |",
        "|---|--:|--:|--:|--:|---|",
    ]
    for name, each in outcomes.items():
        named = f"{len(each.named)} of {len(each.named) + len(each.missed)}"
        alerts = f"{len(each.false_alerts)} of {each.sound}"
        lines.append(
            f"| {name} | {named} | {alerts} | {len(each.learnt)} | {each.cost:.2f} | {', '.join(each.missed)} |"
        )
    return "\n".join(lines)


def measure_all(folder: Path, method: str = "local", say: Callable[[str], None] = lambda _: None) -> dict[str, Outcome]:
    feeds = [feed for feed in sorted(folder.iterdir()) if feed.is_dir()]
    return {feed.name: measure(feed, FEEDS.get(feed.name), method, say) for feed in feeds}


@click.command(help=__doc__)
@click.argument("folder", default="../shared/data/feeds", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--method", type=click.Choice(["local", "ensemble"]), default="local", show_default=True)
@click.option("--verbose", is_flag=True, help="Print each problem.")
def main(folder: Path, method: str, verbose: bool) -> None:
    logging.getLogger("typicality").setLevel(logging.ERROR)
    click.echo(table_of(measure_all(folder, method, click.echo if verbose else lambda _: None)))


if __name__ == "__main__":
    main()
