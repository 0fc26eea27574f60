"""What every rule can do. To add a kind, copy a file in `kinds/`, and name its class in `rulebook.RULES`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.rows import Rows
from typicality.rules.training import Training

#: A break that is less sure than this is not reported. If its row is rare, it stays among the unusual rows.
SURE = 0.8
#: No count proves that a cell is wrong.
_SUREST = 0.99


class Break(NamedTuple):
    """Some rows that break a rule in the same way, and so share a sentence."""

    rows: Ints
    column: int | None  # None if the fault is the whole row's
    confidence: float
    evidence: Any = None  # what the rule's `note` needs
    expected: str | None = None
    mended: float = np.nan  # what later rules see in these cells
    originals: Ints | None = None  # for each row, the position of the row that it repeats

    def at(self, chosen: np.ndarray) -> "Break":
        """The same break in some of its rows."""
        originals = None if self.originals is None else self.originals[chosen]
        return self._replace(rows=self.rows[chosen], originals=originals)

    def moved(self, by: int) -> "Break":
        return self._replace(rows=self.rows + by)


class Witnesses(NamedTuple):
    """Some training rows, for a sentence whose counts could not be foreseen."""

    values: Floats
    adjective: str


class Counted(NamedTuple):
    """What a rule's `count` gave for some rows, and what a sentence calls those rows."""

    counts: Ints
    adjective: str = ""  # such as "training". There is none if the counted rows are the checked ones.
    sample: Witnesses = Witnesses(np.empty((0, 0)), "")

    def rows(self, number: int) -> str:
        return " ".join(filter(None, [f"{number:,}", self.adjective, "row" if number == 1 else "rows"]))

    def have(self, number: int) -> str:
        return f"{self.rows(number)} {'has' if number == 1 else 'have'}"


class Rule(ABC):
    """Each is a frozen dataclass, whose fields are what a model stores."""

    kind: ClassVar[FaultKind]
    #: Whether the rules after it must be learnt without its faults. Checking the sample may cost more than it helps.
    mends_training: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        """The rules of this class that the table keeps. Earlier rules have mended what they found in `training.x`."""

    @abstractmethod
    def check(self, rows: Rows) -> Iterator[Break]:
        """What it says of a row must not depend on the rows beside it."""

    def count(self, rows: Rows) -> Ints:
        """The counts that its sentences cite, which add up over blocks. A reader checks them against `rows.raw`."""
        return np.zeros(0, np.int64)

    def settle(self, found: Break, counts: Ints) -> Break | None:
        """Confirm or withdraw a break, now that all the checked rows have been counted."""
        return found

    @abstractmethod
    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        """The evidence, in sentences. `value` is the text of the cell."""

    def statements(self, counted: Counted) -> list[str]:
        """What it says of the table, if that is worth a reader's time."""
        return []

    @property
    def watched(self) -> list[Column]:
        """The columns that it checks."""
        return [each for each in vars(self).values() if isinstance(each, Column)]


class Judged(NamedTuple):
    breaks: list[Break]  # whose rows are positions in the table
    counts: Ints  # added to those of `count`


class JointRule(Rule):
    """A rule that must see together some rows which may lie far apart, as a row and its duplicate do.

    It compares the checked rows with each other, so its sentences cite their counts, and never the training rows'.
    """

    def check(self, rows: Rows) -> Iterator[Break]:
        return iter(())

    @abstractmethod
    def records(self, rows: Rows) -> np.ndarray:
        """A structured array with a hash called "key". All the records that share a key go to one call of `judge`."""

    @abstractmethod
    def judge(self, records: np.ndarray) -> Judged:
        """The records come in any order."""


def confidence_of(odds: float) -> float:
    return min(odds / (1 + odds), _SUREST) if odds < np.inf else _SUREST


def alike(rows: Ints, *values: np.ndarray) -> Iterator[Ints]:
    """Split rows into those that agree in all the values, which are given row by row."""
    if len(rows):
        bits = [each.view(np.int64) if each.dtype == np.float64 else each for each in values]  # so NaN equals NaN
        order = np.lexsort(bits)
        changes = np.logical_or.reduce([np.diff(each[order]) != 0 for each in bits])
        yield from np.split(rows[order], np.flatnonzero(changes) + 1)


def tally(*masks: np.ndarray) -> Ints:
    return np.array([np.count_nonzero(mask) for mask in masks], np.int64)
