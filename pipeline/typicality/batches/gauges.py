"""The figures that are watched, and how far each must move before that matters."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from typicality.christoffel.arrays import Floats


class Scale(Enum):
    """A figure is compared on a scale where chance moves it about as far everywhere."""

    SHARE = "2 asin √p"  # From 0, 0.6 is 9%, 1 is 23% and 1.6 is 51%. Chance moves it by 1 / √rows.
    RATIO = "log"
    PLAIN = "as it is"

    def of(self, values: ArrayLike) -> Floats:
        values = np.asarray(values, float)
        if self is Scale.SHARE:
            return 2 * np.arcsin(np.sqrt(np.clip(values, 0, 1)))
        return np.log(np.maximum(values, 1e-300)) if self is Scale.RATIO else values

    def back(self, values: ArrayLike) -> Floats:
        values = np.asarray(values, float)
        if self is Scale.SHARE:
            return np.sin(np.clip(values, 0, math.pi) / 2) ** 2
        return np.exp(np.minimum(values, 700)) if self is Scale.RATIO else values


@dataclass(frozen=True)
class Gauge:
    """Distances are on the gauge's scale. One that is infinite means that no move that way is a problem."""

    name: str  # part of the model format
    title: str
    scale: Scale
    least_fall: float
    least_rise: float
    gross: float  # what counts while there are too few batches to know how much the figure varies
    margin: float = 1.6  # how many times its furthest earlier departure is still usual


_NEVER = math.inf
ROWS = Gauge("rows", "rows", Scale.RATIO, math.log(1.8), math.log(1.8), _NEVER, margin=1.25)
REPEATED = Gauge("repeated", "rows that repeat another", Scale.SHARE, _NEVER, 0.55, 1.0)
SEEN_BEFORE = Gauge("seen", "rows that an earlier batch had", Scale.SHARE, _NEVER, 1.0, 2.4)
FLAGGED = Gauge("flagged", "rows flagged", Scale.SHARE, _NEVER, 1.2, 1.9)
UNSCORED = Gauge("unscored", "rows with no score", Scale.SHARE, _NEVER, 1.2, 1.6)
MISSING = Gauge("missing", "missing", Scale.SHARE, 1.8, 0.7, 1.0, margin=2.2)
UNREADABLE = Gauge("unreadable", "cells that cannot be read", Scale.SHARE, _NEVER, 0.45, 0.8)
COMMONEST = Gauge("commonest", "share of the commonest value", Scale.SHARE, _NEVER, 1.3, 1.8)
NEW_VALUES = Gauge("new", "values not seen before", Scale.SHARE, _NEVER, 1.1, 2.0)
LABEL = Gauge("label", "share of the label", Scale.SHARE, 0.7, 1.2, 1.5)
FORMAT = Gauge("format", "values in a new format", Scale.SHARE, _NEVER, 0.8, 1.8)
LENGTH = Gauge("length", "length", Scale.RATIO, math.log(1.3), math.log(1.3), math.log(2))
COPIES = Gauge("copies", "values that repeat another", Scale.SHARE, _NEVER, 0.8, 1.4)
#: Its least distances are in units of the column's own spread.
LEVEL = Gauge("level", "level", Scale.PLAIN, 0.7, 0.7, 4.0, margin=3.0)
SIZE = Gauge("size", "typical size, zeros aside", Scale.RATIO, 0.0, 0.0, math.log(5))
SPREAD = Gauge("spread", "spread", Scale.RATIO, math.log(2.5), math.log(2.5), math.log(5), margin=3.0)
ZEROS = Gauge("zeros", "zeros", Scale.SHARE, _NEVER, 1.0, 1.8)
NEGATIVES = Gauge("negatives", "negative values", Scale.SHARE, 1.0, 1.0, 2.6)
#: These two are in days, and their least distances in units of the usual step between batches.
LAG = Gauge("lag", "days after the batch's date", Scale.PLAIN, 0.75, 0.75, 20.0)
STEP = Gauge("step", "days after the batch before", Scale.PLAIN, 0.75, 10.0, 40.0)
NEW_HOURS = Gauge("hours", "times at hours not seen before", Scale.SHARE, _NEVER, 1.1, 1.6)
GAUGES = {each.name: each for each in list(globals().values()) if isinstance(each, Gauge)}


class Figure(NamedTuple):
    gauge: str
    column: str | None = None
    label: str | None = None


class Reading(NamedTuple):
    value: float
    noise: float  # how far chance alone moves it in a batch of this size, on its gauge's scale
    unit: float = 1.0  # of its gauge's least distances


def share(count: float, total: float) -> Reading:
    return Reading(count / total, 1 / math.sqrt(total))
