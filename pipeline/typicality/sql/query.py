"""Write a formula as the steps of a query. They follow `Ensemble.score`, and any change there must be made here too."""

import sys

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import EPS, HUGE, Floats
from typicality.christoffel.exact.factor import CANCELLED
from typicality.detection.polynomials.recipe import Family
from typicality.engine.output_columns import FLAG, SCORE
from typicality.engine.reading.blocks import missing_codes
from typicality.model.definition import Variables
from typicality.sql.dialect import GROUP, PREFIX, SOURCE, Columns, Dialect, Kind, Lookup, case, total
from typicality.sql.doubles import MONOMIAL_RANGE, NEGLIGIBLE
from typicality.sql.formula import Formula, GroupedTerm
from typicality.sql.names import group_values
from typicality.version import __version__

_ARROW_TYPES: dict[Kind, pa.DataType] = {
    "number": pa.float64(),
    "single": pa.float32(),
    "time": pa.timestamp("us"),
    "boolean": pa.bool_(),
}
_LARGEST = sys.float_info.max
#: Relations are made this much smaller, so that the query can tell where their squares would overflow.
_SHRINK = 2.0**-20
_INFINITY = "'Infinity'::float8"
_FOUND, _SCORE = f"{PREFIX}found", f"{PREFIX}score"


def write_query(formula: Formula, variables: Variables, dialect: Dialect, table: list[str], products: int) -> str:
    steps = _Steps(formula, variables, dialect)
    select = dialect.select(
        ".".join(map(dialect.name, table)),
        [steps.read(), *steps.find_group(), steps.transform(), *steps.evaluate(), *steps.combine()],
        steps.decide(),
        products,
    )
    return f"-- Written by typicality {__version__}. It gives the table's rows, with {SCORE} and {FLAG}.\n{select}"


def _own(word: str, index: int) -> str:
    """The name of one of the query's own columns."""
    return f"{PREFIX}{word}{index + 1}"


