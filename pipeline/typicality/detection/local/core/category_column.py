"""A category, given the rest of its row: how it is fitted, the odds that it is wrong, and what it should be."""

from dataclasses import dataclass

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, Shorts, Singles
from typicality.detection.local.core.column_model import ColumnModel, Expectation, other_categories
from typicality.detection.local.core.frequencies import NO_PARTNER, Frequencies, Partner, fit_frequencies
from typicality.detection.local.prediction.category_codes import CategoryEncoder, levels_of
from typicality.detection.local.prediction.encoded import EncodedRows, TableEncoder
from typicality.detection.local.prediction.forward_selection import Correlations, choose_predictors
from typicality.detection.local.prediction.number_codes import has_value
from typicality.detection.local.prediction.parts import require
from typicality.detection.local.prediction.regions import fit_regions

#: Regions count each level as a class. Beyond this many, levels share classes.
_MOST_CLASSES = 64
#: This many other categories are tried as a partner.
_PARTNERS_TRIED = 4
#: With this much doubt, a row's regions are ignored altogether.
_BLINDING_DOUBT = 0.25
#: A column that changes a category's probability by more than this factor matters no more for that.
_DECISIVE = 10.0


@dataclass(frozen=True)
class CategoryColumn(ColumnModel):
    encoder: CategoryEncoder
    law: Frequencies

    def odds(self, rows: EncodedRows) -> Floats:
        codes = rows.codes[self.index]
        lift = self._lift(rows, levels_of(codes, self.law.level_count))
        return self.law.odds(codes, lift, self.encoder.rarity)

    def expect(self, rows: EncodedRows) -> Expectation:
        """The likeliest level. That is never the last one, which the rare values share, if there is another."""
        regions, blindness = self._locate(rows)
        levels = np.arange(max(self.law.level_count - 1, 1))
        by_class = self.regions.lift_of_each(regions, levels[:_MOST_CLASSES], rows.membership.own)
        by_class = by_class * (1 - blindness[:, None]) + blindness[:, None]
        chances = self.law.chances(by_class[:, levels % _MOST_CLASSES], rows.codes)
        return Expectation.unknown(rows.size)._replace(value=self.encoder.decode(chances.argmax(axis=1)))

    def shifts(self, probes: EncodedRows, expected: Floats) -> Floats:
        """In the log probability of the expected level."""
        level = levels_of(self.encoder.encode(expected), self.law.level_count)
        by_copy = np.log(self._lift(probes, np.resize(level, probes.size))).reshape(-1, len(expected))
        return np.minimum(np.abs(by_copy[1:] - by_copy[0]), np.log(_DECISIVE))

    @property
    def partners(self) -> Ints:
        return np.array([] if self.law.partner == NO_PARTNER else [self.law.partner], np.int64)

    def narrowed(self, expectation: Expectation) -> Mask:
        """Always, as one level says more than all of them."""
        return np.ones(len(expectation.value), bool)

    def check(self, categories: list[int]) -> None:
        self.regions.check(is_number=False)
        self.law.check(categories)
        require(self.regions.class_count == min(self.law.level_count, _MOST_CLASSES), "classes")

    def _locate(self, rows: EncodedRows) -> tuple[Shorts, Singles]:
        """The regions, and the blindness: how far to ignore them, from 0 to 1.

        A missing predictor is filled in with a level that lies between real ones, and that can lead anywhere.
        """
        prediction = self.regions.predict(self.predictors, rows)
        return prediction.regions, np.minimum(prediction.doubt / _BLINDING_DOUBT, 1)

    def _lift(self, rows: EncodedRows, level: Ints) -> Floats:
        """p(level | the rest of the row) / p(level)"""
        regions, blindness = self._locate(rows)
        classes = level % _MOST_CLASSES if self.law.level_count > _MOST_CLASSES else level
        by_regions = self.regions.lift(regions, classes, rows.membership.own)
        return self.law.lift(level, by_regions, blindness, rows.codes, rows.membership.own)


def fit_category_column(
    j: int, rows: EncodedRows, table: TableEncoder, correlations: Correlations
) -> tuple[CategoryColumn, Floats]:
    """The column's model, and the odds of each of the rows. Some of them must have a value."""
    encoder, fitted = table.categories[j], np.flatnonzero(has_value(rows.codes[j]))
    level, membership = levels_of(rows.codes[j, fitted], encoder.level_count), rows.membership.take(fitted)
    predictors, _ = choose_predictors(correlations, j)
    terms, _ = predictors.terms(rows)

    classes, class_count = level % _MOST_CLASSES, min(encoder.level_count, _MOST_CLASSES)
    weights = np.ones(len(fitted), np.float32)
    regions, judging = fit_regions(
        terms.take(fitted, axis=0), weights, classes, class_count, membership.fold, first_guess=None, seed=j
    )

    candidates = list(other_categories(table, j, predictors).items())[:_PARTNERS_TRIED]
    partners = [Partner(k, levels_of(rows.codes[k, fitted], count), count) for k, count in candidates]
    by_regions = regions.lift(judging, classes, membership.own)
    frequencies = fit_frequencies(level, encoder.level_count, by_regions, membership.own, partners)
    column = CategoryColumn(j, encoder, predictors, regions, frequencies)
    return column, column.odds(rows)
