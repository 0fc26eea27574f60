"""What the first rows of a file hold in each column, by which a doubtful line is judged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from typicality.tables.text.delimited.lines.asides import is_spaced_comment
from typicality.tables.text.delimited.lines.grammar import NUMBER
from typicality.tables.text.values.spellings import MISSING

_MOSTLY, _SOME = 0.75, 0.1
_FEWEST_FULL_ROWS = 3
_MISSING = frozenset(MISSING)


def is_word(field: str) -> bool:
    return field.lower() not in _MISSING and not NUMBER.fullmatch(field) and any(map(str.isalnum, field))


@dataclass(frozen=True)
class UsualCells:
    numeric: frozenset[int] = frozenset()  # The positions that hold numbers,
    wordy: frozenset[int] = frozenset()  # and those that hold words.
    has_hashes: bool = False  # Whether sound rows start with #, as colours do.

    @classmethod
    def of(cls, rows: Sequence[list[str]], count: int, width: int) -> "UsualCells":
        """From some rows of a table that has `count` columns, and as a rule `width` fields in a line."""
        full = [row for row in rows if len(row) in (count, width) and not any(row[count:])]
        trusted = full if len(full) >= _FEWEST_FULL_ROWS else [row for row in rows if len(row) <= width]
        trusted = [row for row in trusted if not is_spaced_comment(row[0])]
        numeric, wordy = set(), set()
        for at in range(count):
            values = [row[at] for row in trusted if at < len(row) and row[at].lower() not in _MISSING]
            numbers = sum(1 for value in values if NUMBER.fullmatch(value))
            if values and numbers >= _MOSTLY * len(values):
                numeric.add(at)
            elif values and not numbers:
                wordy.add(at)
        usual = cls(frozenset(numeric), frozenset(wordy))
        hashed = [row for row in full if row[0].startswith("#") and is_word(row[0]) and not usual.is_prose(row)]
        return replace(usual, has_hashes=len(hashed) > _SOME * len(full))

    def suits(self, fields: list[str]) -> bool:
        """Whether a line has numbers, and has them where the rows do."""
        return any(map(NUMBER.fullmatch, fields)) and self._first_misfit(fields, 0) is None

    def is_shifted(self, fields: list[str]) -> bool:
        """Whether a cell does not suit its column, and would if it or the cells after it moved by a place or two."""
        at = self._first_misfit(fields, 0)
        if at is None:
            return False
        with_gap = any(self._first_misfit(fields[at:], at + gap) is None for gap in (1, 2))
        after_split = any(any(fields[at + n :]) and self._first_misfit(fields[at + n :], at) is None for n in (1, 2))
        return with_gap or after_split

    def is_prose(self, fields: list[str]) -> bool:
        """Whether a line has words wherever the rows have numbers. Its first field counts only if no other can."""
        places = [at for at in self.numeric if 0 < at < len(fields)]
        if places:
            return all(is_word(fields[at]) or not fields[at] for at in places) and (
                0 in self.numeric or any(fields[at] for at in places) or not any(fields[1:])
            )
        return 0 in self.numeric and any(map(str.isalpha, fields[0]))

    def _first_misfit(self, fields: list[str], start: int) -> int | None:
        for at, field in enumerate(fields, start):
            if (at in self.numeric and is_word(field)) or (at in self.wordy and NUMBER.fullmatch(field)):
                return at
        return None
