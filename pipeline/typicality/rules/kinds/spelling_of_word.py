"""`spelling`, of a word that most of a column's texts hold, as "patients" is in "21 patients" and "340 patients"."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from rapidfuzz.distance import OSA

from typicality.christoffel.arrays import Ints
from typicality.columns.phrases import quoted
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, alike, tally
from typicality.rules.training import Training

_WORD = re.compile("[A-Za-z]+")
#: The word has so many letters, and is in this share of at least so many distinct texts. A shorter one has real twins.
_LEAST_LETTERS, _USUAL, _LEAST_TEXTS, _STUDIED = 6, 0.6, 20, 3000
#: A word near it is one in its own right if it is in this share of the texts, and in so many.
_OWN_SHARE, _OWN_TEXTS = 0.03, 4


@dataclass(frozen=True, eq=False)
class UsualWord(Rule):
    kind = FaultKind.SPELLING

    column: Column
    word: str
    others: list[str]  # that are real, and near it
    most_edits: int

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            texts = list(column.texts.values())[:_STUDIED] if column.is_text else []
            words = Counter(word for text in texts for word in set(_WORD.findall(text)))
            real = [word for word, count in words.items() if count >= max(_OWN_SHARE * len(texts), _OWN_TEXTS)]
            for word in sorted(real) if len(texts) >= _LEAST_TEXTS else ():
                if len(word) >= _LEAST_LETTERS and words[word] >= _USUAL * len(texts):
                    others = sorted(each for each in real if OSA.distance(each, word) <= 2)
                    yield cls(column, word, others, 2 if training.is_dirty else 1)

    def check(self, rows: Rows) -> Iterator[Break]:
        j = self.column.index
        lacking = np.flatnonzero(rows.has_text(j) & ~rows.matches(j, self._pattern) & ~rows.faulty[j])
        groups = list(alike(lacking, rows.raw[j, lacking]))
        for some, text in zip(groups, rows.texts(j, np.array([each[0] for each in groups], np.int64)), strict=True):
            if slip := next((found for found in _WORD.finditer(text) if self._is_a_slip(found.group())), None):
                yield Break(some, j, 0.9, expected=text[: slip.start()] + self.word + text[slip.end() :])

    @property
    def _pattern(self) -> str:
        return f"(^|[^A-Za-z]){self.word}([^A-Za-z]|$)"

    def _is_a_slip(self, word: str) -> bool:
        """One patient is no slip for patients."""
        is_inflected = word.lower().rstrip("sd") == self.word.lower().rstrip("sd")
        is_near = OSA.distance(word, self.word, score_cutoff=2) <= self.most_edits
        return is_near and not is_inflected and word not in self.others

    def count(self, rows: Rows) -> Ints:
        return tally(rows.matches(self.column.index, self._pattern), rows.has_text(self.column.index))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        holding, filled = counted.counts
        return (
            f"{self.column.name} has the word {quoted(self.word)} in {holding:,} of {counted.rows(filled)}. "
            f"Here it is {quoted(value or '')}, which looks like a slip in that word."
        )
