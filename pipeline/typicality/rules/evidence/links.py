"""Whether the exceptions to a link, such as zip → city, are errors or real. Errors scatter, and real ones repeat.

An exception is a value that some rows have beside a key, though more rows have another. As an error its expected
number of copies is the key's rows × the rate of errors × the value's share of its column. A real one is as likely to
have 2 to 3 rows as 20 to 30, as in Ewens' sampling formula. The two rates come from expectation and maximisation.
"""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.rules.training import DIRTY

_ROUNDS = 12
#: Before any exception is seen, a link is taken to have this many of each sort.
_PRIOR_ERRORS, _PRIOR_REAL = 0.5, 0.7
#: In a dirty table, some wrong values are much commoner than others.
_SHAPE, _SHAPE_IF_DIRTY = 10.0, 1.0
_OF_THE_TABLES_RATE = 0.25
#: Exceptions scatter evenly if no more than this many times as many coincide as chance has it. That takes some rows.
_EVEN, _LEAST_EXCEPTIONS, _ROWS_A_KEY = 1.1, 12, 8
_EULER = 0.5772


class Rates(NamedTuple):
    errors: float  # a row
    real: float  # Ewens' θ
    shape: float  # of the negative binomial law of an error's copies

    def odds(self, copies: Floats, key_rows: Floats, share: Floats) -> Floats:
        """That an exception is an error. `share` is its value's, among the rows that lack the key's usual one."""
        expected = key_rows * self.errors * share
        likeliest = np.maximum(copies, np.floor(expected))  # Fewer errors than were expected are errors all the same.
        ways = _log_gamma(likeliest + self.shape) - _log_gamma(self.shape) - _log_gamma(likeliest + 1)
        chance = expected / (expected + self.shape)
        as_errors = np.exp(ways + likeliest * np.log(chance) + self.shape * np.log1p(-chance))
        as_real = self.real * share * (1 / copies + 1 / np.maximum(key_rows - copies, 1))
        return as_errors / as_real


def _log_gamma(x: Floats | float) -> Floats:
    """Stirling's series, which is within 0.003 from 1 on."""
    return (x - 0.5) * np.log(x) - x + 0.5 * np.log(2 * np.pi) + 1 / (12 * x)


class Crossing(NamedTuple):
    """The rows of each pair of a key and a value. Both are known by their codes."""

    keys: Ints  # of each pair, ascending
    values: Ints
    copies: Ints
    is_usual: Mask  # no other value of its key has more rows
    key_rows: Ints  # by key
    usual: Ints  # by key: its commonest value, or -1 if it has no row
    usual_rows: Ints
    value_rows: Ints  # by value

    @classmethod
    def of(cls, key_codes: Ints, value_codes: Ints) -> "Crossing":
        """A code of -1 is a missing cell."""
        key_count, value_count = int(key_codes.max(initial=0)) + 1, int(value_codes.max(initial=0)) + 1
        both = (key_codes >= 0) & (value_codes >= 0)
        pairs, copies = np.unique(key_codes[both] * value_count + value_codes[both], return_counts=True)
        keys, values = np.divmod(pairs, value_count)
        order = np.lexsort((copies, keys))
        commonest = order[np.diff(keys[order], append=-1) != 0]
        is_usual, usual, usual_rows = np.zeros(len(pairs), bool), np.full(key_count, -1), np.zeros(key_count, np.int64)
        is_usual[commonest], usual[keys[commonest]] = True, values[commonest]
        usual_rows[keys[commonest]] = copies[commonest]
        key_rows = np.bincount(keys, copies, key_count).astype(np.int64)
        value_rows = np.bincount(values, copies, value_count).astype(np.int64)
        return cls(keys, values, copies, is_usual, key_rows, usual, usual_rows, value_rows)

    @property
    def compared(self) -> int:
        """The rows that could be exceptions. The first row of a key never is."""
        return int(np.maximum(self.key_rows - 1, 0).sum())

    @property
    def exceptions(self) -> int:
        return int(self.copies[~self.is_usual].sum())

    @property
    def is_settled(self) -> Mask:
        """The keys whose usual value has at least two rows, and twice as many as any other value has."""
        runner_up = np.zeros(len(self.key_rows), np.int64)
        np.maximum.at(runner_up, self.keys[~self.is_usual], self.copies[~self.is_usual])
        return (self.usual_rows >= np.maximum(2, 2 * runner_up)) & (5 * self.usual_rows >= 2 * self.key_rows)

    @property
    def scatters_evenly(self) -> bool:
        """Whether the exceptions fall on all keys alike, and have the same values whatever their key is.

        Both are told from how many pairs of exceptions coincide. A mere tendency is stronger for some keys than others.
        """
        odd = ~self.is_usual
        copies, of_keys = self.copies[odd], self.key_rows - self.usual_rows
        rows = np.where(self.key_rows >= 2, self.key_rows, 0)
        if self.exceptions < _LEAST_EXCEPTIONS or rows.sum() < _ROWS_A_KEY * np.count_nonzero(rows):
            return False
        shares = np.bincount(self.values[odd], copies, len(self.value_rows)) / self.exceptions
        own, same_key = shares[self.usual], of_keys * (of_keys - 1.0)
        same_value = same_key @ ((shares @ shares - own**2) / np.maximum(1 - own, 1e-9) ** 2)
        by_chance = (self.exceptions / rows.sum()) ** 2 * (rows @ (rows - 1.0))
        pairs = (same_key.sum(), by_chance), (copies @ (copies - 1.0), same_value)
        return all(seen <= _EVEN * expected + 3 * np.sqrt(2 * expected) for seen, expected in pairs)

    def shares(self) -> Floats:
        """Of each pair's value, among the other rows that lack its key's usual value."""
        others = self.value_rows.sum() - self.value_rows[self.usual[self.keys]] - self.copies
        return (self.value_rows[self.values] - self.copies + 1) / (np.maximum(others, 0) + 1)


def learn_rates(crossing: Crossing, table_rate: float) -> tuple[Rates, Floats]:
    """The rates, and the odds that each pair is an error. `table_rate` is that of slips in the table's labels."""
    odd, sizes = ~crossing.is_usual, crossing.key_rows[crossing.key_rows >= 2]
    copies, key_rows = crossing.copies[odd].astype(float), crossing.key_rows[crossing.keys[odd]].astype(float)
    rows, chances, shares = float(sizes.sum()), float((np.log(sizes - 0.5) + _EULER).sum()), crossing.shares()[odd]
    prior_errors, is_dirty = _PRIOR_ERRORS + _OF_THE_TABLES_RATE * table_rate * rows, table_rate >= DIRTY
    shape = _SHAPE_IF_DIRTY if is_dirty else _SHAPE
    is_error = np.ones(len(copies)) if crossing.scatters_evenly else np.where((copies == 1) | is_dirty, 0.5, 0.0)
    for _ in range(_ROUNDS):
        errors, real = float(is_error @ copies), float((1 - is_error).sum())
        # No exception is evidence for itself, so the rates are those without an average one.
        others = max(len(copies) - 1, 0) / max(len(copies), 1)
        errors, real = others * errors + prior_errors, others * real + _PRIOR_REAL
        rates = Rates(errors / max(rows, 1), real / max(chances, 1), shape)
        odds = rates.odds(copies, key_rows, shares)
        is_error = odds / (1 + odds)
    every = np.zeros(len(odd))
    every[odd] = odds
    return rates, every
