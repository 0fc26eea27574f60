"""The few numbers that are kept of a batch. All but its size and its digests come from a sample of its rows."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints

#: The quantiles that are kept are the least value, every twentieth, and the greatest.
_STEPS = 20
_COMMONEST, _SHAPES, _SHAPED_LABELS, _LABEL_LETTERS = 48, 24, 128, 60
_ISO = re.compile(r"\d{4}-\d\d-\d\d($|[T ]\d\d:)")
_RUNS = re.compile(r"(.)\1+")
_LETTERS = str.maketrans(
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz012345678", "A" * 26 + "a" * 26 + "9" * 9
) | dict.fromkeys(range(128, 0x250), "a")
DAY, HOUR = 86_400, 3_600


class Kind(StrEnum):
    """What a column is watched as. That is settled when it first has a value."""

    NUMBER = "number"
    LABEL = "label"
    TIME = "time"
    OTHER = "other"  # Only its missing values are counted.
    UNSEEN = "unseen"  # It has had no value yet.
    EXCLUDED = "excluded"


@dataclass
class ColumnOutline:
    stored: str  # what its files hold, in words, such as "numbers" or "text"
    rows: int
    missing: int = 0
    unreadable: int = 0  # cells that are neither missing nor the numbers or times that the column holds
    unreadable_example: str = ""
    distinct: int = 0
    values: list[Any] = field(default_factory=list)  # the commonest, in that order
    counts: list[int] = field(default_factory=list)
    quantiles: list[float] = field(default_factory=list)
    zeros: int = 0
    negatives: int = 0
    size: float | None = None  # the typical magnitude of the numbers other than zero, or the mean length of a label
    shapes: dict[str, tuple[int, str]] = field(default_factory=dict)  # each with its rows and an example
    padded: int = 0  # labels that are digits with a leading zero
    hours: list[int] = field(default_factory=list)  # the rows in each hour of the day

    @property
    def present(self) -> int:
        return self.rows - self.missing - self.unreadable

    @property
    def median(self) -> float:
        return self.quantiles[_STEPS // 2]

    @property
    def middle(self) -> tuple[float, float]:
        """The range of the middle 80% of the values."""
        return self.quantiles[2], self.quantiles[-3]

    @property
    def level(self) -> float:
        """The mean of the middle values, which moves smoothly even where there are few different ones."""
        return sum(each / (_STEPS - 3) for each in self.quantiles[2:-2])

    @property
    def spread(self) -> float:
        """As a standard deviation would be, if the values were normal."""
        low, high = self.middle
        return high / 2.56 - low / 2.56

    def count_of(self, value: Any) -> int:
        return self.counts[self.values.index(value)] if value in self.values else 0

    def add_numbers(self, values: Floats) -> None:
        """`values` are finite."""
        if not len(values):
            return
        ordered = self._add_quantiles(values)
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        counts = np.append(starts[1:], len(ordered)) - starts
        kept = self._commonest(counts)
        self.values, self.counts = (
            [float(f"{value:.7g}") for value in ordered[starts[kept]].tolist()],
            counts[kept].tolist(),
        )
        self.negatives = int(ordered.searchsorted(0))
        self.zeros = int(ordered.searchsorted(0, "right")) - self.negatives
        if len(sizes := np.sort(np.abs(ordered[ordered != 0]))):
            tenth = len(sizes) // 10
            self.size = math.exp(np.log(sizes[tenth : len(sizes) - tenth]).mean())

    def add_times(self, seconds: Floats) -> None:
        if len(seconds):
            self.distinct = int(np.count_nonzero(np.diff(self._add_quantiles(seconds)))) + 1
            self.hours = np.bincount((seconds // HOUR % 24).astype(int), minlength=24).tolist()

    def add_labels(self, labels: Sequence[str], counts: Ints) -> None:
        """`labels` are distinct."""
        if not len(labels):
            return
        kept = self._commonest(counts)
        self.values, self.counts = [labels[k][:_LABEL_LETTERS] for k in kept], counts[kept].tolist()
        self.size = float(np.fromiter(map(len, labels), int, len(labels)) @ counts / counts.sum())
        self.add_shapes(labels, counts)

    def add_shapes(self, texts: Sequence[str], counts: Ints, *, of_times: bool = False) -> None:
        """Of the commonest texts, and of evenly spaced others, each of which stands for its neighbours."""
        order = np.argsort(-counts, kind="stable")
        head, tail = order[: _SHAPED_LABELS // 2], order[_SHAPED_LABELS // 2 :]
        some = tail[:: len(tail) // (_SHAPED_LABELS // 2) + 1]
        weights = [*counts[head].tolist(), *(counts[some] * counts[tail].sum() / max(counts[some].sum(), 1)).tolist()]
        rows, examples, padded = Counter[str](), dict[str, str](), 0.0
        for k, weight in zip([*head.tolist(), *some.tolist()], weights, strict=True):
            text = texts[k][:_LABEL_LETTERS]
            rows[shape := _shape_of_time(text) if of_times else shape_of(text)] += weight
            examples.setdefault(shape, text)
            if len(text) > 1 and text[0] == "0" and text.isdigit():
                padded += weight
        self.shapes = {shape: (round(count), examples[shape]) for shape, count in rows.most_common(_SHAPES)}
        self.padded = round(padded)

    def _add_quantiles(self, values: Floats) -> Floats:
        ordered = np.sort(values)
        self.quantiles = ordered[(np.arange(_STEPS + 1) * (len(ordered) - 1) + _STEPS // 2) // _STEPS].tolist()
        return ordered

    def _commonest(self, counts: Ints) -> list[int]:
        """Where there are many values, one that a single row has says nothing, and may be somebody's name."""
        self.distinct = len(counts)
        kept = np.argsort(-counts, kind="stable")[:_COMMONEST]
        return (kept if len(counts) <= _COMMONEST else kept[counts[kept] > 1]).tolist()


