"""Fitting the local method, scoring with it, and storing it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from typicality.christoffel.arrays import Floats, Mask
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.blame import Blame, explain
from typicality.detection.local.core.cells import Density
from typicality.detection.local.core.columns import CategoryColumn, Column, NumberColumn, fit_column
from typicality.detection.local.core.encoding import INFINITE, Category, Number, embed, fit_category, fit_number
from typicality.detection.local.core.frequencies import Frequencies
from typicality.detection.local.core.neighbours import Neighbours, fit_neighbours
from typicality.detection.local.core.partitions.regions import Regions
from typicality.detection.local.core.predictors import Block, Correlations, Predictors, choose, encode, owners_of
from typicality.detection.local.core.relations import Relation, find_relation
from typicality.detection.local.core.scorer import Blend, Scorer, fit_blend
from typicality.detection.local.core.stored import pack, require, unpack, within
from typicality.detection.local.core.training import Roles, Roster, Training, enrol, unweighted

#: The rows that are fitted. More barely help, and a wide table gets fewer, so that time and the model stay bounded.
_MOST_ROWS, _FEWEST_ROWS, _FITTED_CELLS = 24_576, 640, 2_400_000
#: Further rows of the sample are scored for `held_out`, up to this many in all, and this many further cells.
_HELD_OUT_ROWS, _HELD_OUT_CELLS = 100_000, 1_000_000
#: The top quarter of `held_out` is stretched by the power 1 + about this · √columns / rows, which made p-values hold on
#: real tables of 200 and of 2,000 rows.
_LEAK = 20
#: Rows are scored in batches whose codes stay small, and that last long enough for threads to seldom meet at the GIL.
#: Explaining holds four trials of each row.
_BATCH_ROWS, _BATCH_CELLS, _EXPLAINED_CELLS = 2**15, 2**19, 2**17
_FEWEST_BATCH_ROWS = 256
#: An exact relation is sought for a column only if the others leave less than this share of its variance.
_NEARLY_EXACT = 0.9
#: The odds of a null where training had none, and of an infinity, which is beyond any finite value.
_NULL_ODDS, _INFINITY_ODDS = 1e12, 1e60
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


class Schema(NamedTuple):
    """What is known of each column."""

    categorical: Mask
    context: Mask
    #: By column, the odds that a null and that an infinity are wrong.
    null_odds: Floats
    infinity_odds: Floats
    held_out: Floats


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Scores and explains blocks of shape (columns, rows). A row's result never depends on the rows beside it."""

    schema: Schema
    roster: Roster
    scorer: Scorer

    @property
    def held_out(self) -> Floats:
        """Ascending scores that are distributed like those of fresh rows."""
        return self.schema.held_out

    @property
    def regions(self) -> int:
        return sum(int(np.count_nonzero(column.regions.sizes)) for column in self.scorer.columns)

    def score(self, x: Floats) -> Floats:
        """At least 1, and higher for a more unusual row. NaN for a row that has nothing to judge."""
        return np.concatenate(
            [self._score(batch, self.roster.roles(batch, self._buckets)) for batch in self._batches(x, _BATCH_CELLS)]
        )

    def explain(self, x: Floats) -> Blame:
        parts = [
            explain(
                self.scorer, batch, self.roster.roles(batch, self._buckets), self._forbidden(batch), self.schema.context
            )
            for batch in self._batches(x, _EXPLAINED_CELLS)
        ]
        axes = [0 if field == "given" else -1 for field in Blame._fields]
        return Blame(*(np.concatenate(field, axis) for field, axis in zip(zip(*parts, strict=True), axes, strict=True)))

    def rare_levels(self, x: Floats) -> Mask:
        """The cells whose category had too few fitted rows to be modelled."""
        rare = np.zeros(x.shape, bool)
        for j, encoder in enumerate(self.scorer.encoders):
            if isinstance(encoder, Category):
                rare[j] = encoder.encode(np.ascontiguousarray(x[j])) >= encoder.embedding.shape[2] - 1
        return rare

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        scorer = self.scorer
        parts: list[Any] = [self.schema, self.roster, scorer.neighbours, scorer.blend, *scorer.encoders]
        parts += scorer.relations
        parts += [part for column in scorer.columns for part in (column.predictors, column.regions, column.law)]
        arrays: dict[str, NDArray[Any]] = {"modelled": np.array([c.index for c in scorer.columns], np.int64)}
        for kind in _PARTS:
            arrays |= pack(kind, [part for part in parts if isinstance(part, kind)])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "LocalModel":
        """Raises ValueError unless every shape and index is one that the kernels can follow safely."""
        parts = {kind: unpack(kind, arrays)[::-1] for kind in _PARTS}

        def take(kind: type) -> Any:
            require(bool(parts[kind]), f"too few of {kind.__name__}")
            return parts[kind].pop()

        schema, modelled = take(Schema), np.asarray(arrays.get("modelled"))
        width = schema.categorical.size
        require(all(field.shape == (width,) for field in schema[:-1]) and schema.held_out.ndim == 1, "schema")
        require(modelled.dtype.kind == "i" and modelled.ndim == 1 and within(modelled, width), "modelled")
        encoders = [take(Category if categorical else Number) for categorical in schema.categorical]
        columns: list[Column] = [
            CategoryColumn(j, encoders[j], take(Predictors), take(Regions), take(Frequencies))
            if schema.categorical[j]
            else NumberColumn(j, encoders[j], take(Predictors), take(Regions), take(Density))
            for j in modelled.tolist()
        ]
        scorer = Scorer(encoders, columns, take(Neighbours), take(Blend), parts.pop(Relation)[::-1])
        model = cls(schema, take(Roster), scorer)
        require(not any(parts.values()), "parts are left over")
        model.roster.check()
        model.scorer.check()
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """A few large arrays travel faster than many small ones, and come back writable."""
        return type(self).from_arrays, (self.to_arrays(),)

    @cached_property
    def _buckets(self) -> NDArray[np.int32]:
        return self.roster.buckets()

    def _batches(self, x: Floats, cells: int) -> Iterator[Floats]:
        if x.ndim != 2 or len(x) != len(self.schema.context):
            raise ValueError(f"expected a block of {len(self.schema.context)} columns, but its shape is {x.shape}")
        rows = batch_rows(len(x), cells)
        for start in range(0, max(x.shape[1], 1), rows):
            yield np.require(x[:, start : start + rows], np.float64, ["C", "A", "W"])

    def _forbidden(self, x: Floats) -> Floats:
        """The odds of the cells that are wrong whatever the rest of their row holds."""
        return np.where(np.isnan(x), self.schema.null_odds[:, None], np.isinf(x) * self.schema.infinity_odds[:, None])

    def _score(self, x: Floats, roles: Roles) -> Floats:
        return self._finish(x, self.scorer.evidence(self.scorer.encode(x, roles)))

    def _finish(self, x: Floats, evidence: Floats) -> Floats:
        judged = _add_forbidden(x, self.schema.null_odds, self.schema.infinity_odds, evidence[0])
        scores = self.scorer.blend.score(evidence)
        scores[~judged] = np.nan
        return scores


