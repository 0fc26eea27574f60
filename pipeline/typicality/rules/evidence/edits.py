"""How one label differs from another: how likely that is as a slip, and how often real labels differ so."""

import re
from collections.abc import Collection
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from typicality.rules.evidence.shapes import fine_shape

#: A wrong or added character is one of about this many.
_KEYS = 30
#: Each of the four sorts of slip is taken to be as common as the others.
_SORT = 0.25
#: Of the labels that have a slip, this share have one more.
_FURTHER = 0.1
#: How many real labels lie one edit from a label, by the length of the word that differs: Iran has Iraq.
_NEIGHBOURS_BY_LENGTH = (1.0, 1.0, 1.0, 0.4, 0.1, 0.04, 0.015, 0.006, 0.002)
#: Real words differ at their ends (typical and atypical, Latino and Latina), and seldom by two swapped letters.
_AT_THE_START, _AT_THE_END, _IF_REPLACED, _IF_SWAPPED = 5.0, 3.0, 2.0, 0.1
#: Numbers differ from each other by one digit all the time.
_NUMBER_NEIGHBOURS = 5.0
#: A label is this much less likely to be real if it is a code of a shape that no common label has.
_IF_ODD_SHAPE = 0.2
_SHORT_WORD = 3
_NUMERAL = re.compile(r"(?<![A-Z])[IVX]+\b")
_WORD = re.compile(r"[^\W\d_]+")


class Edit(NamedTuple):
    chance: float  # that a slip in the right label gives this very text
    neighbours: float  # how many real labels differ from a label in such a way
    is_doubtful: bool  # It counts only in a column that is evidently dirty.


class Vocabulary(NamedTuple):
    """What a column's common labels are made of."""

    words: Collection[str]
    shapes: Collection[str]


def words_of(text: str) -> list[str]:
    return _WORD.findall(text.casefold())


def edit_between(seen: str, meant: str, distance: int, vocabulary: Vocabulary) -> Edit:
    """`distance` counts two swapped neighbours as one edit."""
    new_words = [word for word in words_of(seen) if word not in words_of(meant)]
    has_usual_shape = fine_shape(seen) in vocabulary.shapes
    if distance > 1:
        chance = _FURTHER ** (distance - 1) * (_SORT / (len(meant) * _KEYS)) ** distance
        is_strange = bool(new_words) and not any(word in vocabulary.words for word in new_words)
        return Edit(chance, 0.05 * distance if is_strange else _NUMBER_NEIGHBOURS, is_doubtful=True)

    at = Levenshtein.editops(meant, seen).as_list()[0][1]
    is_swap = len(seen) == len(meant) and sorted(seen) == sorted(meant)
    is_lost = len(seen) < len(meant)
    chance = _SORT / len(meant) / (1 if is_swap or is_lost else _KEYS)
    if words_of(_NUMERAL.sub("", seen)) == words_of(_NUMERAL.sub("", meant)):  # Only numbers or signs differ.
        return Edit(chance, _NUMBER_NEIGHBOURS * (1 if has_usual_shape else _IF_ODD_SHAPE**2), is_doubtful=True)

    word = _word_around(meant, at)
    is_code = len(meant) <= _SHORT_WORD or any(map(str.isdigit, _token_around(meant, at)))
    if is_code and has_usual_shape and len(seen) == len(meant) and not is_swap:  # as N3FYAA is beside N3FRAA
        return Edit(chance, _NEIGHBOURS_BY_LENGTH[0], is_doubtful=True)
    neighbours = _NEIGHBOURS_BY_LENGTH[min(len(word), len(_NEIGHBOURS_BY_LENGTH) - 1)]
    if any(each in vocabulary.words and len(each) > 1 for each in new_words):
        neighbours = max(neighbours, 1.0)  # "Bend" is no slip for "Band" if other labels have it too.
    elif len(word) <= _SHORT_WORD:
        neighbours *= 1 if has_usual_shape else _IF_ODD_SHAPE
    elif is_swap:
        neighbours *= _IF_SWAPPED
    else:
        neighbours *= _IF_REPLACED if len(seen) == len(meant) else 1
        if new_words and new_words[0][0] != word[0].casefold():
            neighbours *= _AT_THE_START * (_AT_THE_START if len(seen) == len(meant) else 1)
        elif new_words and new_words[0][-1] != word[-1].casefold():
            neighbours *= _AT_THE_END
    return Edit(chance, neighbours, is_doubtful=len(word) < _SHORT_WORD)


def _word_around(text: str, at: int) -> str:
    """The longest word that touches a place in a text."""
    touching = (match.group() for match in _WORD.finditer(text) if match.start() <= at <= match.end())
    return max(touching, key=len, default="")


def _token_around(text: str, at: int) -> str:
    return next((match.group() for match in re.finditer(r"\S+", text) if match.start() <= at < match.end()), "")
