"""The steps from flagged rows to a verdict on each."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Mask, take_rows
from typicality.columns.census import Texts
from typicality.columns.spelling import Likeness
from typicality.columns.words import is_word
from typicality.detection.finding import Kind
from typicality.detection.local.core import Blame
from typicality.detection.local.detector import LocalDetector
from typicality.detection.local.explaining.doubts import Doubter
from typicality.detection.local.explaining.extremes import extremes_of
from typicality.detection.local.explaining.peers import Peers
from typicality.detection.local.explaining.verdicts import (
    NO_GUESS,
    Doubt,
    Extreme,
    Guess,
    Remote,
    SmallGroup,
    Verdict,
    WrongCells,
)
from typicality.detection.local.layout import Layout, TermKind


class _Flagged(NamedTuple):
    """What is worked out for all the flagged rows of a block at once. The last axis of each array is the row."""

    x: Floats  # the columns
    z: Floats  # the terms
    blame: Blame
    wrong_terms: list[list[int]]  # of each row, the one most to blame first
    impossible: Mask  # by column: the times that are wrong in themselves
    bridges: Mask  # by term: the gaps that lead from a sound time to an impossible one
    rare: Mask  # by term: the levels that were hardly ever fitted
    texts: dict[tuple[int, int], str]  # by column and row: each wrong label, and each word
    only_remote: Mask  # the term most to blame is within its expected range, so no cell is wrong
    mended: Mask  # the expected values would make the row less unusual

    def guess(self, term: int, row: int) -> Guess:
        blame = self.blame
        return Guess(float(blame.expected[term, row]), float(blame.low[term, row]), float(blame.high[term, row]))


@dataclass(frozen=True, eq=False)
class Explainer:
    detector: LocalDetector
    doubter: Doubter
    peers: Peers

    def verdicts(self, x: Floats, texts: Texts) -> list[Verdict]:
        flagged = self._examine(x, texts)
        extremes = extremes_of(self.detector.layout.columns, x)
        return [self._verdict(flagged, row, extremes[row]) for row in range(x.shape[1])]

    def _examine(self, x: Floats, texts: Texts) -> _Flagged:
        layout = self.detector.layout
        z, impossible = layout.derive(x), np.zeros(x.shape, dtype=bool)
        impossible[layout.time_columns] = layout.impossible(x)
        bridges = _bridges(layout, x, impossible)
        blame = self.detector.explain(np.where(bridges, np.inf, z))  # An infinity is always given an expected value.
        wrong_terms = _in_order(blame, layout.negative(z))
        only_remote = _fits(layout, z, blame, [terms[0] for terms in wrong_terms]) & ~impossible.any(axis=0)
        return _Flagged(
            x=x,
            z=z,
            blame=blame,
            wrong_terms=wrong_terms,
            impossible=impossible,
            bridges=bridges,
            rare=self.detector.model.rare_levels(z),
            texts=self._texts(x, blame.wrong & ~np.isnan(z), texts),
            only_remote=only_remote,
            mended=self._mended(z, blame),
        )

    def _verdict(self, flagged: _Flagged, row: int, extremes: list[Extreme]) -> Verdict:
        if flagged.only_remote[row] and extremes:  # Most flagged rows end here.
            return Remote(extremes)
        doubts = self._doubts(flagged, row)
        if flagged.impossible[:, row].any():
            others = [doubt for doubt in doubts if doubt.plain and doubt.kind != Kind.MISSING and not doubt.fits]
            return WrongCells(self._impossible_times(flagged, row) + others)
        first = doubts[0]
        if first.fits and not first.plain:
            return Remote(extremes, first.column, first)
        doubts = [first, *(doubt for doubt in doubts[1:] if not doubt.fits)]
        return self._held_against_peers(doubts, flagged.z[:, row], extremes, mended=bool(flagged.mended[row]))

    def _doubts(self, flagged: _Flagged, row: int) -> list[Doubt]:
        """One for each wrong term, as the model alone sees it."""
        terms, z, doubts = self.detector.layout.terms, flagged.z[:, row], []
        for k in flagged.wrong_terms[row]:
            if flagged.bridges[k, row]:
                continue
            text, rare = flagged.texts.get((terms[k].column, row)), bool(flagged.rare[k, row])
            doubt = self.doubter.of_term(k, float(z[k]), flagged.guess(k, row), flagged.x[:, row], text, rare=rare)
            if k == flagged.blame.column[row] and not doubt.from_column:
                doubt = replace(doubt, given=tuple(terms[g] for g in flagged.blame.given[row].tolist() if g >= 0))
            if self._is_misspelt(doubt, z):
                doubt = replace(doubt, kind=Kind.MISSPELT, fits=False)
            elif k == flagged.blame.column[row] and self.doubter.is_only_rare(doubt):
                doubt = replace(doubt, kind=Kind.RARE_LEVEL)
            doubts.append(doubt)
        return doubts

    def _is_misspelt(self, doubt: Doubt, z: Floats) -> bool:
        if doubt.twin is None or doubt.term is None:
            return False
        if doubt.twin.likeness == Likeness.FORM:
            return True
        row_implies_twin = bool(doubt.given) and doubt.guess.expected == doubt.twin.value
        is_likely = doubt.twin.likeness == Likeness.SLIP or row_implies_twin
        return is_likely and not self.peers.rules_out(doubt.term, doubt.twin.value, z)

    def _impossible_times(self, flagged: _Flagged, row: int) -> list[Doubt]:
        terms = self.detector.layout.terms
        gaps = {terms[k]: flagged.guess(k, row) for k in np.flatnonzero(flagged.bridges[:, row]).tolist()}
        return [
            self.doubter.of_time(j, flagged.x[:, row], flagged.texts.get((j, row)), gaps)
            for j in np.flatnonzero(flagged.impossible[:, row]).tolist()
        ]

    def _held_against_peers(self, doubts: list[Doubt], z: Floats, extremes: list[Extreme], *, mended: bool) -> Verdict:
        """Keep the doubts that the table's own rows do not contradict."""
        kept, small_group = [], None
        for doubt in doubts:
            peers = self.peers.vouching(doubt, z) if _can_be_vouched_for(doubt, z) else None
            if peers:
                small_group = small_group or SmallGroup(doubt, peers)
                continue
            if small_group and doubt.column == small_group.peers.category.column:
                continue  # The category that explains the row is not wrong for being small.
            grounded = replace(doubt, given=tuple(t for t in doubt.given if self.peers.bears_out(t, doubt, z)))
            if doubt.kind == Kind.RARE_LEVEL and not self._has_grounds(doubt, grounded, z, mended=mended):
                kept.append(replace(doubt, guess=NO_GUESS, given=()))  # It is still rare, but no other level is due.
            elif doubt.kind != Kind.UNFIT_LEVEL or self._has_grounds(doubt, grounded, z, mended=mended):
                kept.append(replace(grounded, tally=self.peers.best_tally(grounded, z)))
        if kept:
            return WrongCells(kept)
        first = doubts[0]
        return small_group or Remote(extremes, first.given[0].column if first.given else first.column)

    def _has_grounds(self, doubt: Doubt, grounded: Doubt, z: Floats, *, mended: bool) -> bool:
        """Whether another level is really to be expected: the rest of the row and its peers must both allow it."""
        assert doubt.term is not None
        if doubt.kind == Kind.RARE_LEVEL:
            return mended and not self.peers.share_a_category(doubt.term, z)
        peers_contradict = bool(doubt.given) and not grounded.given
        return mended and not peers_contradict and not self.peers.resemble(grounded, z)

    def _mended(self, z: Floats, blame: Blame) -> Mask:
        """Try out the expected levels. A guess from one cell may be a level that another cell rules out."""
        is_level = np.array([term.kind == TermKind.LEVELS for term in self.detector.layout.terms])
        tried, mended = blame.wrong[is_level].any(axis=0), np.ones(z.shape[1], bool)
        if tried.any():
            corrected = np.where(blame.wrong, blame.expected, z)
            before, after = (self.detector.model.score(take_rows(terms, tried)) for terms in (z, corrected))
            mended[tried] = ~(after >= before)  # A row with nothing left to judge has no score.
        return mended

    def _texts(self, x: Floats, wrong: Mask, texts: Texts) -> dict[tuple[int, int], str]:
        wanted, found = is_word(x), dict[tuple[int, int], str]()
        for term, rows in zip(self.detector.layout.terms, wrong, strict=True):
            if term.column in self.doubter.labels:
                wanted[term.column] |= rows
        for j in np.flatnonzero(wanted.any(axis=1)).tolist():
            rows = np.flatnonzero(wanted[j])
            found |= {(j, row): text for row, text in zip(rows.tolist(), texts(j, rows), strict=True)}
        return found


