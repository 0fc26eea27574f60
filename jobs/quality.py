"""Detection quality on a folder of labelled Parquet tables, beside IsolationForest and PyOD's ECOD.

Each table is fitted and scored whole, with one setting for all. No fit sees the labels.
"""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import pandas as pd
from pyod.models.ecod import ECOD
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, roc_auc_score

import typicality

FOREST_SEEDS = 5
#: Gives the scores of each run of a method, higher for more unusual rows.
Method = Callable[[Path, pd.DataFrame], list[np.ndarray]]


def _ours(robust: bool) -> Method:
    def scores(path: Path, x: pd.DataFrame) -> list[np.ndarray]:
        with TemporaryDirectory() as folder:
            out = Path(folder, "scores")
            typicality.run(path, out=out, features=list(x), robust=robust, keep=[])
            return [pd.read_parquet(out)["outlier_score"].to_numpy()]

    return scores


def _forest(path: Path, x: pd.DataFrame) -> list[np.ndarray]:
    return [-IsolationForest(random_state=seed).fit(x).score_samples(x) for seed in range(FOREST_SEEDS)]


METHODS: dict[str, Method] = {
    "default": _ours(robust=False),
    "robust": _ours(robust=True),
    "IsolationForest": _forest,
    "ECOD": lambda path, x: [ECOD().fit(x).decision_scores_],
}


def measure(path: Path, label: str) -> list[dict[str, object]]:
    table = pd.read_parquet(path)
    if label not in table or table[label].nunique() != 2:
        raise click.UsageError(f'{path} needs a column "{label}" of 0s and 1s. Name another with --label.')
    truth, x = table[label], table.drop(columns=label).select_dtypes("number")
    rows: list[dict[str, object]] = []
    for method, scorer in METHODS.items():
        start = time.perf_counter()
        runs = scorer(path, x)
        rows.append(
            {
                "table": path.stem,
                "rows": len(x),
                "features": x.shape[1],
                "method": method,
                "seconds": (time.perf_counter() - start) / len(runs),
                "roc_auc": np.mean([roc_auc_score(truth, scores) for scores in runs]),
                "average_precision": np.mean([average_precision_score(truth, scores) for scores in runs]),
            }
        )
    return rows


def markdown(results: pd.DataFrame) -> str:
    def line(start: str, rows: pd.DataFrame) -> str:
        means = rows.groupby("method", sort=False)[["roc_auc", "average_precision"]].mean()
        return f"| {start} | " + " | ".join(f"{auc:.3f} / {ap:.3f}" for auc, ap in means.to_numpy()) + " |"

    lines = ["| Table | Rows | Features | " + " | ".join(METHODS) + " |", "|---|--:|--:|" + "---|" * len(METHODS)]
    for (features, name, rows), part in results.groupby(["features", "table", "rows"]):
        lines.append(line(f"{name} | {rows:,} | {features}", part))
    return "\n".join([*lines, line("**Mean** | |", results)])


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--label", default="label", show_default=True, help="The column that is 1 for an outlier.")
@click.option("--out", type=click.Path(path_type=Path), default="out/quality.csv", show_default=True)
def main(folder: Path, label: str, out: Path) -> None:
    logging.getLogger("typicality").setLevel(logging.ERROR)
    paths = sorted(folder.glob("*.parquet"))
    if not paths:
        raise click.UsageError(f"{folder} holds no .parquet files.")
    results = pd.DataFrame([row for path in paths for row in measure(path, label)])
    out.parent.mkdir(parents=True, exist_ok=True)
    results.to_csv(out, index=False)
    click.echo(f"ROC AUC / average precision\n\n{markdown(results)}")


if __name__ == "__main__":
    main()
