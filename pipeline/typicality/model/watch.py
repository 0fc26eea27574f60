"""What a model knows of its batches: which shards form one, their history, and what their owner has accepted."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from typicality.batches.history import Batch, History
from typicality.errors import InputError
from typicality.model.definition import Definition
from typicality.model.window import date_in, partition_of
from typicality.tables.found import Found, natural_order

#: A model that has held batches back or kept them apart must not be updated by a release that would not.
CHECKED_FORMAT = 3


@dataclass(eq=False)
class Watch:
    is_checked: bool = False  # by some update
    renamed: dict[str, str] = field(default_factory=dict)  # the model's name for each column that has a new one
    dropped: list[str] = field(default_factory=list)
    stored: str = ""  # the history as JSON, which scoring has no need to decode

    @cached_property
    def history(self) -> History:
        try:
            return History.from_json(json.loads(self.stored)) if self.stored else History()
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"the model's history of batches is damaged ({error}). Restore it, or fit again."
            ) from None

    def _encoded(self) -> str:
        if "history" not in vars(self):
            return self.stored
        if not (self.history.batches or self.history.held):
            return ""
        return json.dumps(self.history.to_json(), separators=(",", ":"))

    def header(self) -> dict[str, Any]:
        """The entries of a model's header. Releases up to 0.2.0 pass over `batches`."""
        checked: dict[str, Any] = (
            {"checked": {"renamed": dict(self.renamed), "dropped": list(self.dropped)}} if self.is_checked else {}
        )
        return checked | ({"batches": batches} if (batches := self._encoded()) else {})

    @classmethod
    def merge(cls, parts: list["Watch"]) -> "Watch":
        merged = cls(any(part.is_checked for part in parts))
        for part in parts:
            merged.renamed |= part.renamed
            merged.dropped += part.dropped
        merged.history = History.merge([part.history for part in parts])
        return merged


def batches_of(files: Iterable[Found], definition: Definition, history: History) -> list[Batch]:
    """Oldest first, and with no rows counted yet."""
    by_folders = bool(history.batches) and history.batches[-1].is_folder
    named: dict[tuple[str, bool], list[Found]] = defaultdict(list)
    held = {name: batch.name for batch in history.held for name in batch.shards}
    for file in files:
        if file.logged and not partition_of(file, definition) and file.identity in held:
            named[held[file.identity], True].append(file)  # The table has moved on to a later version.
        else:
            named[_name_of(file, definition, by_folders)].append(file)
    batches, earlier = [], {each.name: each for each in history.batches}
    for (name, is_folder), some in named.items():
        shards = sorted((file.identity for file in some), key=natural_order)
        day = date_in("/".join(value or "" for _, value in some[0].partition), name)
        batch = Batch(name, day.toordinal() if day else None, shards, 0, is_folder)
        if name in earlier and is_folder:
            batch.name, batch.is_addition = f"{name}/{some[0].place.name}", True
        batches.append(batch)
    return sorted(batches, key=lambda batch: (batch.day or 0, natural_order(batch.name)))


def _name_of(file: Found, definition: Definition, by_folders: bool) -> tuple[str, bool]:
    """A batch's name, and whether it may have several files."""
    partition = partition_of(file, definition)
    folder = "/".join(f"{key}={value or ''}" for key, value in partition.items()) or file.folder
    if file.logged:
        return folder or f"version {file.logged.version}", True
    is_dated = date_in("/".join(value or "" for value in partition.values()), folder)
    if folder and not is_dated and date_in(file.place.name) and not definition.window_by:
        return f"{folder}/{file.place.name}", False  # such as 2026/03/2026-03-14.csv
    if folder or (by_folders and not file.named):  # The input may itself be a day's folder.
        return folder or file.place.parent.name, True
    return file.place.name, False
