"""Small tables for the tests, and scores for them that owe nothing to the code under test."""

from itertools import combinations_with_replacement
from pathlib import Path

import mpmath
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ABC = ["a", "b", "c"]
KDD = ["duration", "src_bytes", "dst_bytes"]


def cloud(rows, seed=0):
    """A curved cloud of shape (rows, 3)."""
    a, noise, c = np.random.default_rng(seed).normal(size=(rows, 3)).T
    return np.c_[a, a * a + 0.5 * noise, c]


def table_of(x, **extra):
    return pa.table({**dict(zip(ABC, x.T, strict=False)), **extra})


def write(path, table, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(table) if isinstance(table, dict) else table, path, **options)
    return path


def write_shards(folder, table, shards, **options):
    bounds = np.linspace(0, table.num_rows, shards + 1).astype(int)
    for k in range(shards):
        write(folder / f"part-{k}.parquet", table.slice(bounds[k], bounds[k + 1] - bounds[k]), **options)
    return folder


def column(folder, name="outlier_score"):
    return pq.read_table(folder)[name].to_numpy()


def monomials(x, degree):
    words = [w for d in range(degree + 1) for w in combinations_with_replacement(range(x.shape[1]), d)]
    return np.stack([x[:, list(word)].prod(axis=1) for word in words], axis=1)


def textbook_scores(train, degree, points=None):
    """Q by QR of the standardised monomials. Good for well-behaved tables only."""
    points = train if points is None else points
    mean, deviation = train.mean(axis=0), train.std(axis=0)
    r = np.linalg.qr(monomials((train - mean) / deviation, degree), mode="r")
    return len(train) * np.square(np.linalg.solve(r.T, monomials((points - mean) / deviation, degree).T)).sum(axis=0)


def mpmath_scores(train, degree, points, digits):
    """Q from the definition, in as many digits as it takes."""
    with mpmath.workdps(digits):
        v, w = (
            monomials(np.vectorize(mpmath.mpf, otypes=[object])(x), degree) * mpmath.mpf(1) for x in (train, points)
        )
        inverse = np.array(mpmath.inverse(mpmath.matrix((v.T @ v / len(train)).tolist())).tolist())
        return ((w @ inverse) * w).sum(axis=1).astype(float)
