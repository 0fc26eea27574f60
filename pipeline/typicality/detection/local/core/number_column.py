"""A number, given the rest of its row: how it is fitted, the odds that it is wrong, and what it should be."""

from dataclasses import dataclass

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, Singles
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.column_model import ColumnModel, Expectation, other_categories
from typicality.detection.local.core.density import STUDENT_POINTS, Density, fit_density, fit_mixture
from typicality.detection.local.core.grid import slots_of
from typicality.detection.local.prediction.category_codes import regular_rows
from typicality.detection.local.prediction.encoded import EncodedRows, TableEncoder
from typicality.detection.local.prediction.forward_selection import Correlations, choose_predictors
from typicality.detection.local.prediction.level_effects import MOST_EFFECTS, add_level_effects
from typicality.detection.local.prediction.number_codes import NumberEncoder, has_value
from typicality.detection.local.prediction.predictors import FIRST_PREDICTOR, MOST_PREDICTORS, PREDICTED
from typicality.detection.local.prediction.regions import fit_regions

#: The shares of p below the low end of a range, the expected value and the high end.
_LOW_MIDDLE_HIGH = (0.025, 0.5, 0.975)
#: A range that ends within this many deviations of the commonest value ends at it.
_INDISTINCT = 0.05
#: Chance alone seldom narrows a range to this share.
_NARROWER = 0.75
#: A wild value is fitted as if it were only this many deviations out.
_REACH = 12.0
#: Strays are at most this share of a column.
_STRAY_SHARE = 0.05
#: They lie beyond a gap this many times as wide as all that lies before it. Even a lognormal tail seldom has one.
_STRAY_GAP = 3.0
#: Gaps mean nothing in a column of codes or tariffs, whose bulk has fewer steps than this between its values.
_FEWEST_STEPS = 6


@dataclass(frozen=True)
class NumberColumn(ColumnModel):
    encoder: NumberEncoder
    law: Density

    def odds(self, rows: EncodedRows) -> Floats:
        z, own = rows.codes[self.index], rows.membership.own
        prediction, slots = self.regions.predict(self.predictors, rows), slots_of(z)
        lift = self.regions.lift(prediction.regions, self.law.classify(slots), own)
        return self.law.odds(z, slots, prediction, lift, own)

    def expect(self, rows: EncodedRows) -> Expectation:
        """The median and the middle 95% of p. Student's t and the column's distribution each stand as some points."""
        law, mixture, quantiles = self.law, self.law.mixture, self.law.quantiles
        prediction = self.regions.predict(self.predictors, rows)

        spread = np.hypot(prediction.spread, law.finest / 2)
        student = self.encoder.decode(prediction.expected[:, None] + spread[:, None] * STUDENT_POINTS)
        student_weight = mixture.student / len(STUDENT_POINTS)

        classes = law.classify(slots_of(self.encoder.encode(quantiles)))
        lifts = self.regions.lift_of_each(prediction.regions, classes, rows.membership.own)
        quantile_weights = (mixture.lifted * lifts.astype(np.float64, order="C") + mixture.column) / len(quantiles)

        points = _low_middle_high(student.clip(*law.extremes), student_weight, quantiles, quantile_weights)
        low, middle, high = self._snap_to_commonest(points)
        return Expectation(middle, low, high)

    def shifts(self, probes: EncodedRows, expected: Floats) -> Floats:
        """In spreads."""
        prediction = self.regions.predict(self.predictors, probes)
        by_copy = prediction.expected.astype(np.float64).reshape(-1, len(expected))
        unaltered_spread = prediction.spread[: len(expected)].astype(np.float64)
        return np.abs(by_copy[1:] - by_copy[0]) / (unaltered_spread + self.law.finest)

    @property
    def partners(self) -> Ints:
        return self.predictors.categories

    def narrowed(self, expectation: Expectation) -> Mask:
        """Whether a range is clearly narrower than the column's own middle 95%, or lies to one side of its median."""
        quantiles, encode = self.law.quantiles, self.encoder.encode
        outside = len(quantiles) // 40  # That is 2.5% at each end.
        column_low, column_high = encode(quantiles[[outside, -1 - outside]])
        narrower = encode(expectation.high) - encode(expectation.low) < _NARROWER * (column_high - column_low)
        return narrower | (self.law.median < expectation.low) | (expectation.high < self.law.median)

    def draw(self, rows: EncodedRows, rng: np.random.Generator) -> Singles:
        """A plausible code for each row."""
        prediction = self.regions.predict(self.predictors, rows)
        noise = prediction.spread * rng.standard_normal(rows.size, np.float32)
        return (prediction.expected + noise).clip(-_REACH, _REACH)

    def check(self, categories: list[int]) -> None:
        self.regions.check(is_number=True)
        self.law.check(self.regions.class_count)

    def _snap_to_commonest(self, values: Floats) -> Floats:
        """No spread is quite 0, but a column that is mostly 0 should not have the range "0 to 0.02"."""
        median = self.law.median
        if np.mean(self.law.quantiles == median) <= 0.5:
            return values
        gaps = np.abs(self.encoder.encode(values.ravel()) - self.encoder.encode(np.array([median])))
        return np.where(gaps.reshape(values.shape) < _INDISTINCT, median, values)


