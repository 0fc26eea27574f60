"""How a table of faults is held against what is known to be wrong."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

BLANKS = ["", "nan", "n/a", "na", "null", "none", "empty", "?", "-", "nan (wait to be cleaned)"]


@dataclass(frozen=True)
class Pair:
    """A dirty table and its clean twin, as trimmed text."""

    dirty: pd.DataFrame
    clean: pd.DataFrame

    @classmethod
    def read(cls, folder: Path) -> "Pair":
        tables = (
            pd.read_csv(folder / f"{name}.csv.gz", dtype=str, keep_default_na=False) for name in ("dirty", "clean")
        )
        dirty, clean = (table.map(str.strip).rename(columns=str.strip) for table in tables)
        return cls(dirty, clean.set_axis(dirty.columns, axis=1))

    @property
    def judged(self) -> np.ndarray:
        return ~self.dirty.map(str.lower).isin(BLANKS).to_numpy()

    @property
    def wrong(self) -> np.ndarray:
        dirty, clean = (table.apply(pd.to_numeric, errors="coerce") for table in (self.dirty, self.clean))
        return ((self.dirty != self.clean) & (dirty != clean)).to_numpy() & self.judged


def on_pair(pair: Pair, faults: pd.DataFrame) -> dict[str, float]:
    """Precision and F1 over cells. A fault of a whole row names no cell."""
    faults = faults.dropna(subset="column").drop_duplicates(["source_row", "column"])
    cells = faults["source_row"].to_numpy(int), pair.dirty.columns.get_indexer(faults["column"].astype(str).str.strip())
    wrong = pair.wrong
    is_judged, is_right = pair.judged[cells] & (cells[1] >= 0), wrong[cells] & (cells[1] >= 0)
    seen, true = (table.to_numpy()[cells][is_right] for table in (pair.dirty, pair.clean))
    mended = [mends(*each) for each in zip(seen, faults["expected"][is_right], true, strict=True) if pd.notna(each[1])]
    return {
        "precision": is_right.sum() / is_judged.sum() if is_judged.any() else np.nan,
        "f1": 2 * is_right.sum() / (is_judged.sum() + wrong.sum()),
        "expected": len(mended),
        "mended": sum(mended),
    }


def mends(seen: str, expected: str, true: str) -> bool:
    """A number is mended if three quarters of its error are undone."""
    numbers = pd.to_numeric([seen, expected, true], errors="coerce")
    error, left = abs(numbers[0] - numbers[2]), abs(numbers[1] - numbers[2])
    return bool(expected.strip() == true or left == 0 or left <= error / 4)


def on_planted(is_wrong: pd.Series, faults: pd.DataFrame) -> dict[str, float]:
    """Over rows. The tables had their own codes and duplicates before any error was planted."""
    rows = faults["source_row"][~faults["kind"].isin(["missing code", "duplicate"])].unique().astype(int)
    right = is_wrong.to_numpy(bool)[rows].sum()
    return {"precision": right / len(rows) if len(rows) else np.nan, "recall": right / is_wrong.sum()}


def is_found(column: str, rows: str, faults: pd.DataFrame) -> bool:
    """A known fault, whose rows are written as "3 7-9". Half must be reported, with its column or as whole rows."""
    ranges = (re.findall(r"\d+", each) for each in rows.split())
    known = {row for ends in ranges for row in range(int(ends[0]), int(ends[-1]) + 1)}
    names = faults["column"].fillna("").astype(str).str.strip()
    reported = faults["source_row"][(names == "") | (names == column) | (column == "")]
    return 2 * len(known & set(reported)) >= len(known)
