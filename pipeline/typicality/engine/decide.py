"""Score, flag and explain every row of a block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, take_rows
from typicality.detection.block import WHOLE, Key
from typicality.detection.routing import route
from typicality.detection.scorer import Note, Scorer
from typicality.engine.counts import Counts
from typicality.engine.findings.gathering import Findings
from typicality.engine.findings.malformed_rows import MALFORMED_SCORE, MALFORMED_TEXT, note_of
from typicality.engine.reading.blocks import TableBlock
from typicality.settings import Writing


class TopThreshold(NamedTuple):
    """The last row of a top N. Higher scores are in, and so are equal ones up to its position."""

    score: float
    position: int

    def admits(self, scores: Floats, positions: Ints) -> Mask:
        return (scores > self.score) | ((scores == self.score) & (positions <= self.position))


class ScoredBlock(NamedTuple):
    """Columns for a whole block. Unscored rows have NaN, and rows with no reason have -1."""

    scores: Floats
    flags: Mask
    pvalues: Floats | None
    reasons: Ints | None
    notes: dict[int, Note]  # by row


@dataclass(frozen=True, eq=False)
class GroupScorers:
    """The scorers of all the groups, and what they are asked for."""

    scorers: dict[Key, Scorer]
    features: Sequence[str]
    writing: Writing
    top: TopThreshold | None = None
    flags_malformed: bool = False  # or else such rows have no score
    text_column: str = MALFORMED_TEXT  # which holds their text

    @property
    def reasons(self) -> list[str]:
        """The columns that `ScoredBlock.reasons` points into."""
        return [*self.features, self.text_column]

    def decide(self, block: TableBlock, counts: Counts) -> ScoredBlock:
        count = block.x.shape[1]
        counts.rows += count
        counts.invalid += block.invalid
        result = None
        for key, scorer, rows, x in self._cases(block, counts):
            scores, flags, pvalues = scorer.decide(x, pvalues=self.writing.pvalues)
            if self.top:
                flags = self.top.admits(scores, block.position + block.offsets_of(rows))
            counts.coded.update(scorer.count_codes(x))
            self._count(block, counts, key, rows, scores, flags, on_scale=scorer is self.scorers[key])
            if rows is None:
                result = ScoredBlock(
                    scores, flags, pvalues if self.writing.pvalues else None, self._no_reasons(count), {}
                )
            else:
                result = result or self._blank(count)
                result.scores[rows], result.flags[rows] = scores, flags
                if result.pvalues is not None:
                    result.pvalues[rows] = pvalues
            if result.reasons is not None and flags.any():
                self._explain(
                    block, scorer, np.flatnonzero(flags) if rows is None else rows[flags], result, counts.findings
                )
        result = result or self._blank(count)
        if block.complete is not None:
            counts.partial += int(np.count_nonzero(~block.complete & ~np.isnan(result.scores)))
        counts.add_flagged(block, np.flatnonzero(result.flags))
        counts.malformed += len(block.malformed)
        if block.malformed and self.flags_malformed:
            self._flag_malformed(block, result, counts)
        return result

    def _flag_malformed(self, block: TableBlock, scored: ScoredBlock, counts: Counts) -> None:
        """Whatever the threshold is, but a top N stays exactly N."""
        rows = np.array(list(block.malformed))
        scored.scores[rows] = MALFORMED_SCORE
        scored.flags[rows] = self.top.admits(scored.scores[rows], block.position + rows) if self.top else True
        counts.malformed_scored += len(rows)
        counts.malformed_flagged += int(np.count_nonzero(scored.flags[rows]))
        counts.findings.add_malformed(block, self.text_column)
        if scored.reasons is not None:
            flagged = rows[scored.flags[rows]]
            scored.reasons[flagged] = len(self.features)
            scored.notes.update({row: note_of(block.malformed[row], len(self.features)) for row in flagged.tolist()})

    def explain(self, block: TableBlock, scores: Floats, flags: Mask) -> Findings:
        """The findings of rows that an earlier run has scored and flagged."""
        findings, scored = Findings(), ScoredBlock(scores, flags, None, np.full(len(flags), -1), {})
        for _, scorer, rows, _ in self._cases(block, Counts()):
            if len(flagged := np.flatnonzero(flags) if rows is None else rows[flags[rows]]):
                self._explain(block, scorer, flagged, scored, findings)
        return findings

    def _explain(self, block: TableBlock, scorer: Scorer, rows: Ints, scored: ScoredBlock, findings: Findings) -> None:
        assert scored.reasons is not None
        reasons = scorer.reasons(take_rows(block.x, rows), lambda feature, some: block.texts(feature, rows[some]))
        scored.reasons[rows] = reasons.features
        if reasons.notes is not None:
            scored.notes.update(zip(rows.tolist(), reasons.notes, strict=True))
            findings.add(block, self.features, rows, scored.scores[rows], reasons.notes)

    def _count(
        self,
        block: TableBlock,
        counts: Counts,
        key: Key,
        rows: Ints | None,
        scores: Floats,
        flags: Mask,
        *,
        on_scale: bool,
    ) -> None:
        if key != WHOLE:
            counts.add_scored(key, scores, flags, on_scale=on_scale)
            counts.breaking += self.scorers[key].count_breaking(scores) if on_scale else 0
            return
        assert block.codes is not None and rows is not None
        for code, some, _ in route(scores[None], block.codes[rows], len(block.keys)):
            counts.add_scored(block.keys[code], scores[some], flags[some], on_scale=True)

    def _no_reasons(self, count: int) -> Ints | None:
        return np.full(count, -1) if self.writing.explain else None

    def _blank(self, count: int) -> ScoredBlock:
        pvalues = np.full(count, np.nan) if self.writing.pvalues else None
        return ScoredBlock(np.full(count, np.nan), np.zeros(count, dtype=bool), pvalues, self._no_reasons(count), {})

    def _cases(self, block: TableBlock, counts: Counts) -> Iterator[tuple[Key, Scorer, Ints | None, Floats]]:
        """The rows of a block, split by their scorer."""
        own = None
        if WHOLE in self.scorers and block.codes is not None:
            own = np.array([key in self.scorers for key in block.keys])[block.codes]
            own, others = (own, ~own) if block.usable is None else (own & block.usable, ~own & block.usable)
            if others.any():
                yield WHOLE, self.scorers[WHOLE], np.flatnonzero(others), take_rows(block.x, others)
        for key, rows, x in block.groups(own):
            if key in self.scorers:
                yield key, self.scorers[key], rows, x
            else:
                counts.add_unknown(key, x.shape[1])
        if not self.writing.score_missing or block.usable is None:
            return
        incomplete = ~block.usable
        incomplete[list(block.malformed)] = False
        for key, rows, x in block.groups(incomplete):
            assert rows is not None
            patterns, which = np.unique(~np.isfinite(x), axis=1, return_inverse=True)
            for k, missing in enumerate(patterns.T if key in self.scorers else ()):
                if scorer := self.scorers[key].without(tuple(np.flatnonzero(missing).tolist())):
                    alike = which.ravel() == k
                    yield key, scorer, rows[alike], take_rows(x, alike)
