"""What may be done to a feature before its moments are summed."""

import numpy as np

from typicality.maths.arrays import Floats


def apply_transform(name: str, values: Floats) -> None:
    """Transform in place. A value outside the domain becomes NaN or infinite."""
    if name == "log":  # Appendix C of the paper
        with np.errstate(all="ignore"):
            values += 0.1
            np.log(values, out=values)
            values *= 0.1


def undo_transform(name: str, values: Floats) -> Floats:
    """Back to the user's units."""
    return np.exp(10 * values) - 0.1 if name == "log" else values
