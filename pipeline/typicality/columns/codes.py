"""Numbers that are not quantities: codes for "missing", and codes for categories."""

import re

import numpy as np

from typicality.christoffel.arrays import Floats, Ints

#: A code is in this many rows, and in this share of them. A rarer one is better flagged in its rows.
_LEAST_ROWS, _LEAST_SHARE = 5, 0.001
#: A code lies this many standard deviations of the other values beyond the last of them.
_FAR = 2.0
#: A negative spike this many times the size of all the other values is a code, however it is spelt.
_ABSURD = 100.0
#: 999 and 99.9, surveys' 97 and 998, -99999.992 as single precision leaves it, 7777, and the integer types' limits.
_USUAL = re.compile(r"9+\.?9*[6-9]|9{3,}\.9\d*|([1-8])\1{2,}|(255|3276[78]|65535|214748364[78]|4294967295)")
#: This many of the lowest and of the highest common values are tried.
_CANDIDATES = 4
#: Whole numbers with no more values than this are a scale, such as 1 to 5.
_SCALE_POINTS = 12
_LEAST_LEVELS, _ROWS_PER_LEVEL = 8, 20


def least_code_rows(rows: int) -> float:
    return max(_LEAST_ROWS, _LEAST_SHARE * rows)


def missing_codes(values: Floats) -> list[float]:
    """The spikes, among some finite values, that are spelt as codes are and stand apart from the rest.

    A spike alone proves nothing: a flat fare is one, and so is a burst of attacks of one size.
    """
    distinct, counts = np.unique(values, return_counts=True)
    common = np.flatnonzero(counts >= least_code_rows(len(values))).tolist()
    is_scale = len(distinct) <= _SCALE_POINTS and bool((distinct == distinct.round()).all())
    spikes = [
        k
        for k in dict.fromkeys(common[:_CANDIDATES] + common[-_CANDIDATES:])
        if _is_spelt_as_code(float(distinct[k])) or (is_scale and distinct[k] == 9) or _is_absurd(k, distinct, counts)
    ]
    # Codes come in sets, such as -9 and -8 or 998 and 999, so each is first held against none of the others.
    while spikes and len(distinct) - len(spikes) >= 3:
        rest, rest_counts = np.delete(distinct, spikes), np.delete(counts, spikes)
        apart = [
            k
            for k in spikes
            if (is_scale and _is_off_the_scale(float(distinct[k]), rest))
            or _stands_apart(float(distinct[k]), int(counts[k]), rest, rest_counts)
        ]
        if apart == spikes:
            return distinct[spikes].tolist()
        spikes = apart
    return []


def _is_spelt_as_code(value: float) -> bool:
    size = abs(value)
    if size >= 1e18 or _USUAL.fullmatch(f"{round(size, 4):f}".rstrip("0").rstrip(".")):
        return True
    is_round = size.is_integer() and len(f"{size:.0f}".rstrip("0")) == 1  # such as 1, 200 or 5000
    return value < 0 and is_round


def _is_absurd(k: int, distinct: Floats, counts: Ints) -> bool:
    """As -3276.7 is among wave heights. A code that was scaled along with its column has lost its spelling."""
    if distinct[k] >= 0 or k == len(distinct) - 1:
        return False
    below = np.cumsum(counts[k + 1 :]) / counts[k + 1 :].sum()
    low, high = distinct[k + 1 :][np.searchsorted(below, [0.001, 0.999])]
    return bool(-distinct[k] / _ABSURD > max(abs(low), abs(high)) > 0)


def _is_off_the_scale(value: float, rest: Floats) -> bool:
    """On a scale such as 1 to 5, the codes are 9 and -1, and only the unused numbers between set them apart."""
    has_every_point = bool((np.diff(rest) == 1).all())
    return has_every_point and (value < min(rest[0] - 1, 0) or value > rest[-1] + 2)


def _stands_apart(value: float, count: int, rest: Floats, rest_counts: Ints) -> bool:
    # Everything is halved, so that no difference overflows.
    below = np.cumsum(rest_counts) / rest_counts.sum()
    low, one_below, one_above, high = rest[np.searchsorted(below, [0.001, 0.16, 0.84, 0.999])] / 2
    deviation = max((one_above - one_below) / 2, (high - low) / 10)
    distance, finest_step = max(low - value / 2, value / 2 - high), np.diff(rest / 2).min()
    if distance > max(_FAR * deviation, finest_step):
        return True
    if not value < 0 <= low:
        return False
    # -1 among counts is near them, but on the wrong side of zero, and commoner than the value next to it.
    return bool(value < -1 or (len(rest) >= 10 and count > 2 * rest_counts[rest >= 0][0]))


def has_no_order(values: Floats, others: Floats) -> bool:
    """Whether whole numbers are labels: they say much of other columns, yet neighbouring ones are not alike.

    `others` are standardised ranks. Between neighbours, the means of a smooth function differ little, and those of
    shuffled labels differ as much as any two do (von Neumann's ratio is then 1).
    """
    known = np.flatnonzero(np.isfinite(values))
    _, level, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    common = counts >= _ROWS_PER_LEVEL
    if np.count_nonzero(common) < _LEAST_LEVELS or counts[common].sum() < 0.7 * len(known) or not len(others):
        return False
    means = np.array([np.bincount(level, each[known])[common] for each in others]) / counts[common]
    noise = (1 / counts[common]).mean()
    between_any = means.var(axis=1) - noise
    between_neighbours = np.square(np.diff(means)).mean(axis=1) / 2 - noise
    telling = between_any > max(0.15, 3 * noise)
    return bool(telling.any() and between_neighbours[telling].sum() > 0.5 * between_any[telling].sum())
