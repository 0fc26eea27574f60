"""The numbers that a query needs. Every array has one entry for each group, so that one expression serves them all."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from typicality.christoffel.arrays import HUGE, Floats
from typicality.christoffel.basis import Basis
from typicality.christoffel.exact.factor import ExactFactor
from typicality.christoffel.factor import PROMISE
from typicality.detection.block import Key
from typicality.detection.calibration import TIE
from typicality.detection.polynomials.detector import Ensemble, Term
from typicality.detection.polynomials.recipe import Family
from typicality.detection.scorer import Scorer
from typicality.model.describe import group_order
from typicality.model.model import Model
from typicality.settings import Writing
from typicality.sql.doubles import error_in_doubles


@dataclass(frozen=True, eq=False)
class GroupedTerm:
    """One term of the ensemble. A group that does not have it has zeros for its weight and coefficients."""

    family: Family
    columns: list[int]
    basis: Basis
    weight: Floats  # of its log Q in the log of the score
    centre: Floats  # shape (groups, columns)
    scale: Floats
    orthonormal: Floats  # shape (groups, polynomials, monomials)
    relations: Floats
    is_exact: bool  # whether any group's factor was made in decimals

    @classmethod
    def of(cls, terms: dict[int, Term], detectors: list[Ensemble]) -> Self:
        """`terms` has the term of each group that has one, by the group's place among the `detectors`."""
        first, groups = next(iter(terms.values())), len(detectors)
        basis, factors = first.factor.basis, [term.factor for term in terms.values()]
        weight, centre, scale = np.zeros(groups), np.zeros((groups, basis.features)), np.ones((groups, basis.features))
        orthonormal = np.zeros((groups, max(factor.rank for factor in factors), basis.size))
        relations = np.zeros((groups, max(len(factor.relations) for factor in factors), basis.size))
        for group, factor in zip(terms, factors, strict=True):
            weight[group] = detectors[group].weights[first.family]
            centre[group], scale[group] = factor.centre, factor.scale
            orthonormal[group, : factor.rank] = factor.orthonormal
            relations[group, : len(factor.relations)] = factor.relations
        is_exact = any(isinstance(factor, ExactFactor) for factor in factors)
        return cls(first.family, first.columns.tolist(), basis, weight, centre, scale, orthonormal, relations, is_exact)


@dataclass(frozen=True, eq=False)
class Formula:
    keys: list[Key]
    terms: list[GroupedTerm]
    ceiling: Floats
    threshold: Floats
    #: Whether the threshold is for the score that a row would have had in training, as with --false-alarm.
    flags_as_member: bool

    @classmethod
    def of(cls, model: Model) -> Self:
        scorers = model.scorers(Writing())
        keys = sorted(scorers, key=group_order)
        detectors: list[Ensemble] = [model.fit.detectors[key] for key in keys]
        alike: dict[object, dict[int, Term]] = {}
        for group, detector in enumerate(detectors):
            for term in detector.terms:
                alike.setdefault((term.family, tuple(term.columns), term.factor.basis.degree), {})[group] = term
        return cls(
            keys,
            [GroupedTerm.of(terms, detectors) for terms in alike.values()],
            np.array([detector.ceiling for detector in detectors]),
            np.array([min(_threshold(scorers[key]) * _margin(model, key), 2 * HUGE) for key in keys]),
            bool(model.flagging.false_alarm),
        )


def _threshold(scorer: Scorer) -> float:
    if scorer.threshold is not None:
        return scorer.threshold
    assert scorer.calibration is not None and scorer.false_alarm is not None
    # The p-value steps down at each of these member scores.
    steps = scorer.calibration.scores / (1 - PROMISE)
    alarming = steps[scorer.calibration.pvalues(steps * (1 + 1e-12)) <= scorer.false_alarm]
    return float(alarming.min(initial=np.inf))


def _margin(model: Model, key: Key) -> float:
    """A share puts the threshold just above a training row's score, and --top just below one.

    Where the query's rounding could carry that row across, the threshold moves away from it.
    """
    error = error_in_doubles(model.fit.detectors[key], model.definition.variables.transforms)
    if error < TIE / 2:
        return 1.0
    return 1 - error / 2 if model.flagging.threshold else 1 + error / 2
