"""Two distances that judge a row's numbers as a whole: to its nearest fitted row, and to rows drawn at random.

The first is large where the table has a gap. The second is large even within a cluster of outliers, as a random row
is seldom one of them. The random rows also serve as an index: each lists the fitted rows around it.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.cells import CELLS, GRID, cells_of, place_of
from typicality.detection.local.core.encoding import Number, is_binary, regular_rows
from typicality.detection.local.core.lanes import WIDTH, fma, least, load, root, splat, store, total
from typicality.detection.local.core.stored import Singles, require
from typicality.detection.local.core.training import Roles

#: Random rows, which is also the length of each one's list: eight vectors, whose sums stay in registers.
_RUN = 8 * WIDTH
#: The lists together hold twice as many, so that they overlap where they meet.
_PROTOTYPES = _RUN * _RUN // 2
#: A wider table's columns are added up into this many, which keeps distances roughly and bounds the lists at 16 MB.
_WIDEST = 256
#: The rarer value of a 0/1 column is a small population, not a far one, if it is regular but below this share.
_SMALL = 0.05
#: The second distance is to the nearest of this many random rows. Fewer see larger clusters, and more see finer ones.
_DRAWS, _ROBUST_DRAWS = 4, 2
#: A coordinate is this much rank. The rest is an asinh with this many times the unit of z, so it is nearly raw.
_RANK, _GENTLE = 0.3, 10.0
#: Its spread is measured with this share at each end pulled in. With `robust`, a cluster of outliers must not widen it.
_TRIM, _ROBUST_TRIM = 0.0005, 0.01
#: A distance to a row is divided by this power of that row's mean distance to so many neighbours.
_LOCAL, _AROUND = 0.6, 5


class Neighbours(NamedTuple):
    #: (columns, cells + 1): a coordinate is `slopes` times z, plus this function of z, tabulated on the grid.
    curves: Singles
    slopes: Singles
    #: (1, dimensions, 128) random rows; (lists, dimensions, 128) fitted rows; and the place of
    #: each among the fitted rows.
    centres: Singles
    lists: Singles
    places: Singles
    #: What a distance to each is multiplied by: less where its own neighbours are far, as in a local outlier factor.
    factors: Singles
    draws: int

    def coordinates(self, codes: Singles) -> Singles:
        """(columns, rows), NaN where missing."""
        return _coordinates(codes, self.curves, self.slopes)

    def distances(self, codes: Singles, roles: Roles, out: Floats | None = None) -> Floats:
        """(3, rows): to the nearest row and to random ones, over the values that a row has, and the share it lacks."""
        points = _narrow(self.coordinates(codes))
        return _search(self, points, roles.place, np.empty((3, codes.shape[1])) if out is None else out)

    def check(self, columns: int) -> None:
        require(self.draws in (1, 2, 4, 8), "draws")
        shape = (min(columns, _WIDEST), _RUN)
        require(self.curves.shape == (columns, CELLS) and self.slopes.shape == (columns,), "coordinates")
        require(self.centres.shape == (1, *shape) and self.lists.shape[1:] == shape, "neighbours")
        require(
            self.places.shape == self.factors.shape == (len(self.lists), _RUN) and len(self.lists) in (0, 1, _RUN),
            "neighbours",
        )


def fit_neighbours(numbers: list[Number], codes: Singles, filled: Singles, roles: Roles, *, robust: bool) -> Neighbours:
    """`filled` is `codes` with a plausible draw for every missing value. With `robust`, no lists are kept."""
    curves, slopes = np.zeros((len(codes), CELLS), np.float32), np.zeros(len(codes), np.float32)
    flips = np.zeros(len(codes), np.float32)
    for j, (number, z) in enumerate(zip(numbers, codes, strict=True)):
        z = z[np.abs(z) <= number.limit]
        if is_binary(z):
            slopes[j] = 1 / z.std()
            if 1.5 * regular_rows(len(z)) < min((z == z[0]).sum(), (z != z[0]).sum()) < _SMALL * len(z):
                slopes[j], flips[j] = 0, 1 / z.std()
        else:
            curves[j], slopes[j] = _curve(number, z, _ROBUST_TRIM if robust else _TRIM)
    neighbours = _index(curves, slopes, filled, roles, robust)
    if flips.any():
        # Joining a small population may take a row from the median distance to the upper quartile, and no farther.
        gaps = neighbours.distances(np.ascontiguousarray(filled[:, :1024]), roles)
        median, upper = np.quantile(gaps[1 if robust else 0], [0.5, 0.75])
        usual = math.sqrt(upper**2 - median**2)
        neighbours = _index(curves, slopes + np.minimum(flips, np.float32(usual / 2 + 1e-3)), filled, roles, robust)
    return neighbours


def _curve(number: Number, z: Singles, trim: float) -> tuple[Floats, float]:
    """Part rank, which opens up the crowded values, and part nearly raw value, which keeps far values far."""
    counts = np.bincount(cells_of(z), minlength=CELLS)
    if counts.max() == len(z):
        return np.zeros(CELLS), 1.0
    gentle = np.arcsinh(np.sinh((GRID / number.gain + number.shift).clip(-700, 700)) / _GENTLE)
    ends = np.searchsorted(counts.cumsum(), [len(z) * trim, len(z) * (1 - trim)])
    core = gentle.clip(*gentle[ends]) if ends[0] < ends[1] else gentle
    spread = math.sqrt(counts @ (core - counts @ core / len(z)) ** 2 / len(z))
    ranks = ((counts.cumsum() - counts / 2) / len(z) - 0.5) * math.sqrt(12)
    slope = (1 - _RANK) / (spread * number.gain)
    return _RANK * ranks + (1 - _RANK) * gentle / spread - slope * GRID, slope


def _index(curves: Singles, slopes: Singles, filled: Singles, roles: Roles, robust: bool) -> Neighbours:
    points = _narrow(_coordinates(np.ascontiguousarray(filled[:, : 2 * _PROTOTYPES]), curves, slopes))
    centres = points.take(_strata(points), axis=1)[None]
    if robust:
        none = np.zeros((0, _RUN), np.float32)
        return Neighbours(
            curves, slopes, centres, np.zeros((0, *centres.shape[1:]), np.float32), none, none, _ROBUST_DRAWS
        )
    # Copies would only take up room.
    key = np.random.default_rng(0).random(len(points)) @ points.astype(np.float64)
    _, distinct, copies = np.unique(key, return_index=True, return_counts=True)
    order = np.argsort(distinct)[:_PROTOTYPES]
    distinct = distinct[order]
    places = np.where((roles.place[distinct] >= 0) & (copies[order] <= roles.own[distinct]), roles.place[distinct], -2)
    points = points.take(distinct, axis=1)
    gaps = np.sqrt(_listed(points, np.zeros_like(distinct), centres))
    members = np.arange(_RUN)[None] % len(distinct) if len(distinct) <= _RUN else _members(gaps)
    lists = np.ascontiguousarray(points[:, members].transpose(1, 0, 2))
    # The first is the row itself, or the nearest in a list that had no room for it.
    squares = np.sort(_listed(points, gaps.argmin(axis=1) % len(lists), lists)[:, : len(distinct)])
    reach = np.sqrt(squares[:, min(1, len(distinct) - 1) : _AROUND + 1]).mean(axis=1)
    factors = (reach / (reach.mean() + np.float32(1e-3)) + np.float32(0.3)) ** np.float32(-_LOCAL)
    return Neighbours(curves, slopes, centres, lists, places[members].astype(np.float32), factors[members], _DRAWS)


def _strata(points: Singles) -> Ints:
    """One random row from each of 128 equal boxes, so that every part of the table has its due share of them."""
    size = min(points.shape[1] // _RUN, 32)
    if size < 2 or len(points) == 0:
        return np.arange(_RUN) % points.shape[1]
    boxes = np.arange(size * _RUN)[None]
    while len(boxes) < _RUN:
        values = points[:, boxes]
        widest = np.abs(values - values.mean(axis=2, keepdims=True)).sum(axis=2).round(2).argmax(axis=0)
        order = np.argsort(values[widest, np.arange(len(boxes))], axis=1, kind="stable")
        boxes = np.take_along_axis(boxes, order, axis=1).reshape(2 * len(boxes), -1)
    rng = np.random.default_rng(0)
    return rng.permutation(boxes[np.arange(_RUN), rng.integers(size, size=_RUN)])


def _members(gaps: Singles) -> Ints:
    """For each centre, the points that are nearest to it, and then those for which it is nearly the nearest."""
    # The last term prefers earlier rows, which is a uniform choice where a list overflows.
    regret = (
        gaps - gaps.min(axis=1, keepdims=True) + np.arange(len(gaps), dtype=np.float32)[:, None] * np.float32(1e-12)
    )
    return np.sort(np.argpartition(np.ascontiguousarray(regret.T), _RUN - 1)[:, :_RUN])


def _narrow(points: Singles) -> Singles:
    if len(points) <= _WIDEST:
        return points
    narrow = np.zeros((_WIDEST, points.shape[1]), np.float32)
    for start in range(0, len(points), _WIDEST):
        part = points[start : start + _WIDEST]
        narrow[: len(part)] += np.nan_to_num(part)
    return narrow


@kernel
def _coordinates(codes: Singles, curves: Singles, slopes: Singles) -> Singles:
    points = np.empty(codes.shape, np.float32)
    for j in range(len(codes)):
        z, curve, point, slope = codes[j], curves[j], points[j], slopes[j]
        for i in range(len(z)):
            point[i] = max(place_of(z[i]) - np.float32(0.5), np.float32(0))
        for i in range(len(z)):
            cell = np.uint32(point[i])
            rise = curve[cell + np.uint32(1)] - curve[cell]
            point[i] = slope * z[i] + curve[cell] + (point[i] - np.float32(cell)) * rise
    return points


@kernel
def _measure(points: Singles, i: int, lists: Singles, which: int, out: Singles) -> None:
    """Squared distances from point i to the 128 points of one of the lists."""
    a = b = c = d = e = f = g = h = splat(0)
    for j in range(len(points)):
        if points[j, i] == points[j, i]:
            x, at = splat(points[j, i]), (which * len(points) + j) * _RUN
            s, t = load(lists, at) - x, load(lists, at + WIDTH) - x
            u, v = load(lists, at + 2 * WIDTH) - x, load(lists, at + 3 * WIDTH) - x
            a, b, c, d = fma(s, s, a), fma(t, t, b), fma(u, u, c), fma(v, v, d)
            s, t = load(lists, at + 4 * WIDTH) - x, load(lists, at + 5 * WIDTH) - x
            u, v = load(lists, at + 6 * WIDTH) - x, load(lists, at + 7 * WIDTH) - x
            e, f, g, h = fma(s, s, e), fma(t, t, f), fma(u, u, g), fma(v, v, h)
    for k, sums in enumerate((a, b, c, d, e, f, g, h)):
        store(out, k * WIDTH, sums)


@kernel
def _listed(points: Singles, which: Ints, lists: Singles) -> Singles:
    """(rows, 128) squared distances from each point to one of the lists."""
    squares = np.empty((points.shape[1], _RUN), np.float32)
    for i in range(len(squares)):
        _measure(points, i, lists, which[i], squares[i])
    return squares


@kernel
def _search(neighbours: Neighbours, points: Singles, place: Ints, distances: Floats) -> Floats:
    draws = neighbours.draws
    centres, lists, places, factors = neighbours.centres, neighbours.lists, neighbours.places, neighbours.factors
    dimensions, rows = points.shape
    squares, homes = np.empty(_RUN, np.float32), np.zeros(rows if len(lists) else 0, np.int64)
    # Floats that are not negative are ordered as their bits are, and the last seven bits can carry an index.
    bits, farthest = squares.view(np.int32), np.int32(0x7F7FFFFF)
    for i in range(rows):
        _measure(points, i, centres, np.int64(0), squares)
        nearer = splat(0)
        for k in range(0, _RUN, draws * WIDTH):
            closest = load(squares, k)
            for other in range(1, draws):
                closest = least(closest, load(squares, k + other * WIDTH))
            nearer = nearer + root(closest)
        distances[1, i], best = total(nearer) * draws / _RUN, farthest
        if len(lists) > 1:
            for k in range(_RUN):
                best = min(best, np.int32(bits[k] & -_RUN | k))
            homes[i] = best & (_RUN - 1)
    for i in range(rows if len(lists) else 0):
        home, best, own = homes[i], farthest, np.float32(place[i])
        _measure(points, i, lists, home, squares)
        for k in range(_RUN):
            best = min(best, farthest if places[home, k] == own else np.int32(bits[k] & -_RUN | k))
        distances[0, i] = np.sqrt(squares[best & (_RUN - 1)]) * factors[home, best & (_RUN - 1)]
    known, nearest, random, lacking = np.zeros(rows, np.int32), distances[0], distances[1], distances[2]
    for j in range(dimensions):
        line = points[j]
        for i in range(rows):
            known[i] += line[i] == line[i]
    for i in range(rows):
        stretch = math.sqrt(dimensions / max(known[i], 1))
        nearest[i], random[i] = nearest[i] * stretch if len(lists) else 0, random[i] * stretch
        lacking[i] = 1 - known[i] / max(dimensions, 1)
    return distances
