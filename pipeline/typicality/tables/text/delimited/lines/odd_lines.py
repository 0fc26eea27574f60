"""Count the lines of a file that were not plain rows, and say so."""

from collections import Counter
from dataclasses import dataclass, field

from typicality.tables.text.malformed import Lines, MalformedLines, counted

#: Short rows are their writer's habit if there are so many, or if at least a few make up this share of the file.
_MANY_ROWS, _FEW_ROWS, _HABIT_SHARE = 100, 3, 0.05
#: A length that only one short row has, or at most this share of them, is that of a line that was cut.
_RARE_LENGTH = 0.001


@dataclass
class OddLines:
    malformed: MalformedLines = field(default_factory=MalformedLines)
    comments: Lines = field(default_factory=Lines)
    client_lines: Lines = field(default_factory=Lines)
    left_off: Lines = field(default_factory=Lines)  # Rows whose absent last fields were taken for missing values.
    short: Counter[int] = field(default_factory=Counter)  # The lengths of the malformed rows that might be such.
    ending_empty: int = 0  # Rows that do have an empty last field.
    undecodable: int = 0  # Malformed rows with a stray byte.

    def extend(self, later: "OddLines") -> None:
        self.malformed.extend(later.malformed)
        self.comments.extend(later.comments)
        self.client_lines.extend(later.client_lines)
        self.left_off.extend(later.left_off)
        self.short.update(later.short)
        self.ending_empty += later.ending_empty
        self.undecodable += later.undecodable

    @property
    def has_many_short(self) -> bool:
        return self.short.total() >= _MANY_ROWS

    def shortest_by_habit(self, rows: int) -> int | None:
        """If the writer of so many `rows` leaves off empty last fields, the fewest fields that it writes."""
        short = self.short.total()
        is_common = self.has_many_short or short >= max(_FEW_ROWS, _HABIT_SHARE * rows)
        if not is_common or self.ending_empty > _HABIT_SHARE * short:
            return None
        usual = [length for length, count in self.short.items() if count > max(1, _RARE_LENGTH * short)]
        return min(usual or self.short)

    def notes(self, name: str) -> list[str]:
        notes = []
        if self.malformed.lines.count:
            notes.append(self.malformed.warning(name))
        if count := self.left_off.count:
            notes.append(
                f"{name}: the last fields are left off in {counted(count, 'row')}, and were read as missing values "
                f"({self.left_off})."
            )
        if count := self.comments.count:
            notes.append(f"{name}: skipped {counted(count, 'comment')} ({self.comments}).")
        if count := self.client_lines.count:
            notes.append(
                f"{name}: skipped {counted(count, 'line')} taken for a rule or a footer, such as a SQL client prints "
                f"({self.client_lines})."
            )
        return notes
