"""Which moment matrices a model sums, and how their scores are combined."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from typicality.errors import InputError
from typicality.maths.basis import basis_size
from typicality.maths.summary import View

MOST_TERMS = 5000


class Choice(NamedTuple):
    """A summed view, the degree at which it is used, and its weight in the score."""

    source: int
    degree: int
    weight: float


@dataclass(frozen=True)
class Recipe:
    features: int
    degree: int | None
    robust: bool = False

    def __post_init__(self) -> None:
        if self.degree and (size := basis_size(self.features, self.degree)) > MOST_TERMS:
            raise InputError(
                f"degree {self.degree} on {self.features} features needs {size:,} terms, and the limit is "
                f"{MOST_TERMS:,}. Lower --degree, name fewer --features, or leave --degree out."
            )

    @cached_property
    def views(self) -> tuple[View, ...]:
        return (View(tuple(range(self.features)), self.degree or 2),)

    @property
    def least_rows(self) -> int:
        return self.views[0].size + 1 if self.degree else self.features + 2

    def choose(self, rows: float) -> list[Choice]:
        degrees = [d for d in range(1, self.views[0].degree + 1) if basis_size(self.features, d) < rows]
        return [Choice(0, degrees[-1], 1.0)] if degrees else []
