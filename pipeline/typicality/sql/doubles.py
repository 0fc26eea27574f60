"""What double precision can do for a model: the range that a query keeps to, and the error that it adds."""

from collections.abc import Sequence

import numpy as np

from typicality.christoffel.arrays import EPS, HUGE, Floats
from typicality.christoffel.factor import PROMISE, Factor
from typicality.detection.polynomials.detector import Ensemble, Term
from typicality.detection.polynomials.recipe import Family

#: PostgreSQL stops a query at any overflow or underflow. So a monomial is held to this size and its inverse,
#: which is far enough out for Q to have reached `HUGE`.
MONOMIAL_RANGE = 1e200
#: Smaller coefficients and values of a polynomial count for nothing, and larger values give a Q of `HUGE`.
NEGLIGIBLE, LARGEST_VALUE = 1e-100, HUGE**0.5
_NUDGED_ROWS = 1000


def error_in_doubles(detector: Ensemble, transforms: Sequence[str]) -> float:
    """An estimate of the relative error that a query adds to any row's score. It errs high, tenfold or more."""
    # A database's logarithm may differ in its last bit. A larger nudge of some sampled rows shows what that does.
    rows = np.ascontiguousarray(detector.sample[:, : _NUDGED_ROWS if "log" in transforms else 0])
    signs = np.random.default_rng(0).choice([-1, 1], rows.shape) * (np.array(transforms) == "log")[:, None]
    nudged = rows * (1 + 16 * EPS * signs)
    errors = [(term.family, _term_error(term, rows, nudged)) for term in detector.terms]
    whole = max((error for family, error in errors if family is Family.WHOLE), default=0.0)
    others = sum(detector.weights[family] * error for family, error in errors if family is not Family.WHOLE)
    return detector.weights.get(Family.WHOLE, 0.0) * whole + others


def _term_error(term: Term, rows: Floats, nudged: Floats) -> float:
    """A sum of squares loses digits with the root of the condition, where factoring loses them with the condition.

    So a factor that had to be made in decimals can often be evaluated in doubles.
    """
    factor = term.factor
    if factor.error > PROMISE or factor.log_condition > 30 or not _is_in_range(factor):
        return np.inf
    rounding = 4 * EPS * 10 ** (factor.log_condition / 2)
    logarithm = np.abs(term.evaluate(nudged)[0] / term.evaluate(rows)[0] - 1).max() if rows.size else 0.0
    flushing = MONOMIAL_RANGE ** (-1 / factor.basis.degree) * np.abs(factor.orthonormal).max()
    return float(rounding + logarithm + flushing)


def _is_in_range(factor: Factor) -> bool:
    """Whether no step of the query can overflow, and no coefficient that matters is taken for zero."""
    leading = np.array([row[np.flatnonzero(row)[-1]] if row.any() else 0 for row in factor.orthonormal])
    return bool(
        np.abs(leading).min() >= 1e-40
        and np.abs(factor.orthonormal).max() <= 1e40
        and np.abs(factor.relations).max(initial=0) <= 1e105
        and np.abs(factor.centre).max() <= 1e100
        and 1e-100 <= factor.scale.min() <= factor.scale.max() <= 1e100
    )
