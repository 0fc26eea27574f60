"""`arithmetic`: a sum, difference or product that does not hold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.columns.phrases import plain_number
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.identities import Identity, candidates, completed
from typicality.rules.evidence.segments import Segment, explaining, outside
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, tally
from typicality.rules.training import Training

_MOST_COLUMNS, _MOST_TRIED, _MOST_RULES, _TESTED_ROWS, _LEAST_ROWS = 64, 400, 30, 4000, 20
#: An identity may fail in these shares of the rows. If it always fails on one side, a term is likely to be missing.
_MOST_IF_ONE_SIDED, _MOST_IF_SCATTERED, _MOST_IF_DIRTY = 0.02, 0.25, 0.5
#: Fees and segments may except this share. Many failures must be off by this share of the total, and not be revisions.
_MOST_EXCEPTED, _LEAST_ERROR, _PLAINLY = 0.25, 0.05, 2.5
#: Two of its columns must have so many values.
_LEAST_VALUES = 4
#: With one of its columns taken from other rows, it must fail in this share of the rows where that column differs.
_TELLING = 0.6
#: Sums and whole numbers are exact, unless this share of the rows are only just off, and more than are
#: far off.
_JUST_OFF = 0.03
#: A residual is a fee or a discount that the table leaves out, if so many rows have it, and these shares of the
#: failures and of all the rows.
_FEE_ROWS, _FEE_SHARE, _FEE_SHARE_OF_ALL = 4, 0.15, 0.01
#: A term is blamed in place of the total if that leaves a row this much less unusual.
_RATHER = 1.1


class Failure(NamedTuple):
    total: float
    result: float


@dataclass(frozen=True, eq=False)
class Arithmetic(Rule):
    kind = FaultKind.ARITHMETIC

    columns: list[Column]  # the lines that the identity speaks of, the total first
    identity: Identity
    steps: Floats  # that each is rounded to, or 0
    slack: float  # how many times what rounding explains a residual may be
    fees: Floats
    segment: Segment | None  # where it does not hold
    confidence: float

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        columns = [each for each in training.columns if _is_amount(each, training)][:_MOST_COLUMNS]
        x = training.some_rows(columns, _TESTED_ROWS)
        steps = np.array([_step(column) for column in columns])
        rules, tried = list[Self](), set[frozenset[int]]()
        for identity in candidates(x, steps) if len(columns) >= 2 and len(training) >= _LEAST_ROWS else ():
            if len(tried) >= _MOST_TRIED or len(rules) >= _MOST_RULES:
                break
            identity = completed(identity, x, steps)
            if (key := frozenset(identity.columns)) in tried or (len(key) < 3 and not identity.constant):
                continue
            tried.add(key)
            own = identity._replace(total=0, terms=list(range(1, len(key))))
            rule = cls([columns[j] for j in identity.columns], own, steps[identity.columns], 1.0, np.empty(0), None, 0)
            if (fitted := rule._fitted(training)) and not fitted._follows_from(rules):
                rules.append(fitted)
        return iter(rules)

    def _fitted(self, training: Training) -> Self | None:
        """With its tolerance and its real exceptions, if it is a rule at all."""
        x = self._lines(training.x)[:, training.shuffled]
        x = x[:, _are_known(x)][:, :_TESTED_ROWS]
        rule = self._with_tolerance(x) if x.shape[1] >= _LEAST_ROWS else None
        if rule is None or rule._fails(x).mean() > _MOST_IF_DIRTY or not rule._is_telling(x):
            return None
        x = self._lines(training.x)
        residual, fails, known = self.identity.residual(x).round(6), rule._fails(x), _are_known(x)
        values, counts = np.unique(residual[fails], return_counts=True)
        fees = values[counts >= max(_FEE_ROWS, _FEE_SHARE * fails.sum(), _FEE_SHARE_OF_ALL * known.sum())]
        segment = explaining(training, fails, known, [column.index for column in self.columns])
        is_partial = bool(len(fees) or segment)
        if is_partial and fails.sum() > _MOST_EXCEPTED * known.sum():
            return None
        fails = rule._fails_plainly(x) & ~np.isin(residual, fees) & outside(segment, training)
        most = _MOST_IF_ONE_SIDED / (4 if is_partial else 1)
        if not is_partial and _look_like_errors(residual[fails], x[0, fails]):
            most = _MOST_IF_DIRTY if training.is_dirty else _MOST_IF_SCATTERED
        if fails.sum() > max(most * known.sum(), 0 if is_partial else 2):
            return None
        confidence = 0.85 if is_partial or fails.sum() > 0.02 * known.sum() else 0.95
        return replace(rule, fees=fees, segment=segment, confidence=confidence)

    def _with_tolerance(self, x: Floats) -> Self | None:
        """Where many residuals are only just too large, the columns were rounded more than once."""
        far = np.count_nonzero(self._fails(x))
        for steps in (0 * self.steps, np.where(self.steps == 1, 0, self.steps))[self.identity.is_product :]:
            exact = replace(self, steps=steps)
            if np.count_nonzero(exact._fails(x)) - far <= max(_JUST_OFF * x.shape[1], far):
                return exact
        for slack in (1.0, 3.0, 9.0):
            failures, far = (replace(self, slack=each)._fails(x).sum() for each in (slack, 3 * slack))
            if far >= 0.75 * failures:
                return replace(self, slack=slack)
        return None

    def _is_telling(self, x: Floats) -> bool:
        """Small numbers add up by chance, and a term that is nearly always zero takes no part."""
        x = x[:, ~self._fails(x)]
        if sum(len(np.unique(line)) >= _LEAST_VALUES for line in x) < 2:
            return False
        for j in range(len(x)):
            mixed = x.copy()
            mixed[j] = np.roll(x[j], 1)
            differs = mixed[j] != x[j]
            if differs.sum() < 4 and len(x) > 3 and np.median(x[j]):
                continue  # A steady term takes part all the same.
            if differs.sum() < 4 or self._fails(mixed)[differs].mean() < _TELLING:
                return False
        return True

    def _follows_from(self, rules: list[Self]) -> bool:
        """A long sum may be only some shorter ones added up."""
        sums = [rule for rule in [*rules, self] if not rule.identity.is_product]
        if self.identity.is_product or len(sums) < 2:
            return False
        vectors = np.zeros((len(sums), max(column.index for rule in sums for column in rule.columns) + 1))
        for vector, rule in zip(vectors, sums, strict=True):
            vector[[column.index for column in rule.columns]] = [-1, *rule.identity.signs]
        return bool(np.linalg.matrix_rank(vectors) < len(sums))

    def _lines(self, x: np.ndarray) -> np.ndarray:
        return x[[column.index for column in self.columns]]

    def _fails(self, x: Floats) -> Mask:
        return np.abs(self.identity.residual(x)) > self.slack * self.identity.rounding(x, self.steps) * (1 + 1e-9)

    def _fails_plainly(self, x: Floats) -> Mask:
        """A total may have been worked out from terms that were rounded otherwise."""
        return replace(self, slack=_PLAINLY * self.slack)._fails(x)

    def check(self, rows: Rows) -> Iterator[Break]:
        x = self._lines(rows.x)
        failing = np.flatnonzero(self._fails_plainly(x) & outside(self.segment, rows))
        failing = failing[~np.isin(self.identity.residual(x[:, failing]).round(6), self.fees)]
        failing = failing[~self._lines(rows.faulty[:, failing]).any(axis=0)]  # Its sentence would not be of the table.
        if not len(failing):
            return
        x = x[:, failing]
        solutions = np.array([self.identity.solved_for(k, x) for k in range(len(x))])
        scores = np.array([rows.scores_if(failing, {c.index: s}) for c, s in zip(self.columns, solutions, strict=True)])
        scores[1:] *= _RATHER
        scores[~np.isfinite(solutions)] = np.inf
        results = self.identity.result(x)
        for k, (row, blamed) in enumerate(zip(failing.tolist(), scores.argmin(axis=0).tolist(), strict=True)):
            column, evidence = self.columns[blamed], Failure(float(x[0, k]), float(results[k]))
            right = plain_number(float(solutions[blamed, k]), column.profile.decimals)
            is_clear = np.partition(scores[:, k], 1)[1] >= _RATHER * scores[blamed, k]
            expected = (
                right if is_clear and column.feature.kind != "duration" else None
            )  # Its notation may be the fault.
            yield Break(np.array([row]), column.index, self.confidence, evidence, expected, float(expected or "nan"))

    def count(self, rows: Rows) -> Ints:
        x = self._lines(rows.raw)
        known = _are_known(x)
        return tally(known & ~self._fails(x), known)

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        total, (seen, result) = self.columns[0], found.evidence
        noun = "product" if self.identity.is_product else "sum" if min(self.identity.signs) > 0 else "result"
        decimals = None if total.profile.decimals is None else max(total.profile.decimals, 2)
        here = f"Here it is {total.written(seen)}, and the {noun} is {plain_number(result, decimals)}."
        note = f"{self.statements(counted)[0]} {here}"
        blamed = next(column for column in self.columns if column.index == found.column)
        if found.expected is None:
            return f"{note} Any of these cells may be the wrong one."
        return note if blamed is total else f"{note} The likeliest wrong cell is {blamed.name}, which is {value}."

    def statements(self, counted: Counted) -> list[str]:
        holding, known = counted.counts
        rounded = ", to within rounding," if self.steps.any() else ""
        return [f"{_named(self.columns[0])} is {self._formula()}{rounded} in {holding:,} of {counted.rows(known)}."]

    def _formula(self) -> str:
        names, constant = list(map(_named, self.columns[1:])), self.identity.constant
        if self.identity.is_product:
            factor = f" / {1 / constant:,.0f}" if constant < 1 else f" × {constant:,.0f}" if constant > 1 else ""
            return " × ".join(names) + factor
        terms = sorted(zip(names, self.identity.signs, strict=True), key=lambda term: -term[1])
        text = "".join(f" {'+' if sign > 0 else '−'} {name}" for name, sign in terms)
        return f"{constant:g}{text}" if constant else text.removeprefix(" + ").strip()

    @property
    def watched(self) -> list[Column]:
        return self.columns


def _look_like_errors(residuals: Floats, totals: Floats) -> bool:
    """They lie on both sides, or else are mostly so large that no missing term could make them."""
    if len(residuals) < 3:
        return False
    size = np.median(np.abs(residuals) / np.maximum(np.abs(totals), np.abs(totals - residuals)))
    return bool(size >= (_LEAST_ERROR if 0.15 <= np.mean(residuals > 0) <= 0.85 else 0.75))


def _named(column: Column) -> str:
    return f"{column.name} in seconds" if column.feature.kind == "duration" else column.name


def _are_known(x: Floats) -> Mask:
    return np.logical_and.reduce(np.isfinite(x))


def _is_amount(column: Column, training: Training) -> bool:
    is_number = column.feature.kind in ("number", "duration") and not column.is_identifier and not column.is_moment
    return is_number and len(training.levels(column).values) > 0


def _step(column: Column) -> float:
    return 0.0 if column.profile.decimals is None else 10.0**-column.profile.decimals
