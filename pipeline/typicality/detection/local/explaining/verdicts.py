"""What is concluded about a flagged row, before any of it is put into words."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from typicality.columns.spelling import Twin
from typicality.detection.finding import Kind
from typicality.detection.local.layout import Term


class Guess(NamedTuple):
    """What a term should have been. For a category, `expected` is a level and there is no range."""

    expected: float
    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high

    def not_below_zero(self) -> "Guess":
        return Guess(*(max(each, 0.0) for each in self))


NO_GUESS = Guess(math.nan, math.nan, math.nan)


class Tally(NamedTuple):
    """A count among the fitted rows that have a flagged row's level of some category."""

    category: Term
    rows: int
    matching: int  # those of them that have the level in question or, for a number, any value
    sampled: bool  # the fitted rows are only a sample of the table
    span: tuple[float, float] | None = None  # for a number: the least and the greatest of those values


@dataclass(frozen=True)
class Doubt:
    """One cell that seems wrong."""

    kind: Kind
    column: int
    value: float  # in the column's units, or the seconds of a gap
    guess: Guess
    term: int | None = None  # None for a time that is wrong in itself
    text: str | None = None  # of a label or a word
    #: It is wrong whatever the rest of its row holds.
    plain: bool = False
    #: It is a usual value for its row after all.
    fits: bool = False
    #: The guess is only the column's usual range.
    from_column: bool = False
    #: The terms that do most to imply the guess.
    given: tuple[Term, ...] = ()
    #: For a gap: the time at its other end, and what this time should have been.
    other_time: int | None = None
    expected_time: float | None = None
    #: For a label: how many fitted rows have it, if that is known, and the one that it may be a slip for.
    rows: int | None = None
    twin: Twin | None = None
    #: For a category: the rows that bear the guess out.
    tally: Tally | None = None


class Extreme(NamedTuple):
    """A quantity that lies outside its column's usual range."""

    column: int
    value: float


class WrongCells(NamedTuple):
    doubts: list[Doubt]  # the one most to blame comes first


class SmallGroup(NamedTuple):
    """The model doubts a value, but the rows that share a category with this row have it too."""

    doubt: Doubt
    peers: Tally


class Remote(NamedTuple):
    """No cell is to blame."""

    extremes: list[Extreme]
    #: For a row with no extremes: the column that is named as its reason, and that cell's doubt if it has one.
    column: int = 0
    doubt: Doubt | None = None


Verdict = WrongCells | SmallGroup | Remote
