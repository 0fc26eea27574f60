"""Write labelled outlier tables from other sources than ADBench, for `jobs.quality`.

They come from scikit-learn's bundled data sets, from generators and, if given, from the KDD 10% file.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import datasets

Floats = NDArray[np.float64]
Task = tuple[str, Floats, Floats]  # name, inliers, outliers

OUTLIER_SHARE = 0.04
MAX_INLIERS = 10_000
KDD_SERVICES = ("http", "smtp", "ftp", "ftp_data", "telnet", "private", "finger", "ecr_i")
KDD_SERVICE, KDD_LABEL = 2, 41
KDD_SYMBOLIC = (1, 2, 3, 6, 11, 20, 21)


def bundled() -> Iterator[Task]:
    """Classes of scikit-learn's bundled sets, as in the ODDS collection."""
    x, y = datasets.load_digits(return_X_y=True)
    for digit in (0, 4, 8):
        yield f"sk_digits_{digit}_among_rest", x[y != digit], x[y == digit]
    few = np.isin(y, (1, 3, 7))
    yield "sk_digits_rest_among_137", x[few], x[~few]
    pooled = x.reshape(-1, 4, 2, 4, 2).sum(axis=(2, 4)).reshape(-1, 16)
    yield "sk_digits_pooled_6", pooled[y != 6], pooled[y == 6]
    yield "sk_digits_pooled_rest_among_137", pooled[few], pooled[~few]
    x, y = datasets.load_breast_cancer(return_X_y=True)
    yield "sk_cancer", x[y == 1], x[y == 0]
    yield "sk_cancer_means", x[y == 1, :10], x[y == 0, :10]
    x, y = datasets.load_iris(return_X_y=True)
    for species in (0, 2):
        yield f"sk_iris_{species}", x[y != species], x[y == species]
    x, y = datasets.load_diabetes(return_X_y=True)
    yield "sk_diabetes", x[y < 150], x[y > 250]


def network(path: Path) -> Iterator[Task]:
    """Attacks among normal connections, one table per service, in raw counts."""
    frame = pd.read_csv(path, header=None).drop_duplicates()
    for service in KDD_SERVICES:
        rows = frame[frame[KDD_SERVICE] == service]
        normal = (rows[KDD_LABEL] == "normal.").to_numpy()
        x = rows.drop(columns=[*KDD_SYMBOLIC, KDD_LABEL]).to_numpy(np.float64)
        yield f"kdd_{service}", x[normal], x[~normal]


def synthetic(rng: np.random.Generator, p: int, n: int = 3_000) -> Iterator[Task]:
    """ADBench's four kinds of outlier around three Gaussians, and two on skewed data."""
    centres = 1.5 * rng.normal(size=(3, p))
    shapes = rng.normal(size=(3, p, p)) / np.arange(1, p + 1) ** 0.7
    shapes /= np.linalg.norm(shapes, axis=2, keepdims=True)

    def draw(spread: float = 1.0) -> Floats:
        part = rng.choice(3, n, p=(0.5, 0.3, 0.2))
        noise = np.einsum("nij,nj->ni", shapes[part], rng.normal(size=(n, p)))
        rows: Floats = centres[part] + spread * noise
        return rows

    x = draw()
    yield f"syn_local_{p}", x, draw(spread=1.7)
    yield f"syn_global_{p}", x, rng.uniform(x.min(axis=0), x.max(axis=0), (n, p))
    yield f"syn_dependency_{p}", x, rng.permuted(draw(), axis=0)
    cluster = x.mean(axis=0) + 1.7 * x.std(axis=0) * rng.choice((-1, 1), p)
    yield f"syn_cluster_{p}", x, cluster + 0.3 * rng.normal(size=(n, p))
    shifted = draw()
    shifted[:, : p // 3] -= 3
    yield f"syn_skewed_{p}", np.exp(x / 2), np.exp(shifted / 2)


def table(rng: np.random.Generator, inliers: Floats, outliers: Floats) -> pd.DataFrame:
    """Down-sample both classes and shuffle them together."""
    inliers = rng.permutation(inliers)[:MAX_INLIERS]
    outliers = rng.permutation(outliers)[: max(6, round(OUTLIER_SHARE * len(inliers)))]
    frame = pd.DataFrame(np.vstack([inliers, outliers])).add_prefix("x")
    frame["label"] = np.repeat([0, 1], [len(inliers), len(outliers)])
    return frame.iloc[rng.permutation(len(frame))]


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--kdd", type=click.Path(exists=True, path_type=Path), help="kddcup.data_10_percent.gz")
@click.option("--seed", default=0, show_default=True)
def main(folder: Path, kdd: Path | None, seed: int) -> None:
    tasks = [*bundled(), *(network(kdd) if kdd else ())]
    for p in (6, 30):
        tasks += synthetic(np.random.default_rng([seed, p]), p)
    folder.mkdir(parents=True, exist_ok=True)
    for name, inliers, outliers in tasks:
        frame = table(np.random.default_rng([seed, *name.encode()]), inliers, outliers)
        frame.to_parquet(folder / f"{name}.parquet", index=False)


if __name__ == "__main__":
    main()
