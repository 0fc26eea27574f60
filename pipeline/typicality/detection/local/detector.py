"""Score and explain rows of the table's own columns, by way of the terms that `core` has fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from typicality.christoffel.arrays import HUGE, Floats, take_rows
from typicality.columns.census import Census
from typicality.columns.words import is_word
from typicality.detection.local import core
from typicality.detection.local.layout import Layout, TermKind
from typicality.detection.scorer import Profile
from typicality.detection.summary import Summary
from typicality.detection.threads import side_by_side

#: What an impossible time adds to a score, which is about what a wild number gets.
_IMPOSSIBLE = 1e5
#: What a value adds that is near the others and wrong all the same: just below zero, or a peak on the wrong day.
_OUT_OF_PLACE = 500
#: With fewer rows a fit is mostly Python, which threads only slow down.
_SHARED_ROWS = 4000


@dataclass(frozen=True, eq=False)
class LocalDetector:
    layout: Layout
    arrays: Mapping[str, np.ndarray]  # all that was fitted, as it is stored

    @classmethod
    def fit(cls, layout: Layout, census: Census, summary: Summary, *, robust: bool, whole: bool) -> "LocalDetector":
        """`whole` says that the summary is of the same rows as the census, and not of one group."""
        training = _training(layout, census, summary, whole)
        model = core.fit(training, robust=robust, each=side_by_side if len(summary.sample) >= _SHARED_ROWS else map)
        return cls(layout, model.to_arrays())

    @cached_property
    def model(self) -> core.LocalModel:
        """Made from the stored arrays even after a fit, so that a saved model cannot score otherwise."""
        return core.LocalModel.from_arrays(self.arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {"layout": self.layout, "arrays": self.arrays}

    @cached_property
    def level(self) -> float:
        """The mean score, less the wild ones that would make it."""
        scores = self.model.held_out
        return float(scores.clip(max=np.quantile(scores, 0.99)).mean()) if len(scores) else 1.0

    def score(self, x: Floats) -> Floats:
        """NaN for a row that has no value at all."""
        rows = core.batch_rows(len(self.layout.terms))
        batches = [x[:, start : start + rows] for start in range(0, max(x.shape[1], 1), rows)]
        return np.concatenate(list(side_by_side(partial(self._score, self.model), batches)))

    def _score(self, model: core.LocalModel, x: Floats) -> Floats:
        z = self.layout.derive(x)
        scores = model.score(z)
        if self.layout.floored_terms:
            scores[np.logical_or.reduce([z[k] < 0 for k in self.layout.floored_terms])] += _OUT_OF_PLACE
        if self.layout.peaks:
            scores[self.layout.on_the_wrong_day(z).any(axis=0)] += _OUT_OF_PLACE
        if len(blank := np.flatnonzero(np.isnan(scores))):
            scores[blank] = np.where(np.isnan(take_rows(x, blank)[self.layout.used]).all(axis=0), np.nan, 1.0)
        if self.layout.time_columns:
            wrong = self.layout.impossible(x).any(axis=0)
            scores[wrong] = np.minimum(np.fmax(scores[wrong], 1) + _IMPOSSIBLE, HUGE)
        return scores

    def score_as_member(self, x: Floats) -> Floats:
        """A fitted row is judged by the other rows alone, so it scores as a new one does."""
        return self.score(x)

    def score_of_member(self, member_score: float) -> float:
        return min(member_score, HUGE)

    def explain(self, z: Floats) -> core.Blame:
        """A person would fix a negative price first, however well the rest of its row agrees with it. So too a peak
        on the wrong day. An infinity is always blamed, so it stands in for both. The day then says what was due."""
        wrong_day = self.layout.on_the_wrong_day(z)
        out_of_place = self.layout.negative(z) | wrong_day
        blame = self.model.explain(np.where(out_of_place, -np.inf, z))
        for k, marker, divide in self.layout.peaks:
            missed = wrong_day[k] & (z[marker] == 1)
            misplaced = wrong_day[k] & divide.looks_special(z[k])
            for rows, usual in ((missed, divide.special), (misplaced, divide.ordinary)):
                blame.low[k, rows], blame.expected[k, rows], blame.high[k, rows] = usual
                blame.given[rows & (blame.column == k)] = marker, -1, -1
        return blame

    def blame(self, x: Floats) -> Floats:
        shares = np.zeros(x.shape)
        np.add.at(shares, [term.column for term in self.layout.terms], self.explain(self.layout.derive(x)).shares)
        shares[self.layout.time_columns] += 100.0 * self.layout.impossible(x)
        return shares / shares.sum(axis=0)

    def lean(self) -> "LocalDetector":
        return self

    def profile(self) -> Profile:
        return Profile(1, "local", self.model.regions)


def _training(layout: Layout, census: Census, summary: Summary, whole: bool) -> core.TrainingSample:
    """What `core` is to fit: the terms of the sampled rows, and what is known of each term over all the rows."""
    z = layout.derive(summary.sample.values)
    scale = summary.rows / z.shape[1]  # how many rows each sampled one stands for
    missing, levels = np.isnan(z).sum(axis=1) * scale, {}
    for k, term in enumerate(layout.terms):
        column, labels = layout.columns[term.column], census.labels.get(term.column)
        if not column.required or column.codes or column.possible:
            missing[k] = max(missing[k], 1)  # A null that the sample or the group happens to lack is no surprise.
        if term.kind == TermKind.LEVELS and whole and labels and labels.complete:
            levels[k] = core.Levels(labels.values, labels.counts, True)
        elif term.kind == TermKind.LEVELS:
            is_level = ~np.isnan(z[k]) & ~is_word(summary.sample.values[term.column])
            values, counts = np.unique(z[k][is_level], return_counts=True)
            levels[k] = core.Levels(values, counts * scale, summary.sample.complete or 1 not in counts)
    context = frozenset(k for k, term in enumerate(layout.terms) if term.is_context)
    return core.TrainingSample(z, summary.sample.weights, missing, levels, context)
