"""Fit in double precision, and sum again exactly wherever that is not enough."""

from dataclasses import replace
from functools import partial

from typicality.christoffel.exact.mixed import FAST_LIMIT, MixedSums
from typicality.christoffel.exact.sums import ExactSums
from typicality.detection.block import Block, Key
from typicality.detection.method import Method, Training
from typicality.detection.polynomials.detector import Ensemble
from typicality.detection.polynomials.fit import PolynomialFit
from typicality.detection.polynomials.recipe import Recipe
from typicality.detection.summary import Periods, Summary
from typicality.progress import log

#: The views of each group that need exact sums.
_Needs = dict[Key, set[int]]
#: Exact sums by period, group and view.
_Parts = dict[tuple[str, Key, int], ExactSums]


def fit_accurately(method: Method, recipe: Recipe, training: Training) -> PolynomialFit:
    """Only the new rows can be read again. Stored ones are summed exactly if their sample holds them all."""
    stored, new = [fit.periods for fit in training.earlier], training.new

    def merged() -> PolynomialFit:
        fit = PolynomialFit(method, training.merge([*stored, new]), training.spread)
        if len(training.earlier) == 1:
            fit.inherit(training.earlier[0])
        return fit

    fit = merged()
    changed = [key for key in fit.summaries if key not in fit.unchanged]
    # A robust refit can be worse conditioned than the plain fit that it starts from.
    for stage in ("plain_detectors", "detectors") if recipe.robust else ("detectors",):
        detectors = getattr(fit, stage).of(changed)
        if not (needs := _needs(detectors, recipe)):
            continue
        sampled = {key for period in new.values() for key, each in period.groups.items() if not each.sample.complete}
        unread = {key: views for key, views in needs.items() if key in sampled and training.reread}
        log.info(
            "double precision may be off by %.0e here, so the moments are summed exactly%s. This is slower; "
            "a lower --degree, --transform log or clearing sentinel values may avoid it",
            max(detectors[key].error for key in needs), ", in one more read" if unread else "",
        )  # fmt: skip
        parts: _Parts = {}
        if unread and training.reread:
            parts = training.reread("exact sums", partial(_sum_exactly, recipe, unread), _merge)
        stored, new = [_refined(each, needs, recipe, {}) for each in stored], _refined(new, needs, recipe, parts)
        before, fit = fit, merged()
        for name in {"plain_detectors", stage}:  # The other groups need not be factored again.
            getattr(fit, name).known |= {k: each for k, each in getattr(before, name).known.items() if k not in needs}
    return fit


def _needs(detectors: dict[Key, Ensemble], recipe: Recipe) -> _Needs:
    needs = {
        key: {t.source for t in detector.terms if t.factor.error > FAST_LIMIT and recipe.may_be_exact(t.source)}
        for key, detector in detectors.items()
    }
    return {key: sources for key, sources in needs.items() if sources}


def _sum_exactly(recipe: Recipe, needs: _Needs, period: str, block: Block) -> _Parts:
    return {
        (period, key, k): ExactSums.of(x[list(recipe.views[k].columns)], recipe.views[k].degree, block.weights_of(rows))
        for key, rows, x in block.groups()
        for k in needs.get(key, ())
    }


def _merge(parts: list[_Parts]) -> _Parts:
    total: _Parts = {}
    for part in parts:
        for place, sums in part.items():
            total[place] = total[place].merge(sums) if place in total else sums
    return total


def _refined(periods: Periods, needs: _Needs, recipe: Recipe, parts: _Parts) -> Periods:
    """Put in the exact sums that were read, and those of summaries whose sample holds every row."""

    def refine(period: str, key: Key, summary: Summary) -> Summary:
        sums, sample = list(summary.sums), summary.sample
        for k in needs.get(key, ()):
            columns, degree = recipe.views[k]
            if (period, key, k) in parts:
                sums[k] = MixedSums(exact=parts[period, key, k])
            elif sample.complete and sums[k].rounded:
                sums[k] = MixedSums(exact=ExactSums.of(sample.values[list(columns)], degree, sample.weights))
        return replace(summary, sums=tuple(sums))

    return {
        period: table._replace(groups={key: refine(period, key, summary) for key, summary in table.groups.items()})
        for period, table in periods.items()
    }
