"""A row's peers: the fitted rows that share one of its categories, such as its breed or its state.

The model smooths over small groups, so it may expect a cat where all four rows of a breed are pigs. Counting the peers
shows that. `z` is always a flagged row's terms.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.detection.local.explaining.verdicts import Doubt, Tally
from typicality.detection.local.layout import Layout, Term
from typicality.detection.sample import Sample

#: Peers agree with a value if this share of them have it, or for a number one that is near it.
_AGREEING = 0.9
#: Agreement counts if peers drawn at random would reach it less often than this.
_CHANCE = 0.005
#: A category fixes another if it leaves this share of the doubt that there is without it.
_FIXING = 0.1
#: A level is no slip among its peers if so many of the others, and such a share of them, have it.
_REGULAR_ROWS, _REGULAR_SHARE = 3, 0.1
#: Numbers are compared with this many peers. Among more than the second figure, the row itself no longer matters.
_COMPARED_ROWS, _FEW_ROWS = 500, 50
#: Two values of a number are alike if no more than this share of its column lies between them.
_NEAR = 0.1
_REMEMBERED = 20_000


class _Window(NamedTuple):
    """The values that agree with a doubted one."""

    low: float
    high: float

    def count(self, ascending: list[float]) -> int:
        return bisect_right(ascending, self.high) - bisect_left(ascending, self.low)


class _Index(NamedTuple):
    """The sampled rows in the order of one category's levels."""

    levels: Floats
    rows: Ints


