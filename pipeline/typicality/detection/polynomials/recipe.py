"""Which moment matrices a model sums, and which polynomials it makes of them.

With a degree, the model is the paper's one polynomial. Without, it is an ensemble of three families
that fail differently: single features see extreme values, triples see local structure at a cost linear
in the number of features, and the whole row sees broken relations. Stored models hold moments and are
factored again when opened, so the rules here are part of model format 1.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typicality.christoffel.basis import basis_size
from typicality.detection.method import MOST_FEATURES
from typicality.errors import InputError

MOST_TERMS = 5000
#: Factoring in decimals takes minutes at this many terms, and grows with the cube.
EXACT_TERMS = 1000
#: The most terms that the ensemble spends on the whole row, by degree. Beyond, it takes degree 1.
_WHOLE_TERMS = {3: 120, 2: 300}
#: Up to here exact sums are cheap. A larger curved view of the ensemble lowers its degree instead.
_SMALL_TERMS = 60
#: A linear view costs its width per feature, so wide rows are cut into blocks.
_BLOCK_FEATURES = 100
#: With fewer rows a term than this, a polynomial wraps round each outlier and hides it.
_ROWS_PER_TERM = 20
#: A Golomb ruler: from seven features on, no two triples share a pair.
_TRIPLE = (0, 1, 3)


class View(NamedTuple):
    """One moment matrix: some of the features, up to a degree."""

    columns: tuple[int, ...]
    degree: int

    @property
    def size(self) -> int:
        return basis_size(len(self.columns), self.degree)

    def contains(self, other: "View") -> bool:
        return other.degree <= self.degree and set(other.columns) <= set(self.columns)


class Family(Enum):
    SINGLE = 1
    TRIPLE = 2
    WHOLE = 3


class Choice(NamedTuple):
    """One polynomial of a model. It takes the first of its views that can be factored accurately."""

    family: Family
    views: list[View]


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
        if self.features > MOST_FEATURES:
            raise InputError(
                f"{self.features:,} features are over the limit of {MOST_FEATURES:,}. Name fewer with --features."
            )

    @cached_property
    def _whole(self) -> list[View]:
        count = self.features
        degree = self.degree or next((d for d, most in _WHOLE_TERMS.items() if basis_size(count, d) <= most), 1)
        blocks = np.array_split(range(count), 1 if self.degree else -(-count // _BLOCK_FEATURES))
        return [View(tuple(block.tolist()), degree) for block in blocks]

    @cached_property
    def _triples(self) -> list[View]:
        count = self.features
        if count <= len(_TRIPLE):
            return [View(tuple(range(count)), 2)]
        return [View(tuple(sorted((j + step) % count for step in _TRIPLE)), 2) for j in range(count)]

    @cached_property
    def views(self) -> tuple[View, ...]:
        """What is summed. It depends on the number of features alone, so that summaries always merge."""
        whole = self._whole[0]
        if self.degree or (whole.degree > 1 and whole.size <= _SMALL_TERMS):
            return (whole,)
        linear = [view._replace(degree=1) for view in self._whole]
        return (*self._triples, *linear, *([whole] if whole.degree > 1 else []))

    def source_of(self, view: View) -> int:
        """The first summed view of which this one is a sub-block."""
        holders = self._holders[view.columns[0]]
        return next(k for k in holders if self.views[k].contains(view))

    @cached_property
    def _holders(self) -> list[list[int]]:
        holders: list[list[int]] = [[] for _ in range(self.features)]
        for k, view in enumerate(self.views):
            for column in view.columns:
                holders[column].append(k)
        return holders

    def may_be_exact(self, source: int) -> bool:
        view = self.views[source]
        return view.size <= (EXACT_TERMS if self.degree or view.degree == 1 else _SMALL_TERMS)

    @property
    def least_rows(self) -> int:
        return self._whole[0].size + 1 if self.degree else 3

    def choose(self, rows: float, whole_degree: int | None = None) -> list[Choice]:
        """The polynomials that so many rows support. `whole_degree` caps the whole row's degree."""
        whole = [view._replace(degree=min(view.degree, whole_degree or view.degree)) for view in self._whole]
        wanted = [(Family.WHOLE, view) for view in whole]
        if not self.degree:
            wanted += [(Family.SINGLE, View((j,), 2)) for j in range(self.features)]
            wanted += [(Family.TRIPLE, view) for view in self._triples]
        choices = []
        for family, highest in wanted:
            lowered = [highest._replace(degree=degree) for degree in range(highest.degree, 0, -1)]
            views = [view for view in lowered if self._supported(view, rows)]
            if views:
                lowers = not self.degree and not self.may_be_exact(self.source_of(views[0]))
                choices.append(Choice(family, views if lowers else views[:1]))
        return choices

    def _supported(self, view: View, rows: float) -> bool:
        # With no more rows than terms, every row scores the same.
        return view.size < rows if self.degree or view.degree == 1 else view.size * _ROWS_PER_TERM <= rows
