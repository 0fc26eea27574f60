"""Detection quality beside the peers, with one setting for all tables. No fit sees the labels.

Each FOLDER of labelled Parquet tables is a suite, and so is each of adbench, oddbench and planted inside one. Every
third table by name is held out: it is reported apart, and must play no part in choosing a method's constants.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import pandas as pd

import typicality
from jobs.quality import feeds
from jobs.quality.contenders import CONTENDERS, measure

_SUITES = ("adbench", "oddbench", "planted")
_PARTS = ("development", "held-out")
_MEASURES = ["roc_auc", "average_precision"]


def means(results: pd.DataFrame) -> str:
    methods = list(results["method"].unique())
    lines = ["| Suite | Setting | Tables | " + " | ".join(methods) + " |", "|---|---|---|" + "---|" * len(methods)]
    for (suite, setting), rows in results.groupby(["suite", "setting"]):
        for part, some in [("all", rows), *rows.groupby("part")][rows["part"].nunique() == 1 :]:
            figures = some.groupby("method")[_MEASURES].mean().reindex(methods).to_numpy()
            cells = [f"{auc:.3f} / {precision:.3f}" if auc == auc else "" for auc, precision in figures]
            lines.append(f"| {suite} | {setting} | {some['table'].nunique()} {part} | " + " | ".join(cells) + " |")
    return "\n".join(lines)


def repairs(results: pd.DataFrame) -> str:
    rows = results.dropna(subset="flagged")
    lines = ["| Method | Tables | Faults flagged | Right column | Error mostly undone |", "|---|---|--:|--:|--:|"]
    for (method, part), each in pd.concat([rows.assign(part="all"), rows]).groupby(["method", "part"]):
        flagged, named, numeric, undone = each[["flagged", "named", "numeric", "undone"]].sum()
        lines.append(f"| {method} | {part} | {flagged:,.0f} | {named / flagged:.1%} | {undone / numeric:.1%} |")
    return "\n".join(lines)


def http_precision(folder: Path) -> float:
    """On all of KDD http, as raw counts."""
    with TemporaryDirectory() as out:
        features = ["duration", "src_bytes", "dst_bytes"]
        typicality.run(folder, out=out, method="local", robust=True, features=features, keep=["attack"])
        return typicality.evaluate(out, label="attack")["average_precision"]


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--label", default="label", show_default=True, help="The column that is 1 for an outlier.")
@click.option("--method", "methods", multiple=True, type=click.Choice(list(CONTENDERS)), help="Default: all.")
@click.option("--part", type=click.Choice(_PARTS), help="Measure only these tables.")
@click.option("--workers", default=2, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), default="out/quality.csv", show_default=True)
def main(
    folders: tuple[Path, ...], label: str, methods: tuple[str, ...], part: str | None, workers: int, out: Path
) -> None:
    suites = [each for folder in folders for each in (folder, *(folder / name for name in _SUITES))]
    tables = [(path, _PARTS[k % 3 == 2]) for suite in suites for k, path in enumerate(sorted(suite.glob("*.parquet")))]
    if not (tables := [table for table in tables if part in (None, table[1])]):
        raise click.UsageError("the folders hold no .parquet files.")
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        found = pool.map(partial(measure, list(methods or CONTENDERS), label), *zip(*tables, strict=True))
        results = pd.DataFrame([row for rows in found for row in rows])
    out.parent.mkdir(parents=True, exist_ok=True)
    results.to_csv(out, index=False)
    click.echo(f"ROC AUC / average precision\n\n{means(results)}")
    if "flagged" in results:
        click.echo(f"\nPlanted faults, with 2% of the rows flagged\n\n{repairs(results)}")
    for http in (folder / "kdd99/http" for folder in folders if (folder / "kdd99/http").exists()):
        click.echo(f"\nKDD http, local-robust: average precision {http_precision(http):.3f}")
    for nights in (folder / "feeds" for folder in folders if (folder / "feeds").exists()):
        click.echo(f"\nNightly feeds\n\n{feeds.table_of(feeds.measure_all(nights))}")


if __name__ == "__main__":
    main()
