"""From the scores of the sample to thresholds and p-values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from typicality.christoffel.arrays import HUGE, Floats
from typicality.christoffel.factor import PROMISE
from typicality.detection.sample import Sample

#: Scores this close count as tied, so that a flag does not hang on the last bits of a sum.
TIE = 1e-9


def nearest_threshold(scores: Floats, weight_from: Floats, wanted: float) -> float:
    """The threshold above which the weight is nearest to that wanted. Tied rows all fall on one side.

    `scores` ascend, and `weight_from[k]` is the weight of `scores[k:]`.
    """
    if not len(scores):
        return HUGE / 2
    edge = scores[max(int(np.sum(weight_from[:-1] > wanted * (1 + TIE))) - 1, 0)]
    below, above = edge * (1 - TIE), edge * (1 + TIE)
    first, end = np.searchsorted(scores, [below, above], side="right")
    if first and weight_from[first] - wanted < wanted - weight_from[end] - TIE * wanted:
        above = min(scores[first - 1] * (1 + TIE), below)
    return min(float(above), HUGE / 2)


@dataclass(frozen=True, eq=False)
class Calibration:
    scores: Floats  # ascending
    weight_from: Floats  # the weight of scores[k:], with a final 0
    complete: bool

    @classmethod
    def of(cls, scores: Floats, sample: Sample) -> Self:
        order = np.argsort(scores)[: np.count_nonzero(~np.isnan(scores))]  # A row with no values has no score.
        weight_from = np.append(np.cumsum(sample.row_weights[order][::-1])[::-1], 0.0)
        return cls(scores[order], weight_from, sample.complete)

    @classmethod
    def unweighted(cls, ascending: Floats) -> Self:
        return cls(ascending, np.arange(len(ascending), -1.0, -1), complete=False)

    def threshold(self, share: float) -> float:
        """The threshold that comes nearest to flagging a share of the rows."""
        # On average, (j + 1) / (m + 1) of a table scores above the (j + 1)-th highest of a sample of m.
        count = len(self.scores)
        share = share if self.complete or not count else (share * (count + 1) - 1) / count
        return nearest_threshold(self.scores, self.weight_from, share * self.weight_from[0])

    def taking_in_ties(self, threshold: float, share: float) -> float:
        """The threshold, or a lower one if it stops short of a share because many rows tie just below it."""
        below = self.scores[: np.searchsorted(self.scores, threshold, side="right")]
        if not len(below) or self.share_above(threshold) >= share:
            return threshold
        is_tie = len(below) > 1 and below[-2] >= below[-1] * (1 - TIE)
        return float(below[-1]) * (1 - TIE) if is_tie else threshold

    def share_above(self, threshold: float) -> float:
        above = self.weight_from[np.searchsorted(self.scores, threshold, side="right")]
        return float(above / self.weight_from[0]) if len(self.scores) else 0.0

    def chance_above(self, threshold: float) -> float:
        """For a new row, which may outscore the whole sample."""
        return self.share_above(threshold) + 1 / (len(self.scores) + 1)

    def alarm_level(self, alpha: float) -> float:
        """The member score above which the p-value is at most alpha."""
        allowed = int(alpha * (len(self.scores) + 1) * (1 + TIE))
        return float(self.scores[-allowed]) / (1 - PROMISE) if allowed else np.inf

    def pvalues(self, member_scores: Floats) -> Floats:
        """Conformal p-values, from scores that `Detector.score_as_member` has made comparable."""
        at_least = self.weight_from[np.searchsorted(self.scores, member_scores * (1 - PROMISE))]
        unit = self.weight_from[0] / len(self.scores) if len(self.scores) else 1.0
        return np.where(np.isnan(member_scores), np.nan, (unit + at_least) / (unit + self.weight_from[0]))
