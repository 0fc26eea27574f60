"""The marks of numbers that name things and measure nothing: row counts, keys and phone numbers."""

import numpy as np

from typicality.christoffel.arrays import Floats

#: With its name to help, an id has at least the first number of digits. Without, it has the second.
_NAMED_DIGITS, _UNNAMED_DIGITS = 6, 9
_FEWEST_VALUES = 30


def is_rising(values: Floats) -> bool:
    """Whether values, in the table's order, hardly ever fall."""
    return bool(len(values) >= 10 and np.mean(values[1:] >= values[:-1]) > 0.99 and values[-1] > values[0])


def brings_new_values(values: Floats) -> bool:
    """Whether the end of the table is mostly values that its first half lacks, as tomorrow's rows will be."""
    if len(values) < 10:
        return False
    last_tenth, first_half = values[-len(values) // 10 :], values[: len(values) // 2]
    return bool(np.isin(last_tenth, first_half).mean() < 0.3)


def unevenness(values: Floats) -> float:
    """The Kolmogorov distance from a uniform distribution, less a few values at each end."""
    ordered = _trimmed(np.sort(values)) / 2  # Halved, so that no difference overflows.
    if ordered[0] == ordered[-1]:
        return 1.0
    places = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return float(np.abs(places - np.linspace(0, 1, len(ordered))).max())


def is_even(values: Floats) -> bool:
    """Whether values are spread as evenly as chance leaves those drawn from a range."""
    return bool(len(values) >= 100 and unevenness(values) < 0.03 + 1.2 / np.sqrt(len(values)))


def are_long(values: Floats) -> bool:
    """Whether nearly all have enough digits to be what a name such as `phone` says."""
    return bool(np.mean(values >= 10 ** (_NAMED_DIGITS - 1)) > 0.9)


def are_like_phone_numbers(distinct: Floats) -> bool:
    """Whether ascending whole numbers are long, of one length, not rounded, and without the hump of a measurement.

    Such numbers are handed out evenly, or in clumps that share their first digits.
    """
    if len(distinct) < _FEWEST_VALUES or np.mean(distinct >= 10 ** (_UNNAMED_DIGITS - 1)) < 0.95:
        return False
    digits = np.floor(np.log10(np.maximum(distinct, 1))).astype(np.int64)
    usual = distinct[digits == np.bincount(digits).argmax()]
    if len(usual) < 0.9 * len(distinct) or np.mean(usual % 10 == 0) > 0.5:
        return False
    gaps = np.sort(np.diff(usual[len(usual) // 20 : -(len(usual) // 20)]))
    in_clumps = gaps[-max(len(gaps) // 10, 1) :].sum() > 0.8 * gaps.sum()
    return bool(in_clumps or is_even(usual))


def _trimmed(ascending: Floats) -> Floats:
    ends = len(ascending) // 200
    return ascending[ends : len(ascending) - ends]
