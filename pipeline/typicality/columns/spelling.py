"""Labels that are nearly alike: "Nantse" beside "Nantes", "Ca" beside "CA", and two encodings of "Orléans"."""

import re
import unicodedata
from collections import defaultdict
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import OSA

from typicality.columns.census import Labels

#: A label can be a slip only for one that is this many times as common.
_COMMONER = 20
_COMPARED_LABELS = 300
#: Shorter words are codes, such as ATL and ATK, and any letter of them matters.
_SHORTEST_WORD = 4
#: Few real words of this length are one letter away from another.
_LONG_WORD = 8
#: A column with more labels than this that only one or two rows have is a column of names.
_FEW_RARE_LABELS = 30
#: Stands in for a letter that a decoder has replaced, so that it counts as one wrong letter.
_LOST_LETTER = "\u00fe"
#: Words, and the signs that change a meaning: "A+" is no slip for "A".
_TOKEN = re.compile(r"\d+(?:[.,]\d+)*|[^\W\d_]+|[+<>=≤≥#%$€£*]|(?<!\w)-|-(?!\w)")


class Likeness(Enum):
    FORM = auto()  # Only the letter case, spacing, punctuation, accents or encoding differ.
    SLIP = auto()  # One letter differs, where a real label would hardly be so near by chance.
    NEAR = auto()  # One letter differs, as it does in Terry and Perry. Only other evidence can make it a slip.


class Twin(NamedTuple):
    """A common label that a rare one resembles."""

    value: float
    text: str
    rows: float
    likeness: Likeness


class _Common(NamedTuple):
    value: float
    text: str
    rows: float
    tokens: list[str]


class Speller:
    """Finds the twins of one column's labels."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels

    def twin(self, text: str, rows: float) -> Twin | None:
        """`rows` is how many have `text`."""
        tokens, least = tokens_of(text), _COMMONER * max(rows, 0.5)
        length = sum(map(len, tokens))
        candidates = [each for n in (length, length - 1, length + 1) for each in self._by_length.get(n, ())]
        twins = [
            Twin(each.value, each.text, each.rows, likeness)
            for each in candidates
            if each.rows >= least and each.text != text and (likeness := self._likeness(tokens, each.tokens))
        ]
        return min(twins, key=lambda twin: (twin.likeness.value, -twin.rows), default=None)

    def _likeness(self, rare: list[str], common: list[str]) -> Likeness | None:
        if rare and "".join(rare) == "".join(common) and _numbers(rare) == _numbers(common):
            return Likeness.FORM
        changed = [pair for pair in zip(rare, common, strict=False) if pair[0] != pair[1]]
        if len(rare) != len(common) or len(changed) != 1:
            return None
        ((seen, meant),) = changed
        longest = max(len(seen), len(meant))
        if not (seen + meant).isalpha() or longest < _SHORTEST_WORD or OSA.distance(seen, meant, score_cutoff=1) > 1:
            return None
        if longest >= _LONG_WORD or _mixes_scripts(seen):
            return Likeness.SLIP
        if seen[1:] == meant[1:]:  # A finger seldom misses the first letter, and many names differ in just that.
            return None
        return Likeness.SLIP if self._has_few_rare_labels else Likeness.NEAR

    @cached_property
    def _by_length(self) -> dict[int, list[_Common]]:
        """The commonest labels, by the number of characters in their tokens."""
        labels, found = self._labels, defaultdict(list)
        for k in np.argsort(-labels.counts, kind="stable")[:_COMPARED_LABELS].tolist():
            common = _Common(
                float(labels.values[k]), labels.texts[k], float(labels.counts[k]), tokens_of(labels.texts[k])
            )
            found[sum(map(len, common.tokens))].append(common)
        return dict(found)

    @cached_property
    def _has_few_rare_labels(self) -> bool:
        return self._labels.complete and int((self._labels.counts <= 2).sum()) <= _FEW_RARE_LABELS


def print_alike(one: str, other: str) -> bool:
    """Whether two texts differ in no more than their form."""
    return tokens_of(one) == tokens_of(other)


def hidden_difference(seen: str, meant: str) -> str | None:
    """How one text differs from another, if a reader could miss it."""
    if seen == meant:
        return None
    if unicodedata.normalize("NFC", seen) == unicodedata.normalize("NFC", meant):
        return "its accent is encoded differently"
    if _ungarbled(seen) == meant:
        return "it was decoded in the wrong encoding"
    for letter in seen:
        is_hidden = not letter.isprintable() or (letter.isalpha() and not letter.isascii() and _mixes_scripts(seen))
        if letter not in meant and (is_hidden or unicodedata.normalize("NFKC", letter) != letter):
            return f"it has U+{ord(letter):04X} {unicodedata.name(letter, 'control character').lower()}"
    return "its spaces differ" if seen.split() == meant.split() else None


def tokens_of(text: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", _ungarbled(text).replace("\ufffd", _LOST_LETTER).casefold())
    # A mark on a Latin letter is an accent. In other scripts it may be a vowel, which tells one word from another.
    return _TOKEN.findall(re.sub("[\u0300-\u036f\u00ad\u200b-\u200f\ufeff]", "", letters)) + [
        letter for letter in letters if letter > "\u036f" and unicodedata.category(letter)[0] in "MS"
    ]


def _ungarbled(text: str) -> str:
    """ZÃ¼rich is Zürich in UTF-8, read as Windows-1252."""
    try:
        return text.encode("cp1252").decode()
    except UnicodeError:
        return text


def _numbers(tokens: list[str]) -> list[str]:
    return [token for token in tokens if token[0].isdigit()]


def _mixes_scripts(text: str) -> bool:
    """As a Cyrillic а in a Latin word does."""
    scripts = {unicodedata.name(letter, "").partition(" ")[0] for letter in text if letter.isalpha()}
    return "LATIN" in scripts and not scripts.isdisjoint({"CYRILLIC", "GREEK"})
