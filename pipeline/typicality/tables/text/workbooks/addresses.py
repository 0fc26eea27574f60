"""Where the cells of a table lie on its sheet, as a spreadsheet's user counts."""

import re
from bisect import bisect_right
from dataclasses import dataclass
from string import ascii_uppercase

import numpy as np

#: Any other name of a sheet is quoted in a reference, and so is one that reads as a cell.
_PLAIN_NAME = re.compile(r"(?![A-Za-z]{1,3}\d+$)[^\W\d]\w*")


@dataclass(frozen=True)
class Addresses:
    sheet: str
    columns: dict[str, int]  # By name, from 1.
    # Empty rows are skipped, so the table's rows lie in runs. Each has a first row in the table, and one on the sheet.
    run_starts: tuple[int, ...]
    run_rows: tuple[int, ...]

    @classmethod
    def of(cls, sheet: str, columns: dict[str, int], sheet_rows: np.ndarray) -> "Addresses":
        starts = np.flatnonzero(np.diff(sheet_rows, prepend=-1) != 1)
        return cls(sheet, columns, tuple(starts.tolist()), tuple(sheet_rows[starts].tolist()))

    def cell(self, row: int, column: str | None) -> str:
        """Such as `Sales!C17`, for a row of the table from 0. With no column, it is the whole row: `Sales!17:17`."""
        run = bisect_right(self.run_starts, row) - 1
        number = self.run_rows[run] + row - self.run_starts[run]
        sheet = self.sheet if _PLAIN_NAME.fullmatch(self.sheet) else "'" + self.sheet.replace("'", "''") + "'"
        return f"{sheet}!{number}:{number}" if column is None else f"{sheet}!{letters_of(self.columns[column])}{number}"


def letters_of(column: int) -> str:
    """A for 1, and AA for 27."""
    before, last = divmod(column - 1, len(ascii_uppercase))
    return (letters_of(before) if before else "") + ascii_uppercase[last]
