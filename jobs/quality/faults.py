"""How well `scan` finds faults, with no options: on dirty and clean pairs, on planted errors and on raw tables.

DATA holds the folders pairs, planted and raw, and reference/raw_faults.csv lies beside it. Every third table by name
is held out. outliertree is measured too, if it is installed.
"""

import logging
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import pandas as pd

import typicality
from jobs.quality.fault_protocols import Pair, is_found, on_pair, on_planted
from jobs.quality.protocol import ANSWERS

_PARTS = ("development", "held-out")
_MOST_LABELS = 100


def _scan(table: Path | pd.DataFrame) -> pd.DataFrame:
    logging.getLogger("typicality").setLevel(logging.ERROR)
    return typicality.scan(table, workers=1).faults


def _outliertree(table: Path | pd.DataFrame) -> pd.DataFrame:
    """With its defaults, on the numbers and on the text that has few enough labels."""
    from outliertree import OutlierTree

    frame = pd.read_csv(table, low_memory=False) if isinstance(table, Path) else table
    labels = [
        name for name in frame.select_dtypes(exclude=["number", "datetime"]) if frame[name].nunique() <= _MOST_LABELS
    ]
    frame = frame.select_dtypes("number").astype(float).join(frame[labels].astype(object))
    frame = frame.loc[:, frame.nunique() > 1]
    if frame.empty:
        return pd.DataFrame(columns=["source_row", "column", "kind", "expected"])
    with warnings.catch_warnings(action="ignore"):
        found = OutlierTree(nthreads=1).fit(frame, outliers_print=None, return_outliers=True)
    rows = found["outlier_score"].notna().to_numpy().nonzero()[0]
    columns = [found["suspicious_value"].iloc[row]["column"] for row in rows]
    return pd.DataFrame({"source_row": rows, "column": columns, "kind": "range", "expected": None})


_FINDERS: dict[str, Callable[[Path | pd.DataFrame], pd.DataFrame]] = {"scan": _scan, "outliertree": _outliertree}


def measure(method: str, suite: str, path: Path, part: str) -> dict[str, Any]:
    find, result = _FINDERS[method], {"method": method, "suite": suite, "table": path.name, "part": part}
    if suite == "pairs":
        return result | on_pair(Pair.read(path), find(path / "dirty.csv.gz"))
    if suite == "planted":
        table = pd.read_parquet(path)
        return result | on_planted(table["label"], find(table.drop(columns=ANSWERS)))
    known = pd.read_csv(path.parents[2] / "reference/raw_faults.csv", dtype=str).fillna("")
    known, faults = known[(known["table"] == path.name) & (known["rows"] != "")], find(path)
    found = sum(is_found(column, rows, faults) for column, rows in zip(known["column"], known["rows"], strict=True))
    return result | {"known": len(known), "found": found, "rows": faults["source_row"].nunique()}


def summary(results: pd.DataFrame) -> str:
    lines = []
    for (suite, method), rows in results.groupby(["suite", "method"]):
        for part, some in [("all", rows), *(rows.groupby("part") if suite != "raw" else [])]:
            lines.append(f"{suite:8} {method:12} {len(some):3} {part:12} {_figures(str(suite), some)}")
    return "\n".join(lines)


def _figures(suite: str, rows: pd.DataFrame) -> str:
    if suite == "raw":
        sound = rows[rows["known"] == 0]
        others = ", ".join(f"{name} {count:.0f}" for name, count in zip(sound["table"], sound["rows"], strict=True))
        return f"{rows['found'].sum():.0f} of {rows['known'].sum():.0f} known faults; rows with faults in {others}"
    precision = f"precision {rows['precision'].mean():.3f}"
    if suite == "planted":
        return f"{precision}, recall {rows['recall'].mean():.3f}"
    right = (
        f", {rows['mended'].sum() / rows['expected'].sum():.1%} of expected values right"
        if rows["expected"].any()
        else ""
    )
    hospital = "".join(f", F1 on hospital {f1:.3f}" for f1 in rows["f1"][rows["table"] == "hospital"])
    return f"{precision}, F1 {rows['f1'].mean():.3f}{right}{hospital}"


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--method", "methods", multiple=True, type=click.Choice(list(_FINDERS)), help="Default: all.")
@click.option("--suite", "suites", multiple=True, type=click.Choice(["pairs", "planted", "raw"]), help="Default: all.")
@click.option("--part", type=click.Choice(_PARTS), help="Measure only these of the pairs and the planted tables.")
@click.option("--workers", default=2, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), default="out/faults.csv", show_default=True)
def main(
    data: Path, methods: tuple[str, ...], suites: tuple[str, ...], part: str | None, workers: int, out: Path
) -> None:
    methods = methods or ("scan", *["outliertree"] * bool(find_spec("outliertree")))
    trials = [
        (method, suite, path, _PARTS[k % 3 == 2])
        for method in methods
        for suite in suites or ("pairs", "planted", "raw")
        for k, path in enumerate(sorted((data.resolve() / suite).glob("*")))
        if (method == "scan" if suite == "raw" else part in (None, _PARTS[k % 3 == 2]))
    ]
    if not trials:
        raise click.UsageError(f"{data} has no tables in pairs, planted or raw.")
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        results = pd.DataFrame(pool.map(measure, *zip(*trials, strict=True)))
    out.parent.mkdir(parents=True, exist_ok=True)
    results.to_csv(out, index=False)
    click.echo(summary(results))


if __name__ == "__main__":
    main()
