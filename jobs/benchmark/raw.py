"""A raw table of 15 numbers and 5 categories, and its peers: `python -m jobs.benchmark.raw forest|convert IN OUT`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jobs.benchmark import peers

NUMBERS, LEVELS, NULLS = 15, (3, 5, 8, 12, 25), 0.05
_SCATTER = 233_090_412_347


def raw_rows(random: np.random.Generator, rows: int) -> pa.Table:
    """All columns follow four hidden factors. Every third number is skewed, and 5% of the cells are null."""
    loadings = np.random.default_rng(0).normal(size=(NUMBERS + len(LEVELS), 4)) / 2
    x = loadings @ random.normal(size=(4, rows)) + random.normal(0, 0.3, (len(loadings), rows))
    columns = {f"x{j}": pa.array((100 * (x[j] if j % 3 else np.exp(x[j]))).round(2)) for j in range(NUMBERS)}
    for k, (values, count) in enumerate(zip(x[NUMBERS:], LEVELS, strict=True)):
        names = pa.array([f"{letter}-kind" for letter in "abcdefghijklmnopqrstuvwxy"[:count]])
        columns[f"c{k}"] = names.take(np.searchsorted(np.linspace(-1.5, 1.5, count - 1), values))
    positions = np.arange(rows)
    return pa.table({k: v.take(pa.array(positions, mask=random.random(rows) < NULLS)) for k, v in columns.items()})


def with_people(table: pa.Table, random: np.random.Generator, first_row: int, names: int) -> pa.Table:
    """Add an id that no other row has, and one of so many names, such as "Bakelo Dimasu"."""
    import pyarrow.compute as pc  # The peers that are timed from this file do without it.

    syllables = pa.array([consonant + vowel for consonant in "bdfghjklmnprstvwz" for vowel in "aeiou"])
    # Multiplying by a number that has no factor in common with the modulus scatters the names, and merges none.
    spelling = random.integers(0, names, table.num_rows) * _SCATTER % len(syllables) ** 6
    parts = [syllables.take(spelling // len(syllables) ** k % len(syllables)) for k in range(6)]
    words = [pc.utf8_capitalize(pc.binary_join_element_wise(*half, "")) for half in (parts[:3], parts[3:])]
    serials = pa.array(first_row + np.arange(table.num_rows)).cast(pa.string())
    table = table.append_column("id", pc.binary_join_element_wise("C", pc.utf8_lpad(serials, 9, "0"), "-"))
    return table.append_column("name", pc.binary_join_element_wise(*words, " "))


def forest(source: Path, out: Path) -> None:
    """With medians for nulls and indicator columns for text."""
    import pandas as pd
    from sklearn.ensemble import IsolationForest

    frame, share = peers.open_with_dask(source)
    sample = frame.sample(frac=share, random_state=0).compute()
    medians = sample.median(numeric_only=True)
    kinds = {name: pd.CategoricalDtype(sample[name].dropna().unique()) for name in sample if name not in medians}

    def numbers(part: Any) -> np.ndarray:
        return pd.get_dummies(part.fillna(medians).astype(kinds)).to_numpy(np.float32)

    model = IsolationForest(random_state=0).fit(numbers(sample))
    peers.score_with_dask(frame, lambda part: -model.score_samples(numbers(part)), sample, out)


def convert(source: Path, out: Path) -> None:
    import pyarrow.csv
    import pyarrow.parquet as pq

    pq.write_table(pyarrow.csv.read_csv(source), out)


if __name__ == "__main__":
    {peer.__name__: peer for peer in (forest, convert)}[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
