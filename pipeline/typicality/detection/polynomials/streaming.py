"""Continue a fit one row at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from typicality.christoffel.arrays import HUGE, Floats
from typicality.christoffel.online import sweep
from typicality.detection.polynomials.detector import Ensemble
from typicality.errors import InputError

_CHUNK = 8192


class OnlineScorer:
    """Continues a fit row by row. Get one from `ChristoffelDetector.online`.

    It keeps the Cholesky factor of the summed moments, written in the orthonormal polynomials of the fit
    that it started from, and updates it by rotations, which unlike Woodbury's formula do not drift.
    Each method takes one row, or an array of shape (rows, features), and returns one Q per row.
    """

    def __init__(self, detector: Ensemble, weight: float, to_block: Callable[[Any], Floats]) -> None:
        self._detector, self._weight, self._to_block = detector, weight, to_block
        self._roots = [np.sqrt(weight) * np.eye(term.factor.rank) for term in detector.terms]

    def score(self, rows: ArrayLike) -> Floats:
        """Q under all the rows so far. Nothing is absorbed."""
        x = self._to_block(rows)
        return np.where(self._detector.breaks_relation(x), self._detector.score(x), self._run(x, absorb=False))

    def step(self, rows: ArrayLike) -> Floats:
        """For each row in turn, Q under the rows before it; then the row is absorbed."""
        x = self._to_block(rows)
        # Both checks come first, so that a refused call changes nothing.
        if (breaking := self._detector.breaks_relation(x)).any():
            raise InputError(
                f"row {breaking.argmax()} breaks a relation that held in the first fit, and absorbing it would "
                "change the rank. Give it to partial_fit, then call online() again."
            )
        if (far := self._detector.score(x) > 1e16 * self._weight).any():
            raise InputError(
                f"row {far.argmax()} is too far out to absorb accurately by rotations. Skip it, or give it to "
                "partial_fit and call online() again."
            )
        return self._run(x, absorb=True)

    def _run(self, x: Floats, *, absorb: bool) -> Floats:
        scores = np.empty(x.shape[1])
        for start in range(0, len(scores), _CHUNK):
            rows = x[:, start : start + _CHUNK]
            each = (
                np.fmin(sweep(root, term.factor.whiten(rows, term.columns).T.copy(), self._weight, absorb), HUGE)
                for term, root in zip(self._detector.terms, self._roots, strict=True)
            )
            scores[start : start + _CHUNK] = self._detector.combine(each)
            self._weight += rows.shape[1] * absorb
        return scores
