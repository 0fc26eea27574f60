"""Pick the degree on a labelled table: python -m jobs.tune TABLE --label COLUMN"""

from collections.abc import Callable
from math import comb
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from dask_ml.model_selection import GridSearchCV
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import StratifiedKFold

from typicality import ChristoffelDetector, InputError

METRICS = {"average_precision": average_precision_score, "roc_auc": roc_auc_score}


def read_labelled(path: Path, label: str, features: list[str] | None) -> tuple[pd.DataFrame, np.ndarray]:
    """The features, by default every numeric column but the label, and whether each row is an outlier."""
    try:
        table = pd.read_parquet(path)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} as Parquet ({error}).") from None
    if label not in table:
        raise InputError(f'{path} has no column "{label}" (it has {", ".join(table)}).')
    numeric = [name for name in table.select_dtypes(["number", "bool"], exclude="timedelta") if name != label]
    features = features or numeric
    if not features or not set(features) <= set(numeric):
        raise InputError(f"--features must be numeric columns other than the label: {', '.join(numeric) or 'none'}.")
    x = table[features].astype(float)
    usable = np.isfinite(x).all(axis=1) & table[label].notna()
    if not usable.all():
        click.echo(f"Left out {(~usable).sum():,} rows with missing or infinite values.", err=True)
    if not table[label][usable].isin([0, 1]).all():
        raise InputError(f'"{label}" must be true or 1 for outliers, and false or 0 for the other rows.')
    return x[usable], table[label][usable].to_numpy(bool)


def _measure(metric: str) -> Callable[[ChristoffelDetector, np.ndarray, np.ndarray], float]:
    # scikit-learn's own scorers would take a high decision_function, which means a normal row, for the label 1.
    return lambda detector, x, outliers: METRICS[metric](outliers, -detector.score_samples(x))


def search(
    x: pd.DataFrame, outliers: np.ndarray, *, max_degree: int, max_terms: int, folds: int, transform: str
) -> pd.DataFrame:
    """The mean and deviation of each metric on held-out folds, by degree.

    The labels balance the folds and grade the scores. The detector fits to the features alone.
    """
    if (rarer := min(outliers.sum(), (~outliers).sum())) < folds:
        raise InputError(f"{folds} folds need {folds} rows of each label, and one has {rarer}. Lower --folds.")
    most = min(max_terms, len(x) * (folds - 1) // folds - 1)
    terms = {d: size for d in range(1, max_degree + 1) if (size := comb(x.shape[1] + d, d)) <= most}
    if not terms:
        raise InputError(f"the rows and --max-terms allow {most:,} terms, too few for degree 1. Name fewer --features.")
    if len(terms) < max_degree:
        click.echo(f"Degrees above {len(terms)} are not tried: they have more than {most:,} terms.", err=True)
    grid = GridSearchCV(
        ChristoffelDetector(feature_transform=transform),
        {"degree": list(terms)},
        scoring={metric: _measure(metric) for metric in METRICS},
        cv=StratifiedKFold(folds, shuffle=True, random_state=0),
        iid=False,
        refit=False,
    )
    results = grid.fit(x.to_numpy(), outliers).cv_results_
    table = pd.DataFrame({"degree": list(terms), "terms": list(terms.values())})
    for metric in METRICS:
        table[metric], table[f"{metric}_sd"] = results[f"mean_test_{metric}"], results[f"std_test_{metric}"]
    return table


@click.command(context_settings={"show_default": True})
@click.argument("table", type=click.Path(exists=True, path_type=Path))
@click.option("--label", metavar="COLUMN", required=True, help="True or 1 for outliers.")
@click.option("--features", metavar="A,B,C", help="Columns to use. Default: every numeric one but the label.")
@click.option("--transform", type=click.Choice(["none", "log"]), default="none", help="log is log(x + 0.1) / 10.")
@click.option("--max-degree", type=click.IntRange(1, 30), default=6, help="Try the degrees from 1 to this.")
@click.option("--max-terms", type=click.IntRange(2, 5000), default=200, help="Skip larger polynomials, which are slow.")
@click.option("--folds", type=click.IntRange(2), default=5, help="Cross-validation folds.")
@click.option("--metric", type=click.Choice(list(METRICS)), default="average_precision", help="What picks the degree.")
def main(table: Path, label: str, features: str | None, metric: str, **options: Any) -> None:
    """Pick the degree by cross-validation on TABLE, a Parquet file or folder that fits in memory."""
    try:
        x, outliers = read_labelled(table, label, [name.strip() for name in features.split(",")] if features else None)
        click.echo(f"{len(x):,} rows, {outliers.sum():,} outliers. Features: {', '.join(x)}.", err=True)
        results = search(x, outliers, **options)
    except InputError as error:
        raise click.UsageError(str(error)) from None
    best = results[metric].idxmax()  # The first of equals, so a tie goes to the lower degree.
    click.echo(results.to_string(index=False, float_format="{:.4f}".format))
    click.echo(f"\nBest by {metric}: --degree {results.degree[best]}")


if __name__ == "__main__":
    main()