class _Steps:
    def __init__(self, formula: Formula, variables: Variables, dialect: Dialect) -> None:
        self._formula, self._variables, self._sql = formula, variables, dialect
        self._singular = [k for k, term in enumerate(formula.terms) if term.relations.size]

    def read(self) -> Columns:
        columns = {_own("raw", j): self._feature(name) for j, name in enumerate(self._variables.features)}
        for j, name in enumerate(self._variables.groups):
            # With a mark before every value, null has a name of its own, and the groups can be joined by hash.
            text = self._sql.group_text(f"{SOURCE}.{self._sql.name(name)}")
            columns[_own("key", j)] = f"coalesce('=' || {text}, 'null') COLLATE \"C\""
        return Columns("Read each feature as a double, and any group as text.", columns)

    def _feature(self, name: str) -> str:
        branches = []
        for condition, value, kind in self._sql.readings(f"{SOURCE}.{self._sql.name(name)}"):
            codes = missing_codes(self._variables.missing, _ARROW_TYPES[kind])
            if listed := ", ".join(map(self._sql.literal, codes[np.isfinite(codes)])):
                value = f"CASE WHEN {value} NOT IN ({listed}) THEN {value} END"
            branches.append((condition, value))
        return case(branches)

    def find_group(self) -> list[Columns | Lookup]:
        if not (count := len(self._variables.groups)):
            return []
        rows = []
        for place, key in enumerate(self._formula.keys, 1):
            names = ["null" if value is None else f"={value}" for value in group_values(key, count)]
            rows.append([*map(self._sql.text, names), str(place)])
        condition = " AND ".join(f"{_own('key', j)} = {_own('name', j)}" for j in range(count))
        return [Lookup("Find the row's group.", [*(_own("name", j) for j in range(count)), _FOUND], rows, condition)]

    def transform(self) -> Columns:
        literal, columns = self._sql.literal, {}
        for j, transform in enumerate(self._variables.transforms):
            raw, tenth = _own("raw", j), literal(0.1)
            usable, value = f"abs({raw}) <= {literal(_LARGEST)}", raw
            if transform == "log":
                usable, value = f"{usable} AND {raw} > -{tenth}", f"ln({raw} + {tenth}) * {tenth}"
            columns[_own("x", j)] = f"CASE WHEN {usable} THEN {value} END"
        if self._variables.groups:
            columns[GROUP] = f"coalesce({_FOUND}, 1)"
        return Columns("Transform the features. An unusable value becomes null.", columns)

    def evaluate(self) -> list[Columns]:
        names: dict[str, str] = {}  # by expression, as many terms centre and scale a feature alike
        sums = {}
        for k, term in enumerate(self._formula.terms):
            expressions = [self._standardised(term, place) for place in range(len(term.columns))]
            u = [names.setdefault(expression, _own("u", len(names))) for expression in expressions]
            q = self._sql.sum_of_squares(term.basis, u, _flushed(term.orthonormal))
            sums[_own("q", k)] = self._sql.clamped(q, 1, HUGE)
            if k in self._singular:
                relations, cancelled = _flushed(term.relations * _SHRINK), CANCELLED if term.is_exact else 0
                squares = self._sql.sum_of_squares(term.basis, u, relations, cancelled)
                sums[_own("squares", k)] = case([(self._is_out_of_reach(term, u), _INFINITY), (None, squares)])
        standardised = {name: expression for expression, name in names.items()}
        return [
            Columns("Centre and scale, within bounds that keep every product in range.", standardised),
            Columns("Q is the sum of the squares of the orthonormal polynomials.", sums),
        ]

    def _standardised(self, term: GroupedTerm, place: int) -> str:
        feature, centre, scale = term.columns[place], term.centre[:, place], term.scale[:, place]
        bound, number = _bound(term), self._sql.number
        near = scale / bound
        if self._variables.transforms[feature] == "log":
            # A constant must stay at its centre, though the database's logarithm may differ in the last bits.
            near = np.maximum(near, 4 * EPS * np.abs(centre))
        offset = f"{_own('x', feature)} - {number(centre)}"
        bounded = f"least(greatest({offset}, {number(-bound * scale)}), {number(bound * scale)})"
        return f"CASE WHEN abs({offset}) > {number(near)} THEN {bounded} / {number(scale)} ELSE 0 END"

    def _is_out_of_reach(self, term: GroupedTerm, u: list[str]) -> str:
        """Whether a feature of a relation was held to its bound, and so may have been far enough out to overflow."""
        is_related = term.relations.any(axis=1) @ (term.basis.exponents() > 0)  # shape (groups, columns)
        bounds = np.where(is_related, _bound(term), _LARGEST)
        tests = [f"abs({u[j]}) >= {self._sql.number(bounds[:, j])}" for j in np.flatnonzero(is_related.any(axis=0))]
        return total(tests, " OR ")

    def combine(self) -> list[Columns]:
        score = self._mean([_own("q", k) for k in range(len(self._formula.terms))])
        breaches = {_own("breach", k): self._breach(k) for k in self._singular}
        if breaches:
            penalty = f"{self._sql.number(self._formula.ceiling)} * greatest({', '.join(breaches)})"
            score = f"least({score} + {penalty}, {self._sql.literal(HUGE)})"
        steps = [Columns("Measure how far the row breaks a relation that held in training.", breaches)]
        return [*(steps if breaches else []), Columns("Combine the terms.", {_SCORE: score})]

    def _breach(self, k: int) -> str:
        """As in `Term.evaluate`: 0, or from 2 up."""
        squares, q = _own("squares", k), f"{_own('q', k)} * {self._sql.literal(_SHRINK**2)}"
        return case(
            [
                (f"{squares} <= {q}", "0"),
                (f"{squares} > {self._sql.literal(_LARGEST * _SHRINK**2)}", _INFINITY),
                (None, f"2 + ln({squares}) - ln({q})"),
            ]
        )

    def _mean(self, scores: list[str]) -> str:
        """As in `Ensemble.combine`."""
        if len(scores) == 1:
            return scores[0]
        pairs = list(zip(self._formula.terms, scores, strict=True))
        logs = [f"{self._sql.number(term.weight)} * ln({q})" for term, q in pairs if term.family is not Family.WHOLE]
        if whole := [(term.weight, q) for term, q in pairs if term.family is Family.WHOLE]:
            weights, blocks = zip(*whole, strict=True)
            logs.append(f"{self._sql.number(np.max(weights, axis=0))} * ln(greatest({', '.join(blocks)}))")
        return f"exp({total(logs)})"

    def decide(self) -> dict[str, str]:
        needed = [_own("x", j) for j in range(len(self._variables.features))]
        if self._variables.groups:
            needed.append(_FOUND)
        is_scored = total([f"{name} IS NOT NULL" for name in needed], " AND ")
        judged = _SCORE
        if self._formula.flags_as_member:
            judged = self._mean([self._as_member(k) for k in range(len(self._formula.terms))])
        return {
            SCORE: f"CASE WHEN {is_scored} THEN {_SCORE}::float8 END",
            FLAG: f"({is_scored} AND {judged} > {self._sql.number(self._formula.threshold)})",
        }

    def _as_member(self, k: int) -> str:
        """As in `Ensemble.score_as_member`."""
        q, ceiling = _own("q", k), self._sql.number(self._formula.ceiling)
        shrunk = f"{q} / (1 + {q} / {ceiling})"
        return f"CASE WHEN {_own('breach', k)} > 0 THEN {ceiling} ELSE {shrunk} END" if k in self._singular else shrunk


def _bound(term: GroupedTerm) -> float:
    """On the size of a standardised value."""
    return float(MONOMIAL_RANGE ** (1 / term.basis.degree))


def _flushed(coefficients: Floats) -> Floats:
    return np.where(np.abs(coefficients) < NEGLIGIBLE, 0.0, coefficients)
