"""Scores rows with one polynomial, or with several combined. Nothing else needs to know which."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from typicality.christoffel.arrays import HUGE, Floats, Ints, Mask
from typicality.christoffel.exact.factor import ExactFactor
from typicality.christoffel.exact.mixed import FAST_LIMIT, MixedSums
from typicality.christoffel.factor import Factor
from typicality.christoffel.kernels import loops as kernels
from typicality.detection.polynomials.recipe import Choice, Family, Recipe
from typicality.detection.scorer import Profile
from typicality.detection.summary import Summary

#: Given the moments of all the rows, their columns and a sample of those: the moments to use, factored.
Factoring = Callable[[MixedSums, list[int], Floats], tuple[MixedSums, Factor]]


def _as_they_are(moments: MixedSums, columns: list[int], sample: Floats) -> tuple[MixedSums, Factor]:
    return moments, moments.factor(sample)


@dataclass(frozen=True, eq=False)
class Term:
    """The polynomial of one view."""

    source: int  # which of the summary's views it comes from
    columns: Ints
    family: Family
    factor: Factor
    moments: MixedSums | None  # None once only scoring is left to do

    def without(self, dropped: Collection[int], sample: Floats) -> "Term | None":
        """The polynomial of the other features, from a sub-block of the same matrix."""
        kept = [k for k, column in enumerate(self.columns) if column not in dropped]
        if len(kept) == len(self.columns):
            return self
        if not kept:
            return None
        assert self.moments is not None
        moments, columns = self.moments.marginal(kept, self.factor.basis.degree), self.columns[kept]
        return replace(self, columns=columns, factor=moments.factor(sample[columns]), moments=moments)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats | None]:
        """Q, and for a singular matrix how far each row breaks a relation: 0, or from 2 up."""
        scores, breach = self.factor.evaluate(x, self.columns)
        kernels.bound(scores)
        if breach is None or (breach <= scores).all():
            return scores, None
        breach = np.fmin(breach, np.inf)
        return scores, np.where(breach > scores, 2 + np.log(np.maximum(breach / scores, 1)), 0.0)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The detector of both methods: the paper's polynomial is an ensemble of one."""

    terms: tuple[Term, ...]
    ceiling: float  # no training row has a higher Q in any term
    sample: Floats = field(repr=False)

    @classmethod
    def fit(
        cls, summary: Summary, recipe: Recipe, choices: Sequence[Choice], factoring: Factoring = _as_they_are
    ) -> "Ensemble":
        """Factor the chosen polynomials, of which there must be some."""
        sample, terms = summary.sample, []
        for family, views in choices:
            for view in views:
                source, columns = recipe.source_of(view), list(view.columns)
                within = [recipe.views[source].columns.index(column) for column in columns]
                marginal = summary.sums[source].marginal(within, view.degree)
                moments, factor = factoring(marginal, columns, sample.values[columns])
                if factor.error <= FAST_LIMIT:
                    break
            terms.append(Term(source, np.array(columns, dtype=np.int64), family, factor, moments))
        lightest = sample.row_weights.min() if len(sample) else 1.0
        return cls(tuple(terms), summary.weight / lightest, sample.values)

    def lean(self) -> "Ensemble":
        """A copy that can only score, and is much smaller to send."""
        return Ensemble(tuple(replace(term, moments=None) for term in self.terms), self.ceiling, np.empty((0, 0)))

    @property
    def degree(self) -> int:
        return max(term.factor.basis.degree for term in self.terms)

    @property
    def error(self) -> float:
        return max(term.factor.error for term in self.terms)

    @cached_property
    def is_singular(self) -> bool:
        return any(len(term.factor.relations) for term in self.terms)

    def related_columns(self) -> list[tuple[int, ...]]:
        """The features in each relation that every training row obeys."""
        related = (term.columns[list(each)] for term in self.terms for each in term.factor.related_variables())
        return sorted({tuple(columns.tolist()) for columns in related}, key=lambda columns: (len(columns), columns))

    def profile(self) -> Profile:
        factors = [term.factor for term in self.terms]
        return Profile(
            self.degree,
            "exact" if any(isinstance(factor, ExactFactor) for factor in factors) else "fast",
            len(factors),
            sum(factor.basis.size for factor in factors),
            sum(factor.rank for factor in factors),
            10 ** min(max(float(factor.log_condition) for factor in factors), 300),
            float(self.error),
            list(map(list, self.related_columns())) if self.is_singular else [],
        )

    @property
    def level(self) -> float:
        """The score of a row that has the mean Q, which is the rank, in every term: the paper's s(d)."""
        return float(self.combine(np.array([float(term.factor.rank)]) for term in self.terms)[0])

    def score(self, x: Floats) -> Floats:
        """Finite and at least 1. A row that breaks a relation of the training rows scores above them all."""
        worst = np.zeros(1)

        def each() -> Iterator[Floats]:
            nonlocal worst
            for term in self.terms:
                scores, breach = term.evaluate(x)
                worst = worst if breach is None else np.maximum(worst, breach)
                yield scores

        scores = self.combine(each())
        return np.minimum(scores + self.ceiling * worst, HUGE) if worst.any() else scores

    def breaks_relation(self, x: Floats) -> Mask:
        breaches = [term.evaluate(x)[1] for term in self.terms if len(term.factor.relations)]
        return np.any([np.zeros(x.shape[1]), *(breach for breach in breaches if breach is not None)], axis=0)

    def score_as_member(self, x: Floats) -> Floats:
        """The score that each row would get had it been a training row, whose own weight shrinks it."""

        def shrunk(term: Term) -> Floats:
            scores, breach = term.evaluate(x)
            scores /= 1 + scores / self.ceiling
            return scores if breach is None else np.where(breach > 0, self.ceiling, scores)

        return self.combine(map(shrunk, self.terms))

    def score_of_member(self, member_score: float) -> float:
        """Undoes `score_as_member`: exactly for one polynomial, and nearly for several."""
        return member_score / (1 - member_score / self.ceiling) if member_score < self.ceiling else HUGE

    def combine(self, scores: Iterator[Floats]) -> Floats:
        """From each term's Q, the geometric mean of the families.

        Singles and triples each give their own geometric mean. The blocks of a wide row give their highest
        Q, so that one wild value is not averaged away.
        """
        if len(self.terms) == 1:
            return next(scores)
        total, highest = np.zeros(1), None
        for term, q in zip(self.terms, scores, strict=True):
            if term.family is Family.WHOLE:
                highest = q if highest is None else np.maximum(highest, q)
            else:
                total = total + self.weights[term.family] * np.log(q)
        return np.exp(total if highest is None else total + self.weights[Family.WHOLE] * np.log(highest))

    @cached_property
    def weights(self) -> dict[Family, float]:
        """The weight of one term's log Q in the log of the score."""
        counts = Counter(term.family for term in self.terms)
        return {family: 1 / len(counts) / (1 if family is Family.WHOLE else n) for family, n in counts.items()}

    def without(self, dropped: Collection[int]) -> "Ensemble | None":
        """The detector for rows that lack some features, whose values it never looks at."""
        terms = tuple(kept for term in self.terms if (kept := term.without(dropped, self.sample)))
        return Ensemble(terms, self.ceiling, self.sample) if terms else None

    @cached_property
    def _leave_one_out(self) -> list[list[Term | None]]:
        return [[term.without([column], self.sample) for column in term.columns] for term in self.terms]

    def blame(self, x: Floats) -> Floats:
        """Each feature's share, shape (features, rows), of how far log Q falls when one is left out."""

        def log_score(term: Term | None) -> Floats:
            if term is None:
                return np.zeros(x.shape[1])
            scores, breach = term.evaluate(x)
            return np.log(scores) if breach is None else np.log(np.minimum(scores + self.ceiling * breach, HUGE))

        drops = np.zeros(x.shape)
        logs = {term: log_score(term) for term in self.terms if term.family is Family.WHOLE}
        highest = np.max(list(logs.values()), axis=0) if logs else None
        for term, others in zip(self.terms, self._leave_one_out, strict=True):
            own = logs[term] if term in logs else log_score(term)
            weight = self.weights[term.family] * (own == highest if term in logs else 1)
            for column, other in zip(term.columns, others, strict=True):
                drops[column] += weight * np.maximum(own - log_score(other), 0) + 1e-300
        return drops / drops.sum(axis=0)
