"""The faults that the table's owner has said are none."""

from collections.abc import Iterable, Sequence

from typicality.errors import did_you_mean
from typicality.settings import Dismissal


def is_dismissed(dismissals: Sequence[Dismissal], column: str | None, kind: str, value: str | None) -> bool:
    """An entry matches a fault if each key that it has does."""
    return any(
        kind in entry.get("kind", [kind])
        and ("column" not in entry or (column or "").casefold() in map(str.casefold, entry["column"]))
        and ("value" not in entry or any(_is_same(value, each) for each in entry["value"]))
        for entry in dismissals
    )


def _is_same(value: str | None, dismissed: str) -> bool:
    """A job file's 62.0 is a table's 62, but its 7 is not 007."""
    if value is None or value == dismissed:
        return value is not None
    whole, _, fraction = value.partition(".")
    return dismissed in (whole, f"{whole}.0") and not fraction.strip("0") and whole.lstrip("-").isdigit()


def dismissal_warnings(dismissals: Sequence[Dismissal], columns: Iterable[str]) -> list[str]:
    names = list(columns)
    known = set(map(str.casefold, names))
    return [
        f'dismiss names the column "{name}", which is not among those checked.{did_you_mean(name, names)}'
        for entry in dismissals
        for name in entry.get("column", [])
        if name.casefold() not in known
    ]
