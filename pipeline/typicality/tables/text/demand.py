"""Typing a column takes time however few its rows are, so a very wide file is judged by its header first."""

from collections.abc import Sequence
from dataclasses import dataclass

from typicality.errors import InputError

#: Beside the named columns, so many are typed. They show the file's notation, and the start of a suspect row.
_FIRST_COLUMNS = 1000


class TooWideError(InputError):
    """A table has more columns than a model can use, and none were named."""


def too_wide(table: object, features: int, most: int) -> TooWideError:
    return TooWideError(
        f"{table} has {features:,} columns that would be features, and the limit is {most:,}. "
        "Name fewer with --features."
    )


@dataclass(frozen=True)
class Demand:
    """Which columns a job wants. Names are case-folded."""

    most: int  # Features. A file with no more columns than this is always typed in full.
    named: frozenset[str]  # By any option.
    takes_numbers: bool = False  # Whether every other column of numbers is a feature,
    takes_text: bool = False  # and every other column whatever it holds.
    writes_others: bool = True

    def positions(self, file: str, names: Sequence[str], numeric: frozenset[int]) -> list[int]:
        """The columns to type. Those at `numeric` have numbers in their first rows."""
        everything = list(range(len(names)))
        if len(names) <= self.most:
            return everything
        folded = [name.casefold() for name in names]
        if self.takes_numbers:
            features = sum(folded[at] not in self.named for at in (everything if self.takes_text else numeric))
            if features > self.most:
                raise too_wide(file, features, self.most)
        if self.takes_numbers or self.writes_others or not self.named.issubset(folded):
            return everything
        return [at for at in everything if at < _FIRST_COLUMNS or folded[at] in self.named]
