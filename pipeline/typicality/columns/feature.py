"""A column as its type and its spelling show it, before any of its values have been judged."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Notation(NamedTuple):
    """How a column of text writes its quantities, such as "12,5 kg" or "31:05:10"."""

    unit: str = ""
    decimal: str = "."
    #: Every duration is like 3:45, so nothing shows whether that is minutes or hours.
    two_fields: bool = False


@dataclass(frozen=True)
class Feature:
    """A column, for a method that reads raw tables."""

    name: str
    kind: str  # number, boolean, text, timestamp, date, clock or duration
    role: str | None = None  # if the user gave one
    named: bool = False  # the user asked for it, so it is used whatever it looks like
    floating: bool = field(default=False, compare=False)  # its type is not an integer one, whatever its values
    zoned: bool = field(default=False, compare=False)  # its times have a zone, and are held in UTC
    notation: Notation | None = None

    @property
    def is_time(self) -> bool:
        return self.kind in ("timestamp", "date", "clock")