def shape_of(text: str) -> str:
    """ "Ab-12" and "Xyz-3" are both "Aa-9"."""
    return _RUNS.sub(r"\1", text.translate(_LETTERS))[:16]


def _shape_of_time(text: str) -> str:
    """Names of months, and fractions of a second, come and go."""
    return "ISO" if _ISO.match(text) else shape_of(re.sub(r"[A-Za-z]+", "a", re.sub(r"(:\d\d)\.\d+", r"\1", text)))


@dataclass
class Ties:
    """How the first few numeric columns stand to each other, in whole percentages."""

    names: list[str] = field(default_factory=list)
    above: list[list[int]] = field(default_factory=list)  # how often one is above another, rounded up
    correlation: list[list[int]] = field(default_factory=list)  # of their ranks

    @classmethod
    def of(cls, columns: Mapping[str, Floats]) -> Self:
        if len(columns) < 2:
            return cls()
        x = np.array(list(columns.values()))
        above = np.array([np.count_nonzero(values > x, axis=1) for values in x]) / x.shape[1]
        ranks = np.array(list(map(_standard_ranks, x)))
        return cls(
            list(columns),
            np.ceil(100 * above).astype(int).tolist(),
            np.rint(100 * ranks @ ranks.T).astype(int).tolist(),
        )


def _standard_ranks(values: Floats) -> Floats:
    """Of length 1 and mean 0, with 0 for a missing value."""
    known = ~np.isnan(values)
    ordered = np.sort(values[known])
    ranks = (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - len(ordered)) * known
    return ranks / max(math.sqrt(ranks @ ranks), 1)


@dataclass
class Outline:
    rows: int
    names: list[str]  # of all its columns
    columns: dict[str, ColumnOutline] = field(default_factory=dict)  # those that were read
    ties: Ties = field(default_factory=Ties)
    hashed: int = 0  # how many rows were compared whole
    repeated: int = 0  # how many of those repeat another
    copies: int = 1  # how many times each of them comes, or a multiple of that
    digests: list[int] = field(default_factory=list)  # the lowest few of its rows', by which it is known again
    scored: int | None = None  # None if no model was there to score it
    flagged: int = 0

    def to_json(self) -> dict[str, Any]:
        columns = {
            name: {k: v for k, v in vars(each).items() if v or k == "rows"} for name, each in self.columns.items()
        }
        return vars(self) | {"columns": columns, "ties": vars(self.ties)}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        columns = {name: ColumnOutline(**each) for name, each in data["columns"].items()}
        return cls(**{**data, "columns": columns, "ties": Ties(**data["ties"])})
