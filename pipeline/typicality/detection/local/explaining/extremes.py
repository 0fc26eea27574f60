"""The values that stand out in a row that is unusual as a whole."""

from collections.abc import Sequence

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.columns.profile import ColumnProfile
from typicality.detection.local.explaining.verdicts import Extreme

_MOST = 3


def extremes_of(columns: Sequence[ColumnProfile], x: Floats) -> list[list[Extreme]]:
    """For each row, the few quantities that lie farthest outside their column's usual range."""
    quantities = [j for j, column in enumerate(columns) if column.role == "quantity" and column.usual]
    reach = np.reshape([_reach(columns[j], x[j]) for j in quantities], (len(quantities), x.shape[1]))
    found: list[list[Extreme]] = [[] for _ in range(x.shape[1])]
    for farthest in np.argsort(-reach, axis=0, kind="stable")[:_MOST]:
        rows = np.flatnonzero(reach[farthest, np.arange(len(found))] > 0)
        chosen = np.array(quantities)[farthest[rows]]
        for row, j, value in zip(rows.tolist(), chosen.tolist(), x[chosen, rows].tolist(), strict=True):
            found[row].append(Extreme(j, value))
    return found


def _reach(column: ColumnProfile, raw: Floats) -> Floats:
    """How far outside the usual range each value is, in lengths of that half of the range. 0 for one inside it."""
    assert column.usual is not None
    (low, middle, high), values = column.usual, column.clean(raw)
    with np.errstate(all="ignore"):
        beyond = np.fmax((values - high) / (high - middle), (low - values) / (middle - low))
    return np.where((values < low) | (values > high), beyond, 0)
