"""How the fitted rows are dealt into folds, and recognised later.

A fitted row is recognised by its fingerprint when it is scored. It is then judged only by what the other rows taught.
So the training rows score like fresh ones, and one fit gives both the model and the scores that calibrate it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.allocation import empty, zeros
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.prediction.parts import require, within

#: Row i of the sample is in fold i mod 8, so every row is judged by seven eighths of the others.
FOLDS = 8
#: The place of a row that is fresh, or that has copies which may be its neighbours.
NO_PLACE = -1
#: Places are also held as singles, which are exact up to here.
_MOST_PLACES = 1 << 24
#: A fingerprint is a whole number that a double holds exactly.
_FINGERPRINT_BITS = 52
_FINGERPRINTS = 2.0**_FINGERPRINT_BITS
#: 2⁶⁴ over the golden ratio. Multiplying by it spreads a word's low bits over the high ones.
_SCRAMBLER = 0x9E3779B97F4A7C15


class Membership(NamedTuple):
    """What each of some rows was to the fit."""

    #: A fresh row is judged as the rows of fold 0 are.
    fold: Ints
    #: How many rows to take off a fitted count, because they are the row itself. It is 0 for a fresh row.
    own: Ints
    #: The row's place among the fitted rows, so that it is not its own neighbour, or `NO_PLACE`.
    place: Ints

    def take(self, rows: Ints) -> "Membership":
        return Membership(self.fold[rows], self.own[rows], self.place[rows])


class Roster(NamedTuple):
    """The distinct fitted rows, by ascending fingerprint."""

    fingerprints: Floats
    #: Where each first stands among the fitted rows, and how many times it occurs.
    places: Ints
    copies: Ints

    def buckets(self) -> NDArray[np.int32]:
        """Where to start looking for a fingerprint, by its first bits. Most buckets hold one fingerprint or none."""
        count = 4 << len(self.places).bit_length()
        return np.searchsorted(self.fingerprints, np.arange(count) * (_FINGERPRINTS / count)).astype(np.int32)

    def recognise(self, x: Floats, buckets: NDArray[np.int32]) -> Membership:
        return Membership(*_recognise(self, buckets, _fingerprints(x)))

    def check(self) -> None:
        require(self.fingerprints.shape == self.places.shape == self.copies.shape == (self.places.size,), "roster")
        require(self.places.size > 0 and within(self.places, _MOST_PLACES), "roster")


def enrol(x: Floats) -> tuple[Roster, Membership]:
    """The roster of the rows to be fitted, and the membership with which they score like fresh rows.

    A fresh row that equals a fitted one is taken for it, and is judged without it.
    To score alike, a fitted row with one twin is judged without both. So the two share a fold and a place.
    """
    fingerprints, places, which, copies = np.unique(
        _fingerprints(x), return_index=True, return_inverse=True, return_counts=True
    )
    single_or_twin, first_place = copies[which] <= 2, places[which]
    membership = Membership(
        fold=np.where(single_or_twin, first_place, np.arange(x.shape[1])) % FOLDS,
        own=np.minimum(copies[which], 2),
        place=np.where(single_or_twin, first_place, NO_PLACE),
    )
    return Roster(fingerprints, places, copies), membership


@kernel
def _recognise(roster: Roster, buckets: np.ndarray, wanted: Floats) -> tuple[Ints, Ints, Ints]:
    """The fields of `Membership`. Each stage has its own loop, so that the rows' waits for memory overlap."""
    fingerprints, places, copies = roster
    rows, last = len(wanted), len(places) - 1
    at = empty(rows, np.uint32)
    for i in range(rows):
        bucket = np.int64(wanted[i] * (len(buckets) / _FINGERPRINTS))
        at[i] = min(buckets[np.uint64(bucket)], last)
    for i in range(rows):
        while at[i] < last and fingerprints[at[i]] < wanted[i]:
            at[i] += 1
    fold, own, place = empty(rows, np.int64), empty(rows, np.int64), empty(rows, np.int64)
    for i in range(rows):
        fitted, single, first_place = fingerprints[at[i]] == wanted[i], copies[at[i]] == 1, places[at[i]]
        fold[i] = first_place % FOLDS if fitted else 0
        own[i] = 1 if fitted else 0
        place[i] = first_place if fitted & single else NO_PLACE
    return fold, own, place


def _fingerprints(x: Floats) -> Floats:
    return _hash_rows(x, x.view(np.uint64))


@kernel
def _hash_rows(x: Floats, bits: np.ndarray) -> Floats:
    state = zeros(x.shape[1], np.uint64)
    for j in range(len(x)):
        for i in range(len(state)):
            # Both zeros give the word 0, and every NaN gives 1.
            word = bits[j, i] if abs(x[j, i]) > 0 else np.uint64(x[j, i] != 0)
            mixed = (state[i] ^ word ^ (word >> np.uint64(32))) * np.uint64(_SCRAMBLER) + np.uint64(1)
            state[i] = mixed ^ (mixed >> np.uint64(29))
    fingerprints = empty(len(state))
    for i in range(len(state)):
        fingerprints[i] = np.int64(state[i] >> np.uint64(64 - _FINGERPRINT_BITS))
    return fingerprints
