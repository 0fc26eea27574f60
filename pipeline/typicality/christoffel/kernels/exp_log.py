"""The exponential and the logarithm of one double. Unlike the C library's, a loop over them is vectorised."""

import numpy as np

from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.lanes import MANTISSA_BITS, ROOT_HALF_BITS

_LOG_2, _INVERSE_LOG_2 = 0.6931471805599453, 1.4426950408889634
#: A double stores its exponent plus this.
_EXPONENT_BIAS = 1023


@kernel
def log(x: float) -> float:
    """For a positive normal x, to 1e-12. With x = m · 2**e, log m is the series of 2 atanh((m − 1) / (m + 1))."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - ROOT_HALF_BITS) >> MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << MANTISSA_BITS)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    series = 2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13))))))
    return float(np.int32(exponent) * _LOG_2 + s * series)


@kernel
def exp(x: float) -> float:
    """For |x| < 700, to 1e-13. With x = e · log 2 + rest, it is 2**e times the Taylor series of the rest."""
    exponent = np.floor(x * _INVERSE_LOG_2 + 0.5)
    rest = x - exponent * _LOG_2
    series = 1.0
    for k in range(11, 0, -1):
        series = 1 + rest * series * (1 / k)
    power_of_two = np.int64((np.int64(np.int32(exponent)) + _EXPONENT_BIAS) << MANTISSA_BITS).view(np.float64)
    return float(series * power_of_two)
