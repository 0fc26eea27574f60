"""Which period a shard belongs to, and which periods a window still holds."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime

from typicality.errors import InputError
from typicality.model.definition import Definition
from typicality.tables.found import Found, natural_order
from typicality.tables.names import match_name

_DATE = re.compile(r"(?<![0-9A-Za-z])((?:19|20)\d\d)(?:[-/_](\d\d?)[-/_](\d\d?)|(\d\d)(\d\d))(?![0-9A-SU-Za-z])")
_FARTHEST_DAYS_AHEAD = 366


def partition_of(file: Found, definition: Definition) -> dict[str, str | None]:
    """The Hive keys that count."""
    partition = dict(file.partition)
    if definition.window_by:
        keys = [match_name(key, list(partition)) for key in definition.window_by]
        if None in keys:
            raise InputError(f"{file.place} lacks a partition key of --window-by {','.join(definition.window_by)}.")
        partition = {key: partition[key] for key in keys if key}
    return partition


def period_of(file: Found, definition: Definition) -> str:
    if not definition.window:
        return ""
    partition = partition_of(file, definition)
    if definition.window.endswith("d"):
        day = _day(file, partition, from_keys_only=bool(definition.window_by))
        if (day - date.today()).days > _FARTHEST_DAYS_AHEAD:
            raise InputError(f"{file.place} is dated {day}, and would push every real day out of the window. Move it.")
        return day.isoformat()
    if file.logged and not (partition or file.folder):
        raise InputError(
            f"{file.place} belongs to a table without partitions, whose files have no order for --window to count "
            "in. Give the window in days, such as 30d."
        )
    # Without Hive keys, a partition is a folder below the input, or else a single file.
    label = "/".join(f"{key}={value or ''}" for key, value in partition.items())
    return label or file.folder or f"{file.place.parent.name}/{file.place.name}"


def date_in(*texts: str) -> date | None:
    for text in texts:
        for match in _DATE.finditer(text):
            try:
                return date(*(int(number) for number in match.groups() if number))
            except ValueError:
                continue
    return None


def _day(file: Found, partition: dict[str, str | None], *, from_keys_only: bool) -> date:
    values = "/".join(value or "" for value in partition.values())
    # The input may itself be a day's folder, so the end of the whole path counts too, but last.
    paths = f"{file.folder}/{file.place.name}", "/".join(file.place.path.split("/")[-4:])
    if day := date_in(values) if from_keys_only else date_in(values, *paths):
        return day
    if from_keys_only:
        raise InputError(f'--window-by gives "{values}" for {file.place}, which is not a date such as 2026-01-31.')
    if file.modified is None:
        raise InputError(f"{file.place} has no date in its path, and its storage gives none. Put one in its name.")
    return datetime.fromtimestamp(file.modified, UTC).date()


def inside(periods: Iterable[str], definition: Definition) -> list[str]:
    """The periods that the window holds, oldest first. Days count back from the newest, not from today."""
    ordered, window = sorted(set(periods), key=natural_order), definition.window
    if not window:
        return ordered
    if not window.endswith("d"):
        return ordered[-int(window) :]
    return [
        day for day in ordered if (date.fromisoformat(ordered[-1]) - date.fromisoformat(day)).days < int(window[:-1])
    ]


def sample_share(definition: Definition) -> float:
    """How much of the sample's bound each period keeps: enough that uneven periods still fill it together."""
    return min(1.0, 4 / int(definition.window.rstrip("d"))) if definition.window else 1.0
