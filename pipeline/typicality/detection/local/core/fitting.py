"""Fit the local method to a sample: encode the columns, model each from the others, and put the evidence on a scale."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from typicality.christoffel.arrays import Floats, Singles
from typicality.detection.local.core.blend import Evidence, fit_blend
from typicality.detection.local.core.category_column import fit_category_column
from typicality.detection.local.core.column_model import ColumnModel
from typicality.detection.local.core.local_model import LocalModel, TableFacts
from typicality.detection.local.core.neighbours import fit_neighbours
from typicality.detection.local.core.number_column import NumberColumn, fit_number_column
from typicality.detection.local.core.row_judge import RowJudge
from typicality.detection.local.prediction.category_codes import Levels, fit_category_encoder
from typicality.detection.local.prediction.embedding import embed
from typicality.detection.local.prediction.encoded import EncodedRows, Encoder, TableEncoder
from typicality.detection.local.prediction.exact_sums import SumOfColumns, find_sum
from typicality.detection.local.prediction.folds import NO_PLACE, Membership, enrol
from typicality.detection.local.prediction.forward_selection import Correlations, choose_predictors
from typicality.detection.local.prediction.number_codes import fit_number_encoder, has_value

#: The rows that are fitted. More barely help, and a wide table gets fewer, so that time and the model stay bounded.
_MOST_ROWS, _FEWEST_ROWS, _FITTED_CELLS = 24_576, 640, 2_400_000
#: Further rows of the sample are scored for `held_out`, up to this many in all, and this many further cells.
_HELD_OUT_ROWS, _HELD_OUT_CELLS = 100_000, 1_000_000
#: Resampling by weight makes the sample at most this many times longer, which bounds memory where weights are vast.
_MOST_GROWTH = 4
#: How much `_allow_for_leak` stretches. This made p-values hold on real tables of 200 and of 2,000 rows.
_LEAK = 20
#: An exact sum is sought for a column only if the others leave less than this share of its variance.
_UNEXPLAINED_BY_A_SUM = 0.9
#: The odds of a null where training had none, and of an infinity, which is beyond any finite value.
_NULL_ODDS, _INFINITY_ODDS = 1e12, 1e60
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class TrainingSample:
    #: (columns, rows), uniform and in random order, so that any prefix is uniform too.
    sample: Floats
    #: Of the sampled rows. A weight of k times the median counts as about k copies.
    weights: Floats | None
    #: Per column, how many of all the table's rows are NaN.
    missing: Floats
    #: The categorical columns, by index. Every other column is a number.
    levels: Mapping[int, Levels]
    #: Columns that only help to predict others: never blamed, and never unusual in themselves.
    context: frozenset[int]


def fit(training: TrainingSample, *, robust: bool, each: Mapper = map) -> LocalModel:
    """With `robust`, a row is judged by its distance from the bulk of the table, so clusters of outliers show.

    The columns are fitted by way of `each`, which may run them side by side.
    """
    sample = _resample_by_weight(training.sample, training.weights)
    if sample.size == 0:
        raise ValueError(f"expected at least one row and one column to fit, but the sample's shape is {sample.shape}")
    fitted_rows = min(_MOST_ROWS, max(_FITTED_CELLS // len(sample), _FEWEST_ROWS))
    x = np.array(sample[:, :fitted_rows], np.float64, order="C")
    roster, membership = enrol(x)

    table, rows, correlations = _fit_encoders(training, x, membership)
    blameable = [j for j in range(len(x)) if j not in training.context and has_value(rows.codes[j]).any()]

    def fit_column(j: int) -> tuple[ColumnModel, Floats]:
        if j in table.categories:
            return fit_category_column(j, rows, table, correlations)
        return fit_number_column(j, x[j], rows, table, correlations, robust=robust)

    columns, highest_odds = [], np.zeros(rows.size)
    for column, odds in each(fit_column, blameable):
        columns.append(column)
        np.maximum(highest_odds, odds, out=highest_odds)

    numbers = [column for column in columns if isinstance(column, NumberColumn)]
    encoders, codes = [number.encoder for number in numbers], rows.codes[[number.index for number in numbers]]
    neighbours = fit_neighbours(encoders, codes, _with_gaps_drawn(numbers, codes, rows), membership, robust=robust)

    evidence = Evidence(highest_odds, neighbours.distances(codes, membership))
    judge = RowJudge(table, columns, neighbours, fit_blend(evidence, robust=robust))
    model = LocalModel(_table_facts(training), roster, judge)
    held_out = _held_out_scores(model, sample, x, membership, evidence)
    return replace(model, facts=model.facts._replace(held_out=held_out))


def _resample_by_weight(sample: Floats, weights: Floats | None) -> Floats:
    """The sample with each row repeated in proportion to its weight, by systematic resampling."""
    if weights is None or not (weights > 0).any() or weights.min() == weights.max():
        return sample
    weights = weights / weights.max()
    size = min(weights.sum() / np.median(weights[weights > 0]), _MOST_GROWTH * len(weights))
    copies = np.diff(np.round(np.cumsum(weights) * (size / weights.sum())), prepend=0).astype(np.int64)
    repeated = np.repeat(np.arange(len(copies)), copies)
    return np.take(sample, np.random.default_rng(0).permutation(repeated), axis=1)


def _fit_encoders(
    training: TrainingSample, x: Floats, membership: Membership
) -> tuple[TableEncoder, EncodedRows, Correlations]:
    """The encoders, the fitted rows as they encode them, and the correlations of those rows' features."""
    encoders: list[Encoder] = []
    for j, values in enumerate(x):
        if j in training.levels:
            encoders.append(fit_category_encoder(training.levels[j], values))
        else:
            encoders.append(fit_number_encoder(values, context=j in training.context))
    embed(encoders, x, membership.fold)

    table = TableEncoder(encoders, sums=[])
    rows = table.encode(x, membership)
    correlations = Correlations(rows.features, table.origins)
    if sums := _find_sums(table, x, correlations, training.context):  # Each is one more feature.
        table = TableEncoder(encoders, sums)
        rows = table.encode(x, membership)
        correlations = Correlations(rows.features, table.origins)
    return table, rows, correlations


