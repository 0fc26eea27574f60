"""What differs between databases, and the pieces of SQL that they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal, NamedTuple

from typicality.christoffel.arrays import Floats
from typicality.christoffel.basis import Basis
from typicality.sql.doubles import LARGEST_VALUE, NEGLIGIBLE

#: The query's own names start with this, to keep them apart from the table's.
PREFIX = "_ty_"
SOURCE = f"{PREFIX}source"
#: The place of a row's group in every array of numbers, counted from 1.
GROUP = f"{PREFIX}group"
#: The kinds of column in which --missing matches different values.
Kind = Literal["number", "single", "time", "boolean"]
_LONGEST_CHAIN = 50


class Columns(NamedTuple):
    """A step that adds columns, each of which may use those of earlier steps."""

    comment: str
    expressions: dict[str, str]


class Lookup(NamedTuple):
    """A step that adds the columns of the row of literals that meets a condition, or else nulls."""

    comment: str
    names: list[str]
    rows: list[list[str]]
    condition: str

    @property
    def join(self) -> str:
        rows = ",\n".join(f"    ({', '.join(row)})" for row in self.rows)
        return f"LEFT JOIN (VALUES\n{rows}\n) AS {PREFIX}groups ({', '.join(self.names)}) ON {self.condition}"


class Reading(NamedTuple):
    """How to get a double from a column, if it has one of some types. A model does not know its columns' types."""

    condition: str | None  # None for every other type
    value: str
    kind: Kind


class Dialect(ABC):
    @abstractmethod
    def name(self, name: str) -> str:
        """A quoted identifier."""

    @abstractmethod
    def text(self, text: str) -> str:
        """A text literal, with no control character in it."""

    @abstractmethod
    def literal(self, number: float) -> str:
        """A literal that gives this very double."""

    @abstractmethod
    def array(self, values: Floats) -> str:
        """An array of doubles."""

    @abstractmethod
    def readings(self, column: str) -> list[Reading]:
        """As `score` reads a feature: times become seconds, and booleans 0 or 1."""

    @abstractmethod
    def group_text(self, column: str) -> str:
        """A column of any type as the text that `codes_of` gives its values."""

    @abstractmethod
    def sum_of_squares(self, basis: Basis, variables: list[str], polynomials: Floats, cancelled: float = 0) -> str:
        """`polynomials` has the shape (groups, polynomials, monomials).

        A polynomial counts as zero where its terms cancel to the share `cancelled` of their summed size.
        """

    @abstractmethod
    def select(self, table: str, steps: list[Columns | Lookup], added: dict[str, str], products: int) -> str:
        """The whole query: the table's columns, and then those `added`. It has so many `products` for each row."""

    def warnings(self, products: int) -> list[str]:
        return []

    def number(self, by_group: Floats) -> str:
        """The entry for a row's group."""
        if (by_group == by_group[0]).all():
            return self.literal(float(by_group[0]))
        return f"({self.array(by_group)})[{GROUP}]"

    def clamped(self, value: str, low: float, high: float) -> str:
        return f"least(greatest({value}, {self.literal(low)}), {self.literal(high)})"

    def square(self, value: str) -> str:
        return f"power({self.clamped(f'abs({value})', NEGLIGIBLE, LARGEST_VALUE)}, 2)"


def total(parts: Sequence[str], plus: str = " + ") -> str:
    """A long sum is bracketed in pieces, because a database limits the depth of an expression."""
    if len(parts) <= _LONGEST_CHAIN:
        return plus.join(parts)
    pieces = [parts[start : start + _LONGEST_CHAIN] for start in range(0, len(parts), _LONGEST_CHAIN)]
    return total([f"({plus.join(piece)})" for piece in pieces], plus)


def case(branches: Sequence[tuple[str | None, str]]) -> str:
    """The value of the first branch whose condition holds. None always holds."""
    lines = [f"WHEN {condition} THEN {value}" if condition else f"ELSE {value}" for condition, value in branches]
    return "CASE" + "".join(f"\n        {line}" for line in lines) + " END"


def select_list(expressions: dict[str, str]) -> str:
    return ",\n".join(f"    {expression} AS {name}" for name, expression in expressions.items())


def quoted(text: str, mark: str) -> str:
    return mark + text.replace(mark, 2 * mark) + mark


def float_text(value: str) -> str:
    """As Python writes a double, but a whole number has no point."""
    whole = f"{value} = trunc({value}) AND abs({value}) < 9e18"
    return f"CASE WHEN {whole} THEN {value}::bigint::text ELSE replace(lower({value}::text), 'infinity', 'inf') END"


def decimal_text(text: str) -> str:
    """Without trailing zeros. Arrow writes a zero with over six places as a power of ten."""
    return (
        f"CASE WHEN {text} ~ '^0[.]0{{7,}}$' THEN '0E-' || (length({text}) - 2)::text "
        f"WHEN {text} LIKE '%.%' THEN rtrim(rtrim({text}, '0'), '.') ELSE {text} END"
    )
