"""A number loses its units and its skew.

Its code is z, the standardised inverse hyperbolic sine of its distance from the median.
The asinh is nearly straight close to the median, and is a logarithm far from it.
A "deviation" is one unit of z. A missing value has the code NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, Singles
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.exp_log import log

#: The code of an infinity. No finite value reaches it.
_INFINITE = 1e5
#: A constant gives no unit to measure in, so every other value is put this many deviations away.
_OFF_CONSTANT = 50.0
#: As a feature, a wild value is only this many deviations out, so that it cannot pull another column's prediction far.
_FEATURE_REACH = 8.0
#: A column whose share of blanks lies between these is mostly blank by design.
_FEWEST_TELLING, _MOST_TELLING = 0.1, 0.975
#: The feature that marks a blank. Its two values then stand as far apart as the codes of a fair coin.
_BLANK = 2
_SMALLEST_UNIT, _LARGEST_UNIT = 5e-324, 1e308
_LEAST_SPREAD = 0.01


class NumberEncoder(NamedTuple):
    """z = (asinh((x − centre) / unit) − shift) · gain, within ±limit."""

    centre: float
    unit: float
    shift: float
    gain: float
    limit: float
    #: As a feature, z is kept between these.
    low: float
    high: float
    #: Whether being blank is a second feature, as a leaving date tells who has left.
    telling: bool = False

    @property
    def feature_count(self) -> int:
        return 2 if self.telling else 1

    def encode(self, x: Floats, out: Singles | None = None) -> Singles:
        codes = np.empty(len(x), np.float32) if out is None else out
        _standardise(x, self.centre, self.unit, self.shift, self.gain, self.limit, codes)
        return codes

    def decode(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.centre + self.unit * np.sinh(z / self.gain + self.shift)

    def as_feature(self, codes: Singles) -> Singles:
        feature = np.empty_like(codes)
        _bound(codes, self.low, self.high, feature)
        return feature

    def fill_features(self, codes: Singles, fold: Ints, out: Singles) -> None:
        """`out` is (features, rows). Only a category's features depend on the fold."""
        _bound(codes, self.low, self.high, out[0])
        if self.telling:
            out[-1] = blank_feature(codes)


def has_value(codes: Singles) -> Mask:
    """The cells that are neither missing nor infinite."""
    return np.abs(codes) < _INFINITE


def blanks_tell(x: Floats) -> bool:
    return bool(_FEWEST_TELLING < np.isnan(x).mean() < _MOST_TELLING)


def blank_feature(codes: Singles) -> Ints:
    return _BLANK * np.isnan(codes)


def is_binary(x: Floats | Singles) -> bool:
    return len(x) > 0 and x.min() < x.max() and bool(((x == x.min()) | (x == x.max())).all())


def fit_number_encoder(x: Floats, *, context: bool) -> NumberEncoder:
    """A `context` column is never unusual in itself, so its feature stays within the range that was fitted."""
    ordered = np.sort(x[np.isfinite(x)])
    if len(ordered) == 0 or ordered[0] == ordered[-1]:
        constant = float(ordered[0]) if len(ordered) else 0.0
        return NumberEncoder(constant, _SMALLEST_UNIT, shift=0.0, gain=1.0, limit=_OFF_CONSTANT, low=0.0, high=0.0)

    # This many values at each end may be wild. They set neither the unit nor the spread.
    trim = max(len(ordered) // 400, 1 if len(ordered) >= 10 else 0)
    centre = float(ordered[len(ordered) // 2])
    unit = _unit(ordered, centre, trim)
    unscaled = NumberEncoder(centre, unit, shift=0.0, gain=1.0, limit=_INFINITE, low=0.0, high=0.0)
    asinh = unscaled.encode(ordered).astype(np.float64)
    trimmed = asinh.clip(asinh[trim], asinh[-1 - trim]) if asinh[trim] < asinh[-1 - trim] else asinh
    # Two values stand as far apart as those of a fair coin, so that the rarer is not extreme for being rare.
    spread = (asinh[-1] - asinh[0]) / 2 if is_binary(ordered) else trimmed.std()
    shift, gain = float(trimmed.mean()), 1 / max(float(spread), _LEAST_SPREAD)

    low, high = -_FEATURE_REACH, _FEATURE_REACH
    if context:
        low, high = max(float(asinh[0] - shift) * gain, low), min(float(asinh[-1] - shift) * gain, high)
    return NumberEncoder(centre, unit, shift, gain, _INFINITE / 2, low, high, blanks_tell(x))


def _unit(ordered: Floats, centre: float, trim: int) -> float:
    """Twice the mean distance from the median. The distances are halved on the way, so that none overflows."""
    half_distances = np.abs(ordered / 2 - centre / 2)
    half_mean = (half_distances[trim : len(ordered) - trim] / len(ordered)).sum()
    if half_mean == 0:
        # Nearly every value is the median. A hundredth of the others' lower quartile puts those far out.
        others = np.sort(half_distances[half_distances > 0])
        half_mean = others[len(others) // 4] / 100 if len(others) else 0.0
    return min(max(float(half_mean) * 4, _SMALLEST_UNIT), _LARGEST_UNIT)


@kernel
def _standardise(x: Floats, centre: float, unit: float, shift: float, gain: float, limit: float, z: Singles) -> None:
    for i in range(len(x)):
        # asinh(d) = log(d + √(d² + 1)). The two limits keep the sum and the square from overflowing.
        distance = abs(x[i] - centre) / unit
        distance = 1e307 if distance > 1e307 else distance
        asinh = log(distance + (distance if distance > 1e9 else math.sqrt(distance * distance + 1)))
        code = (math.copysign(asinh, x[i] - centre) - shift) * gain
        code = math.copysign(limit, code) if abs(code) > limit else code
        if abs(x[i]) < np.inf:
            z[i] = code
        else:
            z[i] = np.nan if math.isnan(x[i]) else math.copysign(_INFINITE, x[i])


@kernel
def _bound(codes: Singles, low: float, high: float, feature: Singles) -> None:
    """An infinity says nothing of the other columns, so as a feature it is missing."""
    for i in range(len(codes)):
        feature[i] = min(max(codes[i], low), high) if abs(codes[i]) < _INFINITE else np.nan