def _find_sums(
    table: TableEncoder, x: Floats, correlations: Correlations, context: frozenset[int]
) -> list[SumOfColumns]:
    """A number's parts are sought among the numbers that predict it."""
    numbers = [j for j in table.numbers if j not in context]
    if len(numbers) < 3:  # A total and two parts.
        return []
    sums = []
    for j in numbers:
        predictors, unexplained = choose_predictors(correlations, j)
        if unexplained < _UNEXPLAINED_BY_A_SUM:
            candidates = np.intersect1d(table.origins.columns_behind(predictors.sources), numbers)
            if (found := find_sum(table.numbers, x, j, candidates)) is not None:
                sums.append(found)
    return sums


def _with_gaps_drawn(numbers: list[NumberColumn], codes: Singles, rows: EncodedRows) -> Singles:
    """The numbers' codes, with a plausible draw for each missing one. Their means would be too close together."""
    filled, rng = codes.copy(), np.random.default_rng(0)
    for z, number in zip(filled, numbers, strict=True):
        missing = ~has_value(z)
        if missing.any():
            z[missing] = number.draw(rows, rng)[missing]
    return filled


def _table_facts(training: TrainingSample) -> TableFacts:
    """As yet without held-out scores."""
    columns = np.arange(len(training.sample))
    context = np.isin(columns, list(training.context))
    never_null = np.asarray(training.missing) == 0
    return TableFacts(
        categorical=np.isin(columns, list(training.levels)),
        context=context,
        null_odds=np.where(never_null & ~context, _NULL_ODDS, 0),
        infinity_odds=np.where(context, 0, _INFINITY_ODDS),
        held_out=np.zeros(0),
    )


def _held_out_scores(
    model: LocalModel, sample: Floats, fitted: Floats, membership: Membership, evidence: Evidence
) -> Floats:
    """The ascending scores of the fitted rows, each judged by the others, and of some further rows of the sample."""
    columns, rows = fitted.shape
    scores = model.score_evidence(fitted, evidence)
    # A fresh copy of a common row must tie with the copies here, and not outscore them all by a hair.
    if len(common := np.flatnonzero(membership.place == NO_PLACE)):
        scores[common] = np.maximum(scores[common], model.score(fitted[:, common]))
    further = sample[:, rows : min(_HELD_OUT_ROWS, rows + _HELD_OUT_CELLS // columns)]
    if further.size:
        scores = np.append(scores, model.score(further))
    return _allow_for_leak(np.sort(scores[~np.isnan(scores)]), columns, rows)


def _allow_for_leak(ascending: Floats, columns: int, rows: int) -> Floats:
    """A fitted row still has a say in its columns' scales and predictors, so the highest scores fall a little short.

    The top quarter is stretched to make up for that, and more so where there are few rows for the columns.
    """
    if len(ascending) == 0:
        return ascending
    leak, upper_quartile = _LEAK * columns**0.5, ascending[len(ascending) * 3 // 4]
    return ascending * np.maximum(ascending / upper_quartile, 1) ** (leak / (rows + leak))
