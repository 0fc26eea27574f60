"""The coordinates in which the distances between rows are measured: one for each number.

A coordinate is part rank, which opens up the crowded values, and part nearly raw value, which keeps far values far.
It is held as slope · z + curve(z), where z is the number's code and the curve is tabulated on the `grid`.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Singles
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.grid import GRID, SLOTS, place_on_grid, slots_of
from typicality.detection.local.prediction.category_codes import regular_rows
from typicality.detection.local.prediction.number_codes import NumberEncoder, is_binary

#: A wider table's coordinates are added up into this many. That keeps distances roughly, and bounds the model's size.
MOST_COORDINATES = 256
_RANK_SHARE = 0.3
#: The nearly raw value is an asinh with this many times the unit of the code.
_GENTLENESS = 10.0
#: Its spread is measured with this share at each end pulled in. With `robust`, a cluster of outliers must not widen it.
_TRIM, _ROBUST_TRIM = 0.0005, 0.01
#: The rarer value of a 0/1 column is a small population if it has this many times `regular_rows`, but under this share.
_CLEARLY_REGULAR, _SMALL_SHARE = 1.5, 0.05
#: A larger argument would overflow sinh.
_SINH_LIMIT = 700


class Axes(NamedTuple):
    #: (numbers, slots) and (numbers,)
    curves: Singles
    slopes: Singles
    #: The slopes of the 0/1 columns that mark a small population, and 0 for the others. They are left out of `slopes`,
    #: because being in such a population should not make a row remote.
    population_slopes: Singles


def fit_axes(numbers: list[NumberEncoder], codes: Singles, *, robust: bool) -> Axes:
    curves = np.zeros((len(codes), SLOTS), np.float32)
    slopes, population_slopes = np.zeros(len(codes), np.float32), np.zeros(len(codes), np.float32)
    for j, number in enumerate(numbers):
        z = codes[j][np.abs(codes[j]) <= number.limit]
        if not is_binary(z):
            curves[j], slopes[j] = _curve_and_slope(number, z, _ROBUST_TRIM if robust else _TRIM)
        elif _marks_small_population(z):
            population_slopes[j] = 1 / z.std()
        else:
            slopes[j] = 1 / z.std()
    return Axes(curves, slopes, population_slopes)


def _marks_small_population(binary: Singles) -> bool:
    rarer = min((binary == binary[0]).sum(), (binary != binary[0]).sum())
    return bool(_CLEARLY_REGULAR * regular_rows(len(binary)) < rarer < _SMALL_SHARE * len(binary))


def _curve_and_slope(number: NumberEncoder, z: Singles, trim: float) -> tuple[Floats, float]:
    """Both the rank and the nearly raw value get a spread of 1. The slope carries the latter on beyond the grid."""
    rows, counts = len(z), np.bincount(slots_of(z), minlength=SLOTS)
    if counts.max() == rows:
        return np.zeros(SLOTS), 1.0
    ranks = ((counts.cumsum() - counts / 2) / rows - 0.5) * math.sqrt(12)

    raw = np.sinh((GRID / number.gain + number.shift).clip(-_SINH_LIMIT, _SINH_LIMIT))
    nearly_raw = np.arcsinh(raw / _GENTLENESS)
    low, high = np.searchsorted(counts.cumsum(), [rows * trim, rows * (1 - trim)])
    trimmed = nearly_raw.clip(nearly_raw[low], nearly_raw[high]) if low < high else nearly_raw
    spread = math.sqrt(counts @ (trimmed - counts @ trimmed / rows) ** 2 / rows)

    coordinate = _RANK_SHARE * ranks + (1 - _RANK_SHARE) * nearly_raw / spread
    slope = (1 - _RANK_SHARE) / (spread * number.gain)
    return coordinate - slope * GRID, slope


@kernel
def coordinates_of(codes: Singles, curves: Singles, slopes: Singles) -> Singles:
    """(numbers, rows), and NaN where a value is missing. A curve is straight between the middles of its slots."""
    points = empty(codes.shape, np.float32)
    for j in range(len(codes)):
        z, curve, slope, point = codes[j], curves[j], slopes[j], points[j]
        # The places go into `point` first, in a loop of their own that is vectorised.
        for i in range(len(z)):
            point[i] = max(place_on_grid(z[i]) - np.float32(0.5), np.float32(0))
        for i in range(len(z)):
            place = point[i]
            slot = np.uint32(place)
            rise = curve[slot + np.uint32(1)] - curve[slot]
            point[i] = slope * z[i] + curve[slot] + (place - np.float32(slot)) * rise
    return points


def limit_coordinates(points: Singles) -> Singles:
    if len(points) <= MOST_COORDINATES:
        return points
    added_up = np.zeros((MOST_COORDINATES, points.shape[1]), np.float32)
    for start in range(0, len(points), MOST_COORDINATES):
        part = points[start : start + MOST_COORDINATES]
        added_up[: len(part)] += np.nan_to_num(part)
    return added_up