@dataclass(frozen=True, eq=False)
class Peers:
    layout: Layout
    sample: Sample  # in random order
    _remembered: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """What was worked out stays behind, and without categories so does the sample."""
        return Peers, (self.layout, self.sample if self._categories else self.sample.trimmed(0))

    def vouching(self, doubt: Doubt, z: Floats) -> Tally | None:
        """The peers that agree with a doubted value, if there are such."""
        assert doubt.term is not None
        k, value = doubt.term, float(z[doubt.term])
        for c in self._categories:
            if c == k or not math.isfinite(z[c]) or not self._agree(c, doubt, z):
                continue
            return self.tally(c, z, k, value) if k in self._categories else self._spread(c, z, k)
        return None

    def bears_out(self, term: Term, doubt: Doubt, z: Floats) -> bool:
        """Whether a term may be named as the ground of a guess. A category may not if its own rows say otherwise."""
        assert doubt.term is not None
        c = self.layout.terms.index(term)
        if c not in self._categories or not math.isfinite(z[c]):
            return True
        itself = self._counts_itself(c, z)
        others = len(self._rows(c, z[c])) - itself
        if others < 1 or not math.isfinite(z[doubt.term]):
            return others > 0
        if doubt.term not in self._categories:  # Alone, it can imply a range only if most of its rows lie about there.
            values = self._values(c, z[c], doubt.term)
            return len(doubt.given) > 1 or doubt.guess.holds(values[len(values) // 2] if values else math.nan)
        counts = self._counts(c, z[c], doubt.term)
        alike = counts[z[doubt.term]] - itself
        is_regular = alike >= max(_REGULAR_ROWS, _REGULAR_SHARE * others)
        return counts[doubt.guess.expected] > alike and not is_regular

    def resemble(self, doubt: Doubt, z: Floats) -> bool:
        """Whether the few other rows with a doubted level are like this one in all that implies another level.

        The model expects Miami-Dade in Florida, but the other rows of Hardee County are in Florida too.
        """
        k = doubt.term
        if k not in self._categories or not doubt.given or not math.isfinite(z[k]):
            return False
        rows, itself = self._rows(k, z[k]), self._counts_itself(k, z)
        if not itself < len(rows) <= _FEW_ROWS:
            return False
        for g in map(self.layout.terms.index, doubt.given):
            values = self._z[g, rows]
            if math.isnan(z[g]):
                alike = np.isnan(values)
            elif g in self._categories:
                alike = values == z[g]
            else:
                column = self._column(g)
                alike = np.abs(np.searchsorted(column, values) - bisect_left(column, z[g])) <= _NEAR * len(column)
            if alike.sum() - itself < _AGREEING * (len(rows) - itself):
                return False
        return True

    def share_a_category(self, k: int, z: Floats) -> bool:
        """Whether the other rows with a rare level have some other level in common with this row, beyond chance.

        Every pizza of size XXL is the same pizza, so XXL is a real size, and no other is expected in its place.
        """
        if not math.isfinite(z[k]):
            return False
        itself = self._counts_itself(k, z)
        others = len(self._rows(k, z[k])) - itself
        for c in self._categories:
            if c != k and math.isfinite(z[c]) and others > 0 and self._counts(k, z[k], c)[z[c]] - itself == others:
                share = len(self._rows(c, z[c])) / len(self.sample)
                if share**others < _CHANCE:
                    return True
        return False

    def best_tally(self, doubt: Doubt, z: Floats) -> Tally | None:
        """Of the categories that imply a level, the one whose rows have it most surely, if most of them do."""
        if doubt.term not in self._categories:
            return None
        given = [c for c in map(self.layout.terms.index, doubt.given) if c in self._categories and math.isfinite(z[c])]
        tallies = [self.tally(c, z, doubt.term, doubt.guess.expected) for c in given]
        majorities = [each for each in tallies if 2 * each.matching > each.rows]
        return max(majorities, key=lambda each: each.matching / each.rows, default=None)

    def rules_out(self, k: int, level: float, z: Floats) -> bool:
        """Whether the rows that have a level never have one of this row's other categories, and seldom a new one.

        Perry County is in ten states. So a Terry County in an eleventh is no slip for it.
        """
        for c in self._categories:
            if c != k and math.isfinite(z[c]):
                counts = self._counts(k, level, c)
                seen_once = sum(count == 1 for count in counts.values())
                is_known_level = len(self._rows(c, z[c])) > self._counts_itself(c, z)
                if is_known_level and not counts[z[c]] and seen_once + 1 < 0.1 * counts.total():
                    return True
        return False

    def tally(self, c: int, z: Floats, k: int, level: float) -> Tally:
        rows, matching = len(self._rows(c, z[c])), self._counts(c, z[c], k)[level]
        return Tally(self.layout.terms[c], rows, matching, not self.sample.complete)

    def _spread(self, c: int, z: Floats, k: int) -> Tally:
        values = self._z[k, self._rows(c, z[c])]
        known = values[np.isfinite(values)]
        span = float(known.min()), float(known.max())
        return Tally(self.layout.terms[c], len(values), len(known), not self.sample.complete, span)

    def _agree(self, c: int, doubt: Doubt, z: Floats) -> bool:
        assert doubt.term is not None
        k, window = doubt.term, self._window(doubt, float(z[doubt.term]))
        values = self._values(c, z[c], k)
        rows, agreeing = len(values), window.count(values)
        if agreeing < _AGREEING * rows:
            return False
        itself = self._counts_itself(c, z)
        rows, agreeing = rows - itself, agreeing - itself
        if rows < 1 or agreeing < _AGREEING * rows:
            return False
        if agreeing == rows and k in self._categories and self._fixes(c, k):
            return True
        # That peers have what most rows have says nothing.
        share = window.count(self._column(k)) / max(len(self._column(k)), 1)
        return share < 0.5 and (self.layout.terms[c] in doubt.given or share**rows < _CHANCE)

    def _window(self, doubt: Doubt, value: float) -> _Window:
        if doubt.term in self._categories:
            return _Window(value, value)
        if doubt.plain:  # It is doubted for being negative.
            return _Window(-math.inf, -math.ulp(0))
        reach = abs(value - doubt.guess.expected) / 2
        return _Window(value - reach, value + reach)

    def _fixes(self, c: int, k: int) -> bool:
        """Whether one category nearly always fixes another, as a breed does its species."""

        def work_out() -> bool:
            pairs = self._z[[c, k]][:, self._indexes[c].rows]
            pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
            same_level = pairs[0, 1:] == pairs[0, :-1]  # Such neighbours are a random pair of peers.
            peers_differ = np.mean((pairs[1, 1:] != pairs[1, :-1])[same_level]) if same_level.any() else 1.0
            shares = np.unique(pairs[1], return_counts=True)[1] / max(pairs.shape[1], 1)
            return bool(peers_differ <= _FIXING * (1 - shares @ shares))

        return self._recall(("fixes", c, k), work_out)

    def _counts_itself(self, c: int, z: Floats) -> int:
        """1 if the row is itself among its few peers, and otherwise 0."""
        rows = self._rows(c, z[c])
        if len(rows) > _FEW_ROWS:
            return 0
        peers, own = self._z[:, rows], z[:, None]
        return int(((peers == own) | (np.isnan(peers) & np.isnan(own))).all(axis=0).any())

    def _counts(self, c: int, level: float, k: int) -> Counter[float]:
        """How many of the rows with one level of category c have each level of category k."""

        def work_out() -> Counter[float]:
            values = self._z[k, self._rows(c, level)]
            levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
            return Counter(dict(zip(levels.tolist(), counts.tolist(), strict=True)))

        return self._recall(("counts", c, level, k), work_out)

    def _column(self, k: int) -> list[float]:
        return self._recall(("column", k), lambda: _ascending(self._z[k]))

    def _values(self, c: int, level: float, k: int) -> list[float]:
        return self._recall(("values", c, level, k), lambda: _ascending(self._z[k, self._rows(c, level)]))

    def _rows(self, c: int, level: float) -> Ints:
        levels, rows = self._indexes[c]
        return rows[levels.searchsorted(level) : levels.searchsorted(level, "right")]

    def _recall(self, key: tuple[Any, ...], work_out: Callable[[], Any]) -> Any:
        found = self._remembered.get(key)
        if found is None:
            if len(self._remembered) > _REMEMBERED:
                self._remembered.clear()
            found = self._remembered[key] = work_out()
        return found

    @cached_property
    def _categories(self) -> list[int]:
        """The terms that are categories, and among them the numbers that have only two values."""
        return [k for k, term in enumerate(self.layout.terms) if self.layout.columns[term.column].role == "category"]

    @cached_property
    def _z(self) -> Floats:
        return self.layout.derive(self.sample.values)

    @cached_property
    def _indexes(self) -> dict[int, _Index]:
        orders = {c: np.argsort(self._z[c], kind="stable") for c in self._categories}
        return {c: _Index(self._z[c, order], order) for c, order in orders.items()}


def _ascending(values: Floats) -> list[float]:
    """Some of the finite values, taken at random as the sample is in random order."""
    return np.sort(values[np.isfinite(values)][:_COMPARED_ROWS]).tolist()
