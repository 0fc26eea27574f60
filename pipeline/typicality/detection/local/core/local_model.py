"""A fitted model: it scores and explains rows, and turns into arrays and back."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from typicality.christoffel.arrays import Floats, Mask
from typicality.christoffel.kernels.allocation import zeros
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.blame import Blame, explain
from typicality.detection.local.core.blend import Blend, Evidence
from typicality.detection.local.core.category_column import CategoryColumn
from typicality.detection.local.core.column_model import ColumnModel
from typicality.detection.local.core.density import Density
from typicality.detection.local.core.frequencies import Frequencies
from typicality.detection.local.core.neighbours import Neighbours
from typicality.detection.local.core.number_column import NumberColumn
from typicality.detection.local.core.row_judge import RowJudge
from typicality.detection.local.prediction.category_codes import CategoryEncoder
from typicality.detection.local.prediction.encoded import TableEncoder
from typicality.detection.local.prediction.exact_sums import SumOfColumns
from typicality.detection.local.prediction.folds import Membership, Roster
from typicality.detection.local.prediction.number_codes import NumberEncoder
from typicality.detection.local.prediction.parts import pack, require, unpack, within
from typicality.detection.local.prediction.predictors import Predictors
from typicality.detection.local.prediction.regions import Regions

#: A batch is small enough for its codes to stay in the cache, and long enough for threads to seldom meet at the GIL.
_FEWEST_BATCH_ROWS, _MOST_BATCH_ROWS, _SCORED_CELLS = 256, 2**15, 2**19
#: Explaining holds four trials of each row, so its batches are smaller.
_EXPLAINED_CELLS = _SCORED_CELLS // 4


class TableFacts(NamedTuple):
    #: By column.
    categorical: Mask
    context: Mask
    #: By column, the odds that a null and that an infinity are wrong. They are 0 where such a cell is allowed.
    null_odds: Floats
    infinity_odds: Floats
    #: Ascending scores that are distributed like those of fresh rows.
    held_out: Floats

    def check(self) -> None:
        by_column = self.categorical, self.context, self.null_odds, self.infinity_odds
        require(all(field.shape == (self.categorical.size,) for field in by_column), "schema")
        require(self.held_out.ndim == 1, "schema")


#: Each kind of part, and what the names of its arrays begin with in model format 2.
_STORED_AS: dict[Any, str] = {
    TableFacts: "schema",
    Roster: "roster",
    Neighbours: "neighbours",
    Blend: "blend",
    SumOfColumns: "relation",
    NumberEncoder: "number",
    CategoryEncoder: "category",
    Predictors: "predictors",
    Regions: "regions",
    Density: "density",
    Frequencies: "frequencies",
}


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Scores and explains blocks of shape (columns, rows). A row's result never depends on the rows beside it."""

    facts: TableFacts
    roster: Roster
    judge: RowJudge

    @property
    def held_out(self) -> Floats:
        """Ascending scores that are distributed like those of fresh rows."""
        return self.facts.held_out

    @property
    def regions(self) -> int:
        return sum(int(np.count_nonzero(column.regions.sizes)) for column in self.judge.columns)

    def score(self, x: Floats) -> Floats:
        """At least 1, and higher for a more unusual row. NaN for a row that has nothing to judge."""
        scores = []
        for batch in self._batches(x, _SCORED_CELLS):
            evidence = self.judge.evidence(self.judge.encode(batch, self._recognise(batch)))
            scores.append(self.score_evidence(batch, evidence))
        return np.concatenate(scores)

    def score_evidence(self, x: Floats, evidence: Evidence) -> Floats:
        """The scores of rows whose evidence is known. Their forbidden cells' odds are added to it."""
        has_something = _add_forbidden_odds(x, self.facts.null_odds, self.facts.infinity_odds, evidence.odds)
        scores = self.judge.blend.score(evidence)
        scores[~has_something] = np.nan
        return scores

    def highest_odds(self, x: Floats) -> Floats:
        """Of each row's cells. This costs far less than to explain the row."""
        batches = self._batches(x, _SCORED_CELLS)
        return np.concatenate(
            [self.judge.cell_odds(self.judge.encode(b, self._recognise(b))).max(axis=0) for b in batches]
        )

    def explain(self, x: Floats) -> Blame:
        return Blame.concatenate(
            [
                explain(self.judge, batch, self._recognise(batch), self._forbidden_odds(batch), self.facts.context)
                for batch in self._batches(x, _EXPLAINED_CELLS)
            ]
        )

    def rare_levels(self, x: Floats) -> Mask:
        """The cells whose category had too few fitted rows to be modelled."""
        rare = np.zeros(x.shape, bool)
        for j, category in self.judge.table.categories.items():
            rare[j] = category.encode(np.ascontiguousarray(x[j])) >= category.level_count - 1
        return rare

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        judge = self.judge
        parts: list[Any] = [self.facts, self.roster, judge.neighbours, judge.blend]
        parts += [*judge.table.encoders, *judge.table.sums]
        for column in judge.columns:
            parts += [column.predictors, column.regions, column.law]
        arrays: dict[str, NDArray[Any]] = {"modelled": np.array([column.index for column in judge.columns], np.int64)}
        for kind, prefix in _STORED_AS.items():
            arrays |= pack(prefix, kind, [part for part in parts if isinstance(part, kind)])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "LocalModel":
        """Raises ValueError unless every shape and index is one that the kernels can follow safely."""
        unused = {kind: deque(unpack(prefix, kind, arrays)) for kind, prefix in _STORED_AS.items()}

        def take(kind: type) -> Any:
            require(bool(unused[kind]), f"too few of {_STORED_AS[kind]}")
            return unused[kind].popleft()

        facts, modelled = take(TableFacts), np.asarray(arrays.get("modelled"))
        facts.check()
        require(modelled.dtype.kind == "i" and modelled.ndim == 1 and within(modelled, len(facts.context)), "modelled")
        encoders = [take(CategoryEncoder if categorical else NumberEncoder) for categorical in facts.categorical]
        table = TableEncoder(encoders, list(unused.pop(SumOfColumns)))
        columns: list[ColumnModel] = []
        for j in modelled.tolist():
            if facts.categorical[j]:
                columns.append(CategoryColumn(j, encoders[j], take(Predictors), take(Regions), take(Frequencies)))
            else:
                columns.append(NumberColumn(j, encoders[j], take(Predictors), take(Regions), take(Density)))
        model = cls(facts, take(Roster), RowJudge(table, columns, take(Neighbours), take(Blend)))
        require(not any(unused.values()), "parts are left over")
        model.roster.check()
        model.judge.check()
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """A few large arrays travel faster than many small ones, and come back writable."""
        return type(self).from_arrays, (self.to_arrays(),)

    def _batches(self, x: Floats, cells: int) -> Iterator[Floats]:
        if x.ndim != 2 or len(x) != len(self.facts.context):
            raise ValueError(f"expected a block of {len(self.facts.context)} columns, but its shape is {x.shape}")
        rows = batch_rows(len(x), cells)
        for start in range(0, max(x.shape[1], 1), rows):
            yield np.require(x[:, start : start + rows], np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])

    def _recognise(self, x: Floats) -> Membership:
        return self.roster.recognise(x, self._buckets)

    @cached_property
    def _buckets(self) -> NDArray[np.int32]:
        return self.roster.buckets()

    def _forbidden_odds(self, x: Floats) -> Floats:
        """The odds of the cells that are wrong whatever the rest of their row holds, and 0 for the others."""
        unless_null = np.where(np.isinf(x), self.facts.infinity_odds[:, None], 0)
        return np.where(np.isnan(x), self.facts.null_odds[:, None], unless_null)


def batch_rows(columns: int, cells: int = _SCORED_CELLS) -> int:
    return min(_MOST_BATCH_ROWS, max(cells // columns, _FEWEST_BATCH_ROWS))


@kernel
def _add_forbidden_odds(x: Floats, null_odds: Floats, infinity_odds: Floats, odds: Floats) -> Mask:
    """Add each row's `_forbidden_odds` to `odds`, with no table of them. Returns the rows with something to judge."""
    has_something = zeros(len(odds), np.bool_)
    for j in range(len(x)):
        values, if_null, if_infinite = x[j], null_odds[j], infinity_odds[j]
        for i in range(len(odds)):
            forbidden = if_null if math.isnan(values[i]) else if_infinite
            odds[i] += 0.0 if abs(values[i]) < np.inf else forbidden
        for i in range(len(odds)):
            has_something[i] |= (not math.isnan(values[i])) | (if_null > 0)
    return has_something
