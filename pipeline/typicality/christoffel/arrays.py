"""Array types. A block of rows is always feature-major: shape (features, rows), C order, float64."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Shorts = NDArray[np.uint16]
Bytes = NDArray[np.uint8]
Mask = NDArray[np.bool_]
#: An array of floats or of `decimal.Decimal`, for the algorithms that serve both.
Numbers = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
#: Scores stop here, so that they stay finite and can still be added up.
HUGE = 1e300


def take_rows(x: Floats, rows: Ints | Mask) -> Floats:
    """Some rows of a block, as a block. Plain indexing would return Fortran order."""
    return np.take(x, np.flatnonzero(rows) if rows.dtype == bool else rows, axis=1)
