"""The scorer whose reasons name a cell, its expected value and the kind of fault."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from typicality.christoffel.arrays import Floats, Mask
from typicality.detection.block import is_unreadable
from typicality.detection.local.core import Blame
from typicality.detection.local.detector import LocalDetector
from typicality.detection.local.layout import Layout
from typicality.detection.local.notes import Wording
from typicality.detection.scorer import Note, Reasons, Scorer, Texts


@dataclass(frozen=True, eq=False)
class LocalScorer(Scorer):
    detector: LocalDetector
    wording: Wording | None = None

    def _member_scores(self, x: Floats, scores: Floats) -> Floats:
        return scores

    def count_codes(self, x: Floats) -> dict[tuple[int, int], int]:
        counts: dict[tuple[int, int], int] = {}
        for j, column in enumerate(self.detector.layout.columns):
            found = [x[j] == code for code in column.codes] + ([is_unreadable(x[j])] if column.wordy_rows else [])
            counts |= {(j, k): int(np.count_nonzero(rows)) for k, rows in enumerate(found)}
        return counts

    def reasons(self, x: Floats, texts: Texts) -> Reasons:
        assert self.wording is not None
        layout, wording = self.detector.layout, self.wording
        z, impossible = layout.derive(x), np.zeros(x.shape, dtype=bool)
        impossible[layout.checked] = layout.impossible(x)
        bridges = _bridges(layout, x, impossible)
        blame = self.detector.explain(np.where(bridges, np.inf, z))  # An infinity is given an expected value.
        answers = np.stack([blame.expected, blame.low, blame.high], axis=-1)
        labels = self._labels(x, blame.wrong & ~np.isnan(z), texts)
        farthest, wrongs = wording.farthest(x), _in_order(blame, layout.negative(z))
        rare = self.detector.model.rare_levels(z)
        timeless: Mask = np.logical_or.reduce(impossible)
        # Most flagged rows are only remote, and words for a cell that fits would be thrown away.
        remote = (_fits(layout, z, blame, [wrong[0] for wrong in wrongs]) & ~timeless).tolist()
        columns, notes = np.empty(x.shape[1], dtype=np.int64), list[Note]()
        for i, (row, wrong, extremes) in enumerate(zip(x.T, wrongs, farthest, strict=True)):
            cells = [
                wording.cell(
                    term, row, float(z[k, i]), answers[k, i].tolist(), labels.get((term.column, i)), rare=rare[k, i]
                )
                for k in (() if remote[i] and extremes else wrong)
                if (term := layout.terms[k]) and not bridges[k, i]
            ]
            if timeless[i]:
                gaps = {layout.terms[k]: answers[k, i] for k in np.flatnonzero(bridges[:, i])}
                times = np.flatnonzero(impossible[:, i]).tolist()
                others = [cell for cell in cells if cell.plain and cell.fault != "is missing"]
                cells = [wording.impossible(j, row, labels.get((j, i)), gaps) for j in times] + others
            if not cells or (cells[0].fits and not cells[0].plain):
                notes.append(wording.whole_row_note(cells, extremes))
                columns[i] = notes[-1].feature
                continue
            given = blame.given[i].tolist() if wrong[0] == blame.column[i] and not timeless[i] else []
            unfit = [cells[0], *(cell for cell in cells[1:] if not cell.fits)]
            notes.append(
                wording.note(unfit, [layout.terms[k] for k in given if k >= 0], narrowed=bool(blame.narrowed[i]))
            )
            columns[i] = cells[0].column
        return Reasons(columns, notes)

    def _labels(self, x: Floats, wrong: Mask, texts: Texts) -> dict[tuple[int, int], str]:
        """By column and row, the text of each wrong category and of each unreadable cell."""
        assert self.wording is not None
        wanted, labels = is_unreadable(x), dict[tuple[int, int], str]()
        for term, rows in zip(self.detector.layout.terms, wrong, strict=True):
            wanted[term.column] |= rows & (term.column in self.wording.labels)
        for j in np.flatnonzero(wanted.any(axis=1)).tolist():
            rows = np.flatnonzero(wanted[j])
            labels |= {(j, i): text for i, text in zip(rows.tolist(), texts(j, rows), strict=True)}
        return labels


def _in_order(blame: Blame, negative: Mask) -> list[list[int]]:
    """Each row's wrong terms: the negative ones, and then the others by their share of the blame."""
    rows, terms = np.nonzero(blame.wrong.T)
    places = np.where(negative[terms, rows], terms, len(negative))
    ordered = terms[np.lexsort((-blame.shares[terms, rows], places, rows))].tolist()
    return [ordered[start:end] for start, end in pairwise([0, *blame.wrong.sum(axis=0).cumsum().tolist()])]


def _fits(layout: Layout, z: Floats, blame: Blame, terms: list[int]) -> Mask:
    """For one term of each row, whether it is a number that lies within the range expected of it."""
    at, is_number = (terms, np.arange(len(terms))), np.array([term.kind == "number" for term in layout.terms])
    return is_number[terms] & (blame.low[at] <= z[at]) & (z[at] <= blame.high[at]) & ~layout.negative(z)[at]


def _bridges(layout: Layout, x: Floats, impossible: Mask) -> Mask:
    """The gaps that lead from a sound time to an impossible one, and so say what it should have been."""
    sound = ~impossible & np.isfinite(x)
    found = np.zeros((len(layout.terms), x.shape[1]), dtype=bool)
    for bridge, (kind, j, earlier, _) in zip(found, layout.terms, strict=True):
        if kind == "gap":
            for end, other in ((j, earlier), (earlier, j)):
                bridge |= impossible[end] & sound[other] & ~np.isin(x[other], layout.columns[other].codes)
    return found
