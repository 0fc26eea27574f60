"""What may be done to a feature before its moments are summed."""

import numpy as np

from typicality.maths.arrays import Floats
from typicality.maths.lanes import WIDTH, fma, kernel, load, splat, split, store

#: 2 atanh(t) / t as a series in t², highest power first. For |t| < 0.172 the rest is below 1e-18.
_SERIES = tuple(2 / k for k in range(21, 0, -2))


def apply_transform(name: str, values: Floats) -> bool:
    """Transform in place, and say whether all is finite. A value outside the domain is not."""
    return _sweep(values, name == "log")


def undo_transform(name: str, values: Floats) -> Floats:
    """Back to the user's units."""
    return np.exp(10 * values) - 0.1 if name == "log" else values


@kernel
def _paper_log(values: Floats, start: int) -> None:
    """log(x + 0.1) / 10, from Appendix C, for one vector.

    NumPy's logarithm would take three more passes over memory, and its last bit depends on the processor.
    """
    mantissa, exponent = split(load(values, start) + splat(0.1))
    t = (mantissa - splat(1.0)) / (mantissa + splat(1.0))
    series = splat(0.0)
    for coefficient in _SERIES:
        series = fma(series, t * t, splat(coefficient))
    store(values, start, fma(exponent, splat(np.log(2.0)), series * t) * splat(0.1))


@kernel
def _sweep(values: Floats, log: bool) -> bool:
    whole = len(values) - len(values) % WIDTH
    rest = np.zeros(WIDTH)
    for i in range(whole, len(values)):
        rest[i - whole] = values[i]
    check = splat(0.0)  # Zero times anything finite is zero.
    for start in range(0, whole, WIDTH):
        if log:
            _paper_log(values, start)
        check = fma(load(values, start), splat(0.0), check)
    if log:
        _paper_log(rest, 0)
        for i in range(whole, len(values)):
            values[i] = rest[i - whole]
    store(rest, 0, fma(load(rest, 0), splat(0.0), check))
    return rest.sum() == 0
