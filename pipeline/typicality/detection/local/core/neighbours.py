"""The two distances that make a row remote: from its nearest neighbour, and from rows drawn at random.

The first is large where the table has a gap.
The second is large even within a cluster of outliers, as a random row is seldom one of them.

The 128 random rows are called centres, and also serve as an index. Each has a list of 128 fitted rows around it.
A row's nearest neighbour is sought only in the list of its nearest centre.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Singles
from typicality.christoffel.kernels.allocation import empty, flat_view, zeros
from typicality.christoffel.kernels.compiled import kernel, kernel_step
from typicality.christoffel.kernels.lanes import WIDTH, fma, least, load, root, splat32, store
from typicality.christoffel.kernels.shuffles import total
from typicality.detection.local.core.coordinates import MOST_COORDINATES, coordinates_of, fit_axes, limit_coordinates
from typicality.detection.local.core.grid import SLOTS
from typicality.detection.local.prediction.folds import NO_PLACE, Membership
from typicality.detection.local.prediction.number_codes import NumberEncoder
from typicality.detection.local.prediction.parts import require

#: The number of centres, and the length of each one's list. That is eight vectors, whose sums stay in registers.
_LIST = 8 * WIDTH
#: The lists have room for each of these rows twice, so that they overlap where they meet.
_MOST_LISTED = _LIST * _LIST // 2
#: The place of a listed row that has copies. It is a fair neighbour for any row, so this matches no row's place.
_HAS_COPIES = NO_PLACE - 1
#: The second distance is to the nearest of this many centres. Fewer see larger clusters, and more see finer ones.
_DRAWS, _ROBUST_DRAWS = 4, 2
#: Each centre is drawn from a box of up to this many rows.
_MOST_BOX_ROWS = 32
#: A listed row's reach is its mean distance to this many neighbours.
_REACH_NEIGHBOURS = 5
#: Its factor is (its reach / the mean reach + _REACH_FLOOR) ** -_REACH_POWER.
_REACH_FLOOR, _REACH_POWER = 0.3, 0.6
#: The usual distances are measured on this many rows.
_MEASURED_ROWS = 1024
#: Floats that are not negative are ordered as their bits are. So a square can carry its index in its last seven bits,
#: and one minimum of integers finds the nearest.
_INDEX_BITS, _FARTHEST = _LIST - 1, 0x7F7FFFFF


class Distances(NamedTuple):
    """By row. They are measured over the numbers that it has, and scaled up to all of them."""

    #: From the nearest neighbour. It is 0 in a robust fit.
    nearest: Floats
    #: From rows drawn at random.
    random: Floats
    #: The share of its numbers that the row lacks.
    lacking: Floats


class Neighbours(NamedTuple):
    #: As in `coordinates.Axes`.
    curves: Singles
    slopes: Singles
    #: (1, coordinates, 128): the centres, held as one list.
    centres: Singles
    #: (lists, coordinates, 128). A robust fit has no list, and a table of up to 128 distinct rows has one.
    lists: Singles
    #: (lists, 128): each listed row's place among the fitted rows.
    places: Singles
    #: (lists, 128): what a distance to it is multiplied by. That is less where its own neighbours are far.
    factors: Singles
    draws: int

    def coordinates(self, codes: Singles) -> Singles:
        return coordinates_of(codes, self.curves, self.slopes)

    def distances(self, codes: Singles, membership: Membership) -> Distances:
        return Distances(*_distances(self, limit_coordinates(self.coordinates(codes)), membership.place))

    def check(self, numbers: int) -> None:
        one_list = (min(numbers, MOST_COORDINATES), _LIST)
        require(self.draws in (1, 2, 4, 8), "draws")
        require(self.curves.shape == (numbers, SLOTS) and self.slopes.shape == (numbers,), "coordinates")
        require(self.centres.shape == (1, *one_list) and self.lists.shape[1:] == one_list, "neighbours")
        require(self.places.shape == self.factors.shape == (len(self.lists), _LIST), "neighbours")
        require(len(self.lists) in (0, 1, _LIST), "neighbours")


@kernel
def _distances(neighbours: Neighbours, points: Singles, place: Ints) -> tuple[Floats, Floats, Floats]:
    """The fields of `Distances`."""
    coordinates, rows = points.shape
    nearest, random, lacking = zeros(rows), empty(rows), empty(rows)
    list_to_search = zeros(rows, np.int64)
    _measure_to_centres(neighbours, points, random, list_to_search)
    if len(neighbours.lists) > 0:
        _measure_to_nearest(neighbours, points, place, list_to_search, nearest)

    present = zeros(rows, np.int32)
    for j in range(coordinates):
        line = points[j]
        for i in range(rows):
            present[i] += 0 if math.isnan(line[i]) else 1
    for i in range(rows):
        scale = math.sqrt(coordinates / max(present[i], 1))
        nearest[i] *= scale
        random[i] *= scale
        lacking[i] = 1 - present[i] / max(coordinates, 1)
    return nearest, random, lacking


@kernel_step
def _measure_to_centres(neighbours: Neighbours, points: Singles, random: Floats, list_to_search: Ints) -> None:
    """The centres are dealt into hands of `draws`. `random` gets the mean distance to the nearest of each hand."""
    centres, draws, has_many_lists = neighbours.centres, neighbours.draws, len(neighbours.lists) > 1
    squares = empty(_LIST, np.float32)
    square_bits = flat_view(squares, np.int32)
    for i in range(len(random)):
        _squares_to_list(points, i, centres, np.int64(0), squares)
        sums = splat32(0)
        for start in range(0, _LIST, draws * WIDTH):
            nearest_in_hand = load(squares, start)
            for draw in range(1, draws):
                nearest_in_hand = least(nearest_in_hand, load(squares, start + draw * WIDTH))
            sums = sums + root(nearest_in_hand)
        random[i] = total(sums) * draws / _LIST
        if has_many_lists:
            best = np.int32(_FARTHEST)
            for k in range(_LIST):
                best = min(best, np.int32(square_bits[k] & ~_INDEX_BITS | k))
            list_to_search[i] = best & _INDEX_BITS


@kernel_step
def _measure_to_nearest(
    neighbours: Neighbours, points: Singles, place: Ints, list_to_search: Ints, nearest: Floats
) -> None:
    """A fitted row is passed over in its own search."""
    lists, places, factors = neighbours.lists, neighbours.places, neighbours.factors
    squares = empty(_LIST, np.float32)
    square_bits, farthest = flat_view(squares, np.int32), np.int32(_FARTHEST)
    for i in range(len(nearest)):
        which, own_place, best = list_to_search[i], np.float32(place[i]), farthest
        _squares_to_list(points, i, lists, which, squares)
        for k in range(_LIST):
            best = min(best, farthest if places[which, k] == own_place else np.int32(square_bits[k] & ~_INDEX_BITS | k))
        neighbour = best & _INDEX_BITS
        nearest[i] = np.sqrt(squares[neighbour]) * factors[which, neighbour]


@kernel
def _squares_to_list(points: Singles, i: int, lists: Singles, which: int, out: Singles) -> None:
    """Squared distances from point i to the 128 rows of one list. The eight sums are spelt out to stay in registers."""
    a = b = c = d = e = f = g = h = splat32(0)
    for j in range(len(points)):
        if not math.isnan(points[j, i]):
            x, at = splat32(points[j, i]), (which * len(points) + j) * _LIST
            s, t = load(lists, at) - x, load(lists, at + WIDTH) - x
            u, v = load(lists, at + 2 * WIDTH) - x, load(lists, at + 3 * WIDTH) - x
            a, b, c, d = fma(s, s, a), fma(t, t, b), fma(u, u, c), fma(v, v, d)
            s, t = load(lists, at + 4 * WIDTH) - x, load(lists, at + 5 * WIDTH) - x
            u, v = load(lists, at + 6 * WIDTH) - x, load(lists, at + 7 * WIDTH) - x
            e, f, g, h = fma(s, s, e), fma(t, t, f), fma(u, u, g), fma(v, v, h)
    for k, sums in enumerate((a, b, c, d, e, f, g, h)):
        store(out, k * WIDTH, sums)


@kernel
def _squares_to_lists(points: Singles, lists: Singles, which: Ints) -> Singles:
    """(rows, 128) squared distances from each point to the list that `which` names for it."""
    squares = empty((points.shape[1], _LIST), np.float32)
    for i in range(len(squares)):
        _squares_to_list(points, i, lists, which[i], squares[i])
    return squares


def fit_neighbours(
    numbers: list[NumberEncoder], codes: Singles, filled: Singles, membership: Membership, *, robust: bool
) -> Neighbours:
    """`filled` is `codes` with a plausible draw for every missing value."""
    axes = fit_axes(numbers, codes, robust=robust)
    neighbours = _build_index(axes.curves, axes.slopes, filled, membership, robust=robust)
    if not axes.population_slopes.any():
        return neighbours
    # Joining a small population may take a row from the median distance to the upper quartile, and no farther.
    distances = neighbours.distances(np.ascontiguousarray(filled[:, :_MEASURED_ROWS]), membership)
    median, upper_quartile = np.quantile(distances.random if robust else distances.nearest, [0.5, 0.75])
    longest_step = math.sqrt(upper_quartile**2 - median**2)
    steepest = np.float32(longest_step / 2 + 1e-3)  # The two codes of a 0/1 column are 2 apart.
    slopes = axes.slopes + np.minimum(axes.population_slopes, steepest)
    return _build_index(axes.curves, slopes, filled, membership, robust=robust)


def _build_index(
    curves: Singles, slopes: Singles, filled: Singles, membership: Membership, *, robust: bool
) -> Neighbours:
    points = limit_coordinates(coordinates_of(np.ascontiguousarray(filled[:, : 2 * _MOST_LISTED]), curves, slopes))
    centres = points.take(_draw_centres(points), axis=1)[None]
    if robust:  # The nearest neighbour of an outlier would be another outlier.
        no_lists, nothing = np.zeros((0, len(points), _LIST), np.float32), np.zeros((0, _LIST), np.float32)
        return Neighbours(curves, slopes, centres, no_lists, places=nothing, factors=nothing, draws=_ROBUST_DRAWS)

    points, places = _distinct(points, membership)
    to_centres = np.sqrt(_squares_to_lists(points, centres, np.zeros(len(places), np.int64)))
    members = _list_members(to_centres)
    lists = np.ascontiguousarray(points[:, members].transpose(1, 0, 2))
    factors = _factors(points, lists, own_list=to_centres.argmin(axis=1) % len(lists))
    return Neighbours(curves, slopes, centres, lists, places[members].astype(np.float32), factors[members], _DRAWS)


def _draw_centres(points: Singles) -> Ints:
    """One random row from each of 128 boxes with equally many, so that every part of the table has its due share."""
    box_rows = min(points.shape[1] // _LIST, _MOST_BOX_ROWS)
    if box_rows < 2 or len(points) == 0:
        return np.arange(_LIST) % points.shape[1]
    boxes = np.arange(box_rows * _LIST)[None]
    while len(boxes) < _LIST:
        # Halve each box along its widest coordinate. Rounding settles a tie the same way on every processor.
        values = points[:, boxes]
        widest = np.abs(values - values.mean(axis=2, keepdims=True)).sum(axis=2).round(2).argmax(axis=0)
        order = np.argsort(values[widest, np.arange(len(boxes))], axis=1, kind="stable")
        boxes = np.take_along_axis(boxes, order, axis=1).reshape(2 * len(boxes), -1)
    rng = np.random.default_rng(0)
    return rng.permutation(boxes[np.arange(_LIST), rng.integers(box_rows, size=_LIST)])


def _distinct(points: Singles, membership: Membership) -> tuple[Singles, Ints]:
    """The first distinct points, as copies would only take up room, and their places."""
    projection = np.random.default_rng(0).random(len(points)) @ points.astype(np.float64)
    _, first_rows, copies = np.unique(projection, return_index=True, return_counts=True)
    earliest = np.argsort(first_rows)[:_MOST_LISTED]
    rows, copies = first_rows[earliest], copies[earliest]
    only_itself = (membership.place[rows] != NO_PLACE) & (copies <= membership.own[rows])
    return points.take(rows, axis=1), np.where(only_itself, membership.place[rows], _HAS_COPIES)


def _list_members(to_centres: Singles) -> Ints:
    """(lists, 128): the points that are nearest to each centre, and then those for which it is nearly the nearest."""
    count = len(to_centres)
    if count <= _LIST:
        return np.arange(_LIST)[None] % count
    detour = to_centres - to_centres.min(axis=1, keepdims=True)
    # Where a list overflows, it prefers the earlier rows. That is a uniform choice, as the rows are in random order.
    detour += np.arange(count, dtype=np.float32)[:, None] * np.float32(1e-12)
    return np.sort(np.argpartition(np.ascontiguousarray(detour.T), _LIST - 1)[:, :_LIST])


def _factors(points: Singles, lists: Singles, own_list: Ints) -> Singles:
    """A gap counts for less beside a row whose own neighbours are far, as in a local outlier factor."""
    count = points.shape[1]
    squares = np.sort(_squares_to_lists(points, lists, own_list)[:, :count])
    # The first is the row itself, or the nearest in a list that had no room for it.
    first = 1 if count > 1 else 0
    reach = np.sqrt(squares[:, first : _REACH_NEIGHBOURS + 1]).mean(axis=1)
    relative_reach = reach / (reach.mean() + np.float32(1e-3))
    return (relative_reach + np.float32(_REACH_FLOOR)) ** np.float32(-_REACH_POWER)