@kernel
def _low_middle_high(student: Floats, student_weight: float, quantiles: Floats, quantile_weights: Floats) -> Floats:
    """(3, rows): the weighted quantiles of a row's two ascending lists of points, found by merging the lists.

    `student` and `quantile_weights` have a line for each row.
    """
    rows, student_count = student.shape
    found = empty((len(_LOW_MIDDLE_HIGH), rows))
    for i in range(rows):
        whole = student_weight * student_count
        for weight in quantile_weights[i]:
            whole += weight
        passed, point = 0.0, np.nan
        s, q = 0, 0  # The next point in each list.
        for k, share in enumerate(_LOW_MIDDLE_HIGH):
            while passed < share * whole and s + q < student_count + len(quantiles):
                if q == len(quantiles) or (s < student_count and student[i, s] <= quantiles[q]):
                    point = student[i, s]
                    passed += student_weight
                    s += 1
                else:
                    point = quantiles[q]
                    passed += quantile_weights[i, q]
                    q += 1
            found[k, i] = point
    return found


def fit_number_column(
    j: int, x: Floats, rows: EncodedRows, table: TableEncoder, correlations: Correlations, *, robust: bool
) -> tuple[NumberColumn, Floats]:
    """The column's model, and the odds of each of the rows. `x` is its raw values, of which some must be finite."""
    room_for_effects = MOST_EFFECTS if table.categories else 0
    predictors, unexplained = choose_predictors(correlations, j, most=MOST_PREDICTORS - room_for_effects)
    terms, doubt = predictors.terms(rows)

    present = np.flatnonzero(has_value(rows.codes[j]))
    fitted = present[~_strays(x[present], terms, present, robust=robust)]
    z, membership = rows.codes[j, fitted], rows.membership.take(fitted)
    # A row counts for less the more its missing terms matter.
    weights = np.zeros_like(doubt)
    weights[fitted] = unexplained / (unexplained + doubt[fitted])
    weights /= weights[fitted].mean()

    terms[fitted, PREDICTED] = z.clip(-_REACH, _REACH)
    predictors = add_level_effects(predictors, rows, terms, weights, other_categories(table, j, predictors))
    if len(predictors.categories):
        terms_with_effects, _ = predictors.terms(rows)
        terms[:, :PREDICTED] = terms_with_effects[:, :PREDICTED]
    terms = terms.take(fitted, axis=0)

    slots = slots_of(z)
    density = fit_density(x[fitted], slots)
    classes = density.classify(slots)
    # The value that an exact sum implies is trusted until the rows say otherwise.
    first_guess = np.zeros(terms.shape[1], np.float32)
    first_guess[FIRST_PREDICTOR + np.flatnonzero(table.origins.implied_for(j)[predictors.sources])] = 1
    regions, judging = fit_regions(
        terms, weights[fitted], classes, density.class_count, membership.fold, first_guess=first_guess, seed=j
    )

    prediction, lift = regions.predict_in(judging, terms, doubt[fitted]), regions.lift(judging, classes, membership.own)
    density = density._replace(mixture=fit_mixture(density, z, slots, prediction, lift, membership.own))
    column = NumberColumn(j, table.numbers[j], predictors, regions, density)
    if len(fitted) < len(present):  # The strays have no prediction yet.
        return column, column.odds(rows)
    odds = np.zeros(rows.size)
    odds[fitted] = density.odds(z, slots, prediction, lift, membership.own)
    return column, odds


def _strays(x: Floats, terms: Singles, rows: Ints, *, robust: bool) -> Mask:
    """The few values beyond a wide gap, such as a batch in the wrong unit. Fitted, they would vouch for each other.

    `x` holds the values of those `rows` of `terms`.
    """
    strays, most = np.zeros(len(x), bool), int(_STRAY_SHARE * len(x))
    values = x / 4  # So that no difference overflows.
    ordered = np.sort(values)
    bulk = ordered[most : len(x) - most]
    if np.count_nonzero(np.diff(bulk)) < _FEWEST_STEPS:
        return strays
    # The low end is the high end of the negated values.
    for side, ascending in (values, ordered), (-values, -ordered[::-1]):
        outer, median = ascending[-1 - most :], ascending[len(x) // 2]
        before_gap = np.maximum(outer[:-1] - median, bulk[-1] - bulk[0])
        wide_gaps = np.flatnonzero(np.diff(outer) / _STRAY_GAP > before_gap)
        if len(wide_gaps) > 0:
            beyond = side > outer[wide_gaps[0]]
            if not _is_population(beyond, terms[rows], robust=robust):
                strays |= beyond
    return strays


def _is_population(beyond: Mask, terms: Singles, *, robust: bool) -> bool:
    """A regular number of far values is one. With `robust`, a regression on the terms must also tell them apart."""
    if beyond.sum() <= regular_rows(len(beyond)):
        return False
    if not robust:
        return True
    known = terms.astype(np.float64)
    seems_beyond = known @ np.linalg.solve(known.T @ known + np.eye(known.shape[1]), beyond @ known)
    return bool(seems_beyond[beyond].mean() > 0.5)
