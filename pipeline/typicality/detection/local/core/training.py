"""What a fit is given, and how its rows are dealt into folds.

A row that was fitted is recognised when it is scored, and is then judged only by what the other rows taught. So the
training rows score like fresh ones, and one fit gives both the model and the scores that calibrate it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.stored import require, within

#: Row i of the sample is in fold i mod 8, so every row is judged by seven eighths of the others.
FOLDS = 8
_FINGERPRINTS = 2.0**52


@dataclass(frozen=True)
class Levels:
    """What is known of one categorical column over all training rows."""

    #: Ascending hashes.
    values: Floats
    #: How often each occurs: exact if `complete`, and otherwise scaled up from the sample.
    counts: Floats
    #: False when there were too many distinct values to count them all.
    complete: bool


@dataclass(frozen=True)
class Training:
    #: (columns, m), uniform and in random order, so that any prefix is uniform too.
    sample: Floats
    #: Of the sampled rows. A weight of k times the median counts as about k copies.
    weights: Floats | None
    #: How many rows the table has in all.
    rows: float
    #: Per column, how many of all those rows are NaN.
    missing: Floats
    #: The categorical columns, by index. Every other column is a number.
    levels: Mapping[int, Levels]
    #: Columns that only help to predict others: never blamed, and never unusual in themselves.
    context: frozenset[int]


class Roles(NamedTuple):
    """What each row of a block was to the fit."""

    fold: Ints
    #: How many of the fitted counts are the row's own.
    own: Ints
    #: Its place among the fitted rows if it must not be its own neighbour, and otherwise -1.
    place: Ints

    def take(self, rows: Ints) -> "Roles":
        return Roles(self.fold[rows], self.own[rows], self.place[rows])


class Roster(NamedTuple):
    """The distinct fitted rows, by ascending fingerprint."""

    fingerprints: Floats
    places: Ints
    copies: Ints

    def buckets(self) -> NDArray[np.int32]:
        """Fingerprints are uniform, so their first bits say where to look. Most of these buckets hold none or one."""
        count = 4 << len(self.places).bit_length()
        return np.searchsorted(self.fingerprints, np.arange(count) * (_FINGERPRINTS / count)).astype(np.int32)

    def roles(self, x: Floats, buckets: NDArray[np.int32] | None = None) -> Roles:
        return Roles(*_roles(self, self.buckets() if buckets is None else buckets, _fingerprints(x)))

    def check(self) -> None:
        require(self.fingerprints.shape == self.places.shape == self.copies.shape == (self.places.size,), "roster")
        require(self.places.size > 0 and within(self.places, 1 << 24), "roster")


def enrol(x: Floats) -> tuple[Roster, Roles]:
    """The roster of the rows to be fitted, and the roles in which they score like fresh rows.

    A fresh row that equals a fitted one is taken for it, so a row with one twin must be judged without both.
    """
    fingerprints, places, which, copies = np.unique(
        _fingerprints(x), return_index=True, return_inverse=True, return_counts=True
    )
    few, first = copies[which] <= 2, places[which]
    fold = np.where(few, first, np.arange(len(first))) % FOLDS
    return Roster(fingerprints, places, copies), Roles(fold, np.minimum(copies[which], 2), np.where(few, first, -1))


def unweighted(training: Training) -> Floats:
    """The sample with each row repeated in proportion to its weight, by systematic resampling."""
    sample, weights = training.sample, training.weights
    if weights is None or not (weights > 0).any() or weights.min() == weights.max():
        return sample
    weights = weights / weights.max()
    # The limit bounds memory where a few weights are vast.
    size = min(weights.sum() / np.median(weights[weights > 0]), 4 * len(weights))
    copies = np.diff(np.round(np.cumsum(weights) * (size / weights.sum())), prepend=0).astype(np.int64)
    return np.take(sample, np.random.default_rng(0).permutation(np.repeat(np.arange(len(copies)), copies)), axis=1)


@kernel
def _roles(roster: Roster, buckets: np.ndarray, wanted: Floats) -> Ints:
    roles, at = np.empty((3, len(wanted)), np.int64), np.empty(len(wanted), np.uint32)
    keys, places, copies, last = roster.fingerprints, roster.places, roster.copies, len(roster.places) - 1
    for i in range(len(at)):
        at[i] = min(buckets[np.uint64(np.int64(wanted[i] * (len(buckets) / _FINGERPRINTS)))], last)
    for i in range(len(at)):
        while at[i] < last and keys[at[i]] < wanted[i]:
            at[i] += 1
    for i in range(len(at)):
        known, place = keys[at[i]] == wanted[i], places[at[i]]
        roles[0, i], roles[1, i] = (place & (FOLDS - 1)) * known, known
        roles[2, i] = (place + 1) * (known & (copies[at[i]] == 1)) - 1
    return roles


def _fingerprints(x: Floats) -> Floats:
    return _mix(x, x.view(np.uint64))


@kernel
def _mix(x: Floats, bits: np.ndarray) -> Floats:
    """52 bits a row. The two zeros count as one value, as do all NaNs."""
    state = np.zeros(x.shape[1], np.uint64)
    for j in range(len(x)):
        for i in range(len(state)):
            word = bits[j, i] if abs(x[j, i]) > 0 else np.uint64(x[j, i] != 0)
            mixed = (state[i] ^ word ^ (word >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
            state[i] = mixed ^ (mixed >> np.uint64(29))
    fingerprints = np.empty(len(state))
    for i in range(len(state)):
        fingerprints[i] = np.int64(state[i] >> np.uint64(12))
    return fingerprints
