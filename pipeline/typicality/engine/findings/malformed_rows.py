"""What an output and a result say of a row that could not be split into cells."""

from collections.abc import Iterable

from typicality.detection.finding import Finding, Kind
from typicality.detection.scorer import Note
from typicality.tables.text.malformed import Malformed

MALFORMED_TEXT = "malformed_text"
#: Such a row is certainly wrong, so it outranks one that only looks wrong.
MALFORMED_SCORE = 1e9


def free_text_column(taken: Iterable[str]) -> str:
    """The name of the column for their text. An input may have the usual one, if it was itself an output."""
    name, folded = MALFORMED_TEXT, set(map(str.casefold, taken))
    while name in folded:
        name += "_"
    return name


def text_column_among(added: Iterable[str]) -> str | None:
    """That column, if it is one of those that an output adds to its input's."""
    return next((name for name in added if name.startswith(MALFORMED_TEXT)), None)


def note_of(row: Malformed, reason: int) -> Note:
    return Note(reason, None, row.sentence(), Finding(Kind.MALFORMED, detail=row.cause), reason, {reason: None})