_PARTS: list[Any] = [Schema, Roster, Neighbours, Blend, Relation]
_PARTS += [Number, Category, Predictors, Regions, Density, Frequencies]


def batch_rows(columns: int, cells: int = _BATCH_CELLS) -> int:
    return min(_BATCH_ROWS, max(cells // columns, _FEWEST_BATCH_ROWS))


def fit(training: Training, *, robust: bool, each: Mapper = map) -> LocalModel:
    """With `robust`, a row is judged by its distance from the bulk of the table, so clusters of outliers show.

    The columns are fitted by way of `each`, which may run them side by side.
    """
    sample = unweighted(training)
    if sample.size == 0:
        raise ValueError(f"expected at least one row and one column to fit, but the sample's shape is {sample.shape}")
    width = len(sample)
    x = np.array(sample[:, : min(_MOST_ROWS, max(_FITTED_CELLS // width, _FEWEST_ROWS))], np.float64, order="C")
    roster, roles = enrol(x)
    scorer, evidence = _fit_scorer(training, x, roles, each, robust=robust)
    categorical, context = (np.isin(np.arange(width), list(some)) for some in (training.levels, training.context))
    null_odds = _NULL_ODDS * (~context & (np.asarray(training.missing) == 0))
    schema = Schema(categorical, context, null_odds, np.where(context, 0, _INFINITY_ODDS), np.zeros(0))
    model = LocalModel(schema, roster, scorer)
    further = sample[:, x.shape[1] : min(_HELD_OUT_ROWS, x.shape[1] + _HELD_OUT_CELLS // width)]
    scores = model._finish(x, evidence)
    # A fresh copy of a common row must tie with the copies here, and not outscore them all by a hair.
    if len(copies := np.flatnonzero(roles.place < 0)):
        scores[copies] = np.maximum(scores[copies], model.score(x[:, copies]))
    scores = np.append(scores, model.score(further)) if further.size else scores
    return replace(model, schema=schema._replace(held_out=_stretched(np.sort(scores[~np.isnan(scores)]), *x.shape)))


def _stretched(scores: Floats, columns: int, rows: int) -> Floats:
    """A fitted row still has a say in its columns' scales and predictors, so the highest scores fall a little short."""
    if len(scores) == 0:
        return scores
    leak = _LEAK * columns**0.5
    return scores * np.maximum(scores / scores[len(scores) * 3 // 4], 1) ** (leak / (rows + leak))


def _fit_scorer(training: Training, x: Floats, roles: Roles, each: Mapper, *, robust: bool) -> tuple[Scorer, Floats]:
    """The scorer, and the evidence against each fitted row."""
    encoders: list[Number | Category] = [
        fit_category(training.levels[j], x[j])
        if j in training.levels
        else fit_number(x[j], context=j in training.context)
        for j in range(len(x))
    ]
    embed(encoders, x, roles.fold)
    block = encode(encoders, [], x, roles)
    correlations = Correlations(block.features, owners_of(encoders, []))
    if relations := _relations(encoders, x, correlations, training.context):
        block = encode(encoders, relations, x, roles)
        correlations = Correlations(block.features, owners_of(encoders, relations))
    columns, odds = [], np.zeros(x.shape[1])
    blamed = [j for j in range(len(x)) if j not in training.context and (np.abs(block.codes[j]) < INFINITE).any()]
    for column, column_odds in each(
        lambda j: fit_column(j, x[j], block, encoders, correlations, robust=robust), blamed
    ):
        columns.append(column)
        np.maximum(odds, column_odds, out=odds)
    numbers = [column for column in columns if isinstance(column, NumberColumn)]
    codes = block.codes[[column.index for column in numbers]]
    neighbours = fit_neighbours(
        [column.encoder for column in numbers], codes, _filled(numbers, block), roles, robust=robust
    )
    evidence = np.vstack([odds, neighbours.distances(codes, roles)])
    return Scorer(encoders, columns, neighbours, fit_blend(evidence, robust=robust), relations), evidence


def _relations(
    encoders: list[Number | Category], x: Floats, correlations: Correlations, context: frozenset[int]
) -> list[Relation]:
    numbers = [j for j, encoder in enumerate(encoders) if isinstance(encoder, Number) and j not in context]
    relations = []
    for j in numbers if len(numbers) > 2 else []:
        predictors, unexplained = choose(correlations, j, spare=False)
        if unexplained < _NEARLY_EXACT:
            candidates = np.intersect1d(correlations.owners[predictors.sources], numbers)
            relations.append(find_relation(encoders, x, j, candidates))
    return [relation for relation in relations if relation is not None]


def _filled(numbers: list[NumberColumn], block: Block) -> NDArray[np.float32]:
    """The numbers' codes, with a plausible draw for each missing one. Their means would be too close together."""
    filled, rng = block.codes[[column.index for column in numbers]], np.random.default_rng(0)
    for z, column in zip(filled, numbers, strict=True):
        missing = ~(np.abs(z) < INFINITE)
        if missing.any():
            z[missing] = column.draw(block, rng)[missing]
    return filled


@kernel
def _add_forbidden(x: Floats, null_odds: Floats, infinity_odds: Floats, odds: Floats) -> Mask:
    """Add what `_forbidden` gives to each row's odds. Returns the rows that have something to judge."""
    judged = np.zeros(len(odds), np.bool_)
    for j in range(len(x)):
        values, null, infinity = x[j], null_odds[j], infinity_odds[j]
        for i in range(len(odds)):
            odds[i] += 0.0 if abs(values[i]) < np.inf else infinity if values[i] == values[i] else null
        for i in range(len(odds)):
            judged[i] |= (values[i] == values[i]) | (null > 0)
    return judged
