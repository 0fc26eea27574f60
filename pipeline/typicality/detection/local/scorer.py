"""The scorer whose reasons name a cell, its expected value and the way in which it is wrong."""

from dataclasses import dataclass

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.columns.census import Texts
from typicality.detection.local.detector import LocalDetector
from typicality.detection.local.explaining.explainer import Explainer
from typicality.detection.local.explaining.sentences import Wording
from typicality.detection.scorer import Reasons, Scorer


@dataclass(frozen=True, eq=False)
class LocalScorer(Scorer):
    detector: LocalDetector
    #: These three serve reasons alone.
    explainer: Explainer | None = None
    wording: Wording | None = None
    in_group: bool = False  # it judges one group of a table, by that group's own rows

    def _member_scores(self, x: Floats, scores: Floats) -> Floats:
        return scores

    def count_codes(self, x: Floats) -> dict[tuple[int, int], int]:
        columns = self.detector.layout.columns
        return {(j, k): rows for j, column in enumerate(columns) for k, rows in enumerate(column.count_codes(x[j]))}

    def reasons(self, x: Floats, texts: Texts) -> Reasons:
        assert self.explainer is not None and self.wording is not None
        notes = [self.wording.note(verdict, in_group=self.in_group) for verdict in self.explainer.verdicts(x, texts)]
        return Reasons(np.array([note.reason for note in notes], dtype=np.int64), notes)
