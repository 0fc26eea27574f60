"""A finding: one way in which rows are unusual, such as "price is negative". It is data until `headline` words it."""

import re
from enum import Enum
from typing import NamedTuple

#: Among a column's codes for "missing", this stands for every word that is not itself listed.
ANY_WORD = "text that cannot be read"
_BOUND = re.compile(r'"([<>≤≥]=? ?-?[\d.,]+|[\d.,]+ ?\+)"')


class Kind(Enum):
    """Each kind's value is its headline."""

    # A cell that is wrong whatever the rest of its row holds.
    MISSING = "{column} is missing"
    INFINITE = "{column} is infinite"
    NEGATIVE = "{column} is negative"
    NOT_A_NUMBER = "{column} is not a number"
    NOT_IN_UNIT = "{column} is not a number of {detail}"
    NOT_A_DURATION = "{column} is not a duration"
    NOT_A_BOOLEAN = "{column} is neither true nor false"
    NOT_A_TIME = "{column} is not a time"
    OUT_OF_RANGE = "{column} is out of range"
    BEFORE = "{column} is before {detail}"
    AFTER = "{column} is after {detail}"
    # A number that does not suit its row.
    ZERO = "{column} is zero"
    TOO_HIGH = "{column} is too high"
    TOO_LOW = "{column} is too low"
    HIGH_FOR_ROW = "{column} is high for the rest of its row"
    LOW_FOR_ROW = "{column} is low for the rest of its row"
    # A time that does not suit another.
    LONG_AFTER = "{column} is too long after {detail}"
    SOON_AFTER = "{column} is too soon after {detail}"
    LONG_BEFORE = "{column} is too long before {detail}"
    SOON_BEFORE = "{column} is too soon before {detail}"
    # A category.
    MISSPELT = "{column} is misspelt"
    RARE_LEVEL = "{column} has a rare or new value"
    UNFIT_LEVEL = "{column} does not fit the rest of its row"
    # No cell is blamed.
    UNUSUAL = "the row is unusual as a whole"
    UNUSUAL_HIGH = "the row is unusual as a whole, with a high {column}"
    UNUSUAL_LOW = "the row is unusual as a whole, with a low {column}"
    # The row could not be split into cells.
    MALFORMED = "the line {detail}"
    # Many cells of a column, which are counted and not flagged.
    MISSING_CODE = "{column} is {detail}, which looks like a code for a missing value"
    BOUND = "{column} is {detail}, which is a bound and not a number, so it is taken for a missing value"
    MANY_WORDS = "{column} is text that cannot be read, which is taken for a missing value"


class Finding(NamedTuple):
    """Equal for all the rows that are unusual in the same way."""

    kind: Kind
    column: str = ""
    detail: str = ""  # the other time of a gap, a unit or a code

    @property
    def headline(self) -> str:
        return self.kind.value.format(column=self.column, detail=self.detail)


def code_finding(column: str, code: str) -> Finding:
    """For the cells of a column that hold a code for "missing". A word comes in quotes."""
    if code == ANY_WORD:
        return Finding(Kind.MANY_WORDS, column)
    return Finding(Kind.BOUND if _BOUND.fullmatch(code) else Kind.MISSING_CODE, column, code)


def shared_code_headline(columns: int, code: str) -> str:
    """For a code that several columns hold."""
    is_plain_code = code_finding("", code).kind == Kind.MISSING_CODE
    meaning = "looks like a code for" if is_plain_code else "is taken for"
    return f"{columns} columns hold {code}, which {meaning} a missing value"
