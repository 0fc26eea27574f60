"""One column as the recent batches had it."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from statistics import median
from typing import Any

from typicality.batches.band import FEWEST
from typicality.batches.outline import ColumnOutline, Outline

_FLAG = re.compile(r"(?i)(true|false|yes|no|0|1)$")
#: What may be the same in a whole batch, and then change: a date, a part of one, a number or a flag.
DATED = re.compile(
    r"(?i)\d|^(true|false|yes|no|spring|summer|autumn|fall|winter|(mon|tue|wed|thu|fri|sat|sun)(\w*day)?)$"
    r"|^(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|\w*ber)?$"
)


class Past:
    def __init__(self, name: str, outlines: Sequence[Outline]) -> None:
        self.all = [each.columns[name] for each in outlines if name in each.columns]
        self.filled = [each for each in self.all if each.present]

    @cached_property
    def values(self) -> set[Any]:
        return {value for each in self.filled for value in each.values}

    @cached_property
    def shares(self) -> Counter[Any]:
        """The mean shares of the commonest few values."""
        shares = Counter[Any]()
        for each in self.filled:
            for value, count in zip(each.values[:8], each.counts, strict=False):
                shares[value] += count / each.present / len(self.filled)  # type: ignore[assignment]
        return shares

    @cached_property
    def shapes(self) -> set[str]:
        return {shape for each in self.filled for shape in each.shapes}

    @property
    def example(self) -> str:
        """A value in the latest batch's usual format."""
        return next((example for each in self.filled[::-1] for _, example in each.shapes.values()), "")

    @cached_property
    def quantiles(self) -> list[float]:
        known = [each.quantiles for each in self.filled if each.quantiles]
        return [median(values) for values in zip(*known, strict=True)]

    @cached_property
    def spread(self) -> float:
        """The latest counts too, as the column may have changed for good."""
        spreads = [each.spread for each in self.filled if each.quantiles]
        return max(median(spreads), spreads[-1]) if spreads else 0.0

    @cached_property
    def is_stamp(self) -> bool:
        """Whether batches often have just one value here, as for the month, the day's rate or the rainfall."""
        return 4 * sum(map(_is_one_value, self.filled)) > len(self.filled)

    @cached_property
    def is_lopsided(self) -> bool:
        """Whether one label always leads, with a few others beside it, as "negative" does among test results.

        Such a column looks like a stamp, but its mix is steady.
        """
        leaders = {each.values[0] if each.values else None for each in self.filled}
        if len(self.filled) < FEWEST or len(leaders) > 1 or not isinstance(leader := leaders.pop(), str):
            return False
        is_dated = DATED.search(leader) and not all(map(_FLAG.match, self.values))
        return not is_dated and 4 * sum(each.distinct > 1 for each in self.filled) >= 3 * len(self.filled)

    @property
    def is_constant(self) -> bool:
        return len(self.values) == 1 and all(each.distinct == 1 for each in self.filled)


def _is_one_value(column: ColumnOutline) -> bool:
    return column.distinct == 1 or (bool(column.counts) and column.counts[0] >= 0.9 * column.present)
