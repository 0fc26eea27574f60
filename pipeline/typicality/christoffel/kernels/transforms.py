"""What may be done to a feature before its moments are summed."""

import numpy as np

from typicality.christoffel.arrays import Floats, Numbers
from typicality.christoffel.kernels.allocation import zeros
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.lanes import WIDTH, fma, load, splat, split, store

#: 2 atanh(t) / t as a series in t², highest power first. For |t| < 0.172 the rest is below 1e-18.
_SERIES = tuple(2 / k for k in range(21, 0, -2))
_BLOCK = 64 * WIDTH
_LOG_2 = float(np.log(2))


def apply_transform(name: str, values: Numbers, out: Floats) -> bool:
    """Convert and transform in one pass, and say whether all is finite. A value outside the domain is not.

    Both arrays are contiguous, and may be the same.
    """
    return _sweep(values, out, name == "log")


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
    store(values, start, fma(exponent, splat(_LOG_2), series * t) * splat(0.1))


@kernel
def _sweep(values: Numbers, out: Floats, log: bool) -> bool:
    work, check = zeros(WIDTH), splat(0.0)  # Zero times anything finite is zero.
    for start in range(0, len(values), _BLOCK):
        source, target = values[start : start + _BLOCK], out[start : start + _BLOCK]
        whole = len(source) - len(source) % WIDTH
        for i in range(len(source)):
            target[i] = source[i]
        for i in range(0, whole, WIDTH):
            if log:
                _paper_log(target, i)
            check = fma(load(target, i), splat(0.0), check)
    rest = out[len(values) - len(values) % WIDTH : len(values)]
    for i in range(len(rest)):
        work[i] = rest[i]
    if log:
        _paper_log(work, 0)
    for i in range(len(rest)):
        rest[i] = work[i]
    check = fma(load(work, 0), splat(0.0), check)
    store(work, 0, check)
    total = 0.0
    for i in range(WIDTH):
        total += work[i]
    return total == 0