def _can_be_vouched_for(doubt: Doubt, z: Floats) -> bool:
    """Rows from one source may all write "Ca" for "CA", and it is still the same label."""
    is_other_form = doubt.twin is not None and doubt.twin.likeness == Likeness.FORM
    return doubt.term is not None and math.isfinite(z[doubt.term]) and not is_other_form


def _in_order(blame: Blame, negative: Mask) -> list[list[int]]:
    """Each row's wrong terms: the negative ones as they stand, and then the others by their share of the blame."""
    rows, terms = np.nonzero(blame.wrong.T)
    places = np.where(negative[terms, rows], terms, len(negative))
    ordered = terms[np.lexsort((-blame.shares[terms, rows], places, rows))].tolist()
    ends = blame.wrong.sum(axis=0).cumsum().tolist()
    return [ordered[start:end] for start, end in pairwise([0, *ends])]


def _fits(layout: Layout, z: Floats, blame: Blame, terms: list[int]) -> Mask:
    """For one term of each row, whether it is a number that lies within the range expected of it."""
    cells = terms, np.arange(len(terms))
    is_number = np.array([term.kind == TermKind.NUMBER for term in layout.terms])[terms]
    return is_number & (blame.low[cells] <= z[cells]) & (z[cells] <= blame.high[cells]) & ~layout.negative(z)[cells]


def _bridges(layout: Layout, x: Floats, impossible: Mask) -> Mask:
    """The gaps that lead from a sound time to an impossible one, and so say what it should have been."""
    found = np.zeros((len(layout.terms), x.shape[1]), dtype=bool)
    for k, term in enumerate(layout.terms):
        if term.kind == TermKind.GAP:
            for end, other in ((term.column, term.earlier), (term.earlier, term.column)):
                found[k] |= impossible[end] & np.isfinite(layout.columns[other].clean(x[other]))
    return found
