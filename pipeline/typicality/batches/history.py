"""What a model remembers of its latest batches, and of those that it holds back. It is bounded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from typicality.batches.band import Series
from typicality.batches.gauges import GAUGES, Figure
from typicality.batches.outline import Kind, Outline
from typicality.records import ProblemRecord

#: Figures are kept for over three months of days, or for fewer batches if the table is wide.
_MOST_BATCHES, _MOST_COLUMN_BATCHES = 100, 6000
#: So many of the latest keep their outlines, which a new batch's values are compared with.
RECENT = 14
#: An overlap is nearly always with one of the latest batches. The others keep enough digests to be known again.
_WITH_ALL_DIGESTS, _FEW_DIGESTS = 3, 32


@dataclass(eq=False)
class Batch:
    name: str
    day: int | None  # the ordinal of the date in its name
    shards: list[str]
    rows: int
    is_folder: bool = False
    is_addition: bool = False  # to a partition that came earlier, so its size and its times say nothing
    is_replacement: bool = False  # of one that was taken back
    period: str = ""  # whose summary holds its rows
    outline: Outline | None = None
    figures: dict[Figure, float] = field(default_factory=dict)
    digests: list[int] = field(default_factory=list)  # as in its outline, which they outlast
    scored: int | None = None
    unusual: list[Figure] = field(default_factory=list)  # those behind its problems
    problems: list[ProblemRecord] = field(default_factory=list)  # which were accepted, unless it is held
    contents: list[str] = field(default_factory=list)  # the digests of its files, while it is held


@dataclass
class History:
    kinds: dict[str, Kind] = field(default_factory=dict)  # of every column that a batch has had, held or not
    names: list[str] = field(default_factory=list)  # of those that an absorbed batch has had
    date_orders: dict[str, str] = field(default_factory=dict)
    batches: list[Batch] = field(default_factory=list)  # oldest first
    held: list[Batch] = field(default_factory=list)

    @property
    def length(self) -> int:
        return min(max(_MOST_COLUMN_BATCHES // max(len(self.kinds), 1), RECENT), _MOST_BATCHES)

    def add(self, batch: Batch) -> None:
        """A batch that was held back for some days takes its place by date."""
        self.batches.append(batch)
        self.names = list(dict.fromkeys([*self.names, *(batch.outline.names if batch.outline and batch.rows else ())]))
        if all(each.day is not None for each in self.batches):
            self.batches.sort(key=lambda each: each.day or 0)
        del self.batches[: -self.length]
        for old in [each for each in self.batches if each.outline][:-RECENT]:
            old.outline = None
        for old in self.batches[:-_WITH_ALL_DIGESTS]:
            old.digests = old.digests[:_FEW_DIGESTS]
            if old.outline:
                old.outline.digests = old.digests

    def forget_strangers(self) -> None:
        """A held batch does not settle what its new columns are."""
        known = set(self.names)
        self.kinds = {name: kind for name, kind in self.kinds.items() if name in known or kind is Kind.EXCLUDED}
        watched = {name for outline in self.recent() for name, column in outline.columns.items() if column.present}
        blank = {name for outline in self.recent() for name in outline.columns} - watched
        self.kinds |= {name: Kind.UNSEEN for name in blank if name in self.kinds}

    def recent(self) -> list[Outline]:
        return [each.outline for each in self.batches if each.outline and each.rows]

    def days(self, batch: Batch | None = None) -> list[int]:
        """Of each batch, and then of a new one. Batches without dates are taken to come daily."""
        days = [each.day for each in self.batches]
        known = [day for day in days if day is not None]
        if 2 * len(known) <= len(days):
            return list(range(len(days) + 1))
        filled = [known[0]]
        for day in [*days, batch.day if batch else None]:
            filled.append(filled[-1] + 1 if day is None else day)
        return filled[1:]

    def values(self, figure: Figure) -> list[float]:
        return [value for each in self.batches if (value := each.figures.get(figure)) is not None]

    def series(self, figure: Figure) -> Series:
        known = [(each, day) for each, day in zip(self.batches, self.days(), strict=False) if figure in each.figures]
        return Series(
            GAUGES[figure.gauge].scale.of(self.values(figure)),
            np.array([day for _, day in known], int),
            np.array([figure in each.unusual for each, _ in known], bool),
        )

    @classmethod
    def merge(cls, parts: Sequence["History"]) -> Self:
        merged = cls()
        for part in parts:
            merged.kinds |= {k: kind for k, kind in part.kinds.items() if merged.kinds.get(k) in (None, Kind.UNSEEN)}
            merged.date_orders |= part.date_orders
            merged.names += part.names
        for batch in sorted((batch for part in parts for batch in part.batches), key=lambda batch: batch.day or 0):
            merged.add(batch)
        merged.held = list({batch.name: batch for part in parts for batch in part.held}.values())
        return merged

    def to_json(self) -> dict[str, Any]:
        """Each figure is named once, and a batch refers to it by its place."""
        places: dict[Figure, int] = {}

        def stored(batch: Batch) -> dict[str, Any]:
            return vars(batch) | {
                "outline": batch.outline and batch.outline.to_json(),
                "figures": [
                    [places.setdefault(figure, len(places)) for figure in batch.figures],
                    [float(f"{value:.9g}") if value % 1 else int(value) for value in batch.figures.values()],
                ],
            }

        batches = {"batches": list(map(stored, self.batches)), "held": list(map(stored, self.held))}
        return {
            "kinds": self.kinds,
            "names": self.names,
            "date_orders": self.date_orders,
            **batches,
            "figures": list(places),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        figures = [Figure(*each) for each in data["figures"]]

        def batch(entry: Mapping[str, Any]) -> Batch:
            places, values = entry["figures"]
            typed = {
                "outline": entry["outline"] and Outline.from_json(entry["outline"]),
                "figures": dict(zip(map(figures.__getitem__, places), values, strict=True)),
                "unusual": [Figure(*each) for each in entry["unusual"]],
            }
            return Batch(**{**entry, **typed})

        kinds = {name: Kind(kind) for name, kind in data["kinds"].items()}
        return cls(
            kinds, data["names"], data["date_orders"], list(map(batch, data["batches"])), list(map(batch, data["held"]))
        )
