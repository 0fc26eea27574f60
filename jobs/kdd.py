"""The paper's network intrusion experiment: python -m jobs.kdd [FILE]"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

import typicality
from jobs import kdd_data
from jobs.kdd_data import FEATURES, OTHERS
from typicality import ChristoffelDetector, InputError, RunError

DEGREE = 3
SWEEP_DEGREE = 6

#: What `typicality.evaluate` gives, by set and degree.
Measures = dict[tuple[str, int], dict[str, Any]]


def scores_by_degree(detector: ChristoffelDetector, counts: np.ndarray) -> dict[int, np.ndarray]:
    """Q at every degree up to that of a fit: partial sums of Σ P_α² (Lemma 2)."""
    exponents, coefficients = detector.polynomial_.exponents, detector.polynomial_.orthonormal_polynomials()
    # Equal rows must tie exactly, which a matrix product does not promise.
    distinct, position = np.unique(counts, axis=0, return_inverse=True)
    squares = np.square(detector.polynomial_.orthonormal_values(distinct))
    degrees = np.where(coefficients != 0, exponents.sum(axis=1), 0).max(axis=1)
    return {d: squares[:, degrees <= d].sum(axis=1)[position] for d in range(1, exponents.max() + 1)}


def _evaluate(scores: np.ndarray, attacks: pd.Series) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        pd.DataFrame({"outlier_score": scores, "attack": attacks}).to_parquet(Path(folder, "scores.parquet"))
        return typicality.evaluate(folder, label="attack")


def experiment(out: Path) -> Measures:
    """One grouped fit to `out`/shards, which gives d = 3 and d = 1, and one fit to "others" for the sweep."""
    shards, scores, model = out / "shards", out / "scores", out / "kdd.model"
    options: dict[str, Any] = {"features": FEATURES, "transform": "log", "by": "service", "degree": DEGREE}
    result = typicality.run(shards, out=scores, model=model, strict=True, overwrite=True, **options)
    degrees = {group["group"]: group["degree"] for group in result.groups}
    groups = {group["group"]: group for group in typicality.evaluate(scores, label="attack", by="service")["groups"]}
    measures: Measures = {}
    for name in sorted(degrees, key=lambda name: -groups.get(name, {}).get("rows", 0)):
        if degrees[name] != DEGREE or groups[name]["roc_auc"] is None:
            click.echo(f"{name} is left out: it has too few rows for d = {DEGREE}, or only one label.", err=True)
            continue
        rows = pd.read_parquet(shards, columns=[*FEATURES, "attack"], filters=[("service", "==", name)])
        counts, wanted = rows[FEATURES].to_numpy(), [1, DEGREE]
        detector = ChristoffelDetector.load(model, group=name)
        if name == OTHERS:
            try:
                detector = ChristoffelDetector(SWEEP_DEGREE, feature_transform="log").fit(counts)
                wanted = list(range(1, SWEEP_DEGREE + 1))
            except InputError as error:
                click.echo(f"No sweep over d on {name}: {error}", err=True)
        each = scores_by_degree(detector, counts)
        measures |= {(str(name), d): groups[name] if d == DEGREE else _evaluate(each[d], rows.attack) for d in wanted}
    if not measures:
        raise InputError("no set can be measured. Give more rows, with both attacks and normal connections.")
    return measures


def tabulate(measures: Measures) -> pd.DataFrame:
    return pd.DataFrame(
        [
            (name, m["rows"], m["outliers"], d, m["roc_auc"], m["average_precision"])
            for (name, d), m in measures.items()
        ],
        columns=["dataset", "rows", "attacks", "degree", "roc_auc", "average_precision"],
    )


def draw(measures: Measures) -> Figure:
    """The paper's two panels, or only the first if there is no "others" set."""
    panels = 1 + ((OTHERS, DEGREE) in measures)
    figure = Figure((5.6 * panels, 5.8), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    found, sweep = axes[0], axes[-1]
    for (name, degree), measure in measures.items():
        flagged, recall, precision = (np.array(measure["curve"][key]) for key in ("flagged", "recall", "precision"))
        if degree == DEGREE:
            found.plot([0, *flagged], [0, *recall], label=f"{name} ({measure['outliers']:,} of {measure['rows']:,})")
        if name == OTHERS:
            label = f"d = {degree} (AP {measure['average_precision']:.3f})"
            rises = np.diff(recall, prepend=0) > 0  # The area under these steps is the average precision.
            colour = colormaps["viridis"](0.92 * (degree - 1) / (SWEEP_DEGREE - 1))
            sweep.stairs(precision[rises], [0, *recall[rises]], baseline=None, label=label, color=colour, linewidth=1.6)
    chance: dict[str, Any] = {"color": "0.5", "linestyle": ":", "linewidth": 1, "label": "chance"}
    found.plot([0, 1], [0, 1], **chance)
    found.set(title=f"Attacks found, d = {DEGREE}", xlabel="Share of rows flagged", ylabel="Share of attacks found")
    if panels == 2:
        sweep.axhline(measures[OTHERS, DEGREE]["outliers"] / measures[OTHERS, DEGREE]["rows"], **chance)
        sweep.set(title=f'Precision and recall on "{OTHERS}"', xlabel="Recall", ylabel="Precision")
    for ax, title in zip(axes, ["Set (attacks among its rows)", "Degree (average precision)"], strict=False):
        ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), axisbelow=True)
        ax.legend(title=title, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False)
        ax.grid(color="0.92")
    return figure


@click.command(context_settings={"show_default": True})
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--prepared",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="Instead of FILE, a Parquet set with raw duration, src_bytes, dst_bytes and attack. Repeat for more sets.",
)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="out/kdd", help="Output folder.")
@click.option("--url", default=kdd_data.URL, help="What to download if there is no FILE.")
@click.option("--sha256", default=kdd_data.SHA256, help="The checksum that the download must have.")
def main(file: Path | None, prepared: tuple[Path, ...], out: Path, url: str, sha256: str) -> None:
    """Run the experiment on FILE: kddcup.data or its 10% file, gzipped or not. By default it is downloaded."""
    if file and prepared:
        raise click.UsageError("FILE and --prepared each name the input. Give one of them.")
    try:
        if prepared:
            kdd_data.shard_sets(prepared, out / "shards")
        else:
            if file is None:
                click.echo(f"Fetching {url}, unless it is already in {out}.", err=True)
                file = kdd_data.download(url, sha256, out / "kddcup.data.gz")
            if skipped := kdd_data.shard_file(file, out / "shards"):
                lines = ", ".join(map(str, skipped))
                click.echo(f"Lines skipped for extra fields: {len(skipped)} (line {lines}).", err=True)
        measures = experiment(out)
    except InputError as error:
        raise click.UsageError(str(error)) from None
    except (RunError, OSError) as error:
        raise click.ClickException(str(error)) from None
    table = tabulate(measures)
    table.to_csv(out / "metrics.csv", index=False, float_format="%.4f")
    draw(measures).savefig(out / "kdd.png", dpi=120)
    click.echo(table.to_string(index=False, float_format="{:.4f}".format))
    click.echo(f"Wrote {out / 'metrics.csv'} and {out / 'kdd.png'}.", err=True)


if __name__ == "__main__":
    main()
