"""Words: the text in a column of numbers, times or booleans that cannot be read as one, such as "<0.5" or "1O.5".

A block holds a word as a NaN, so it is missing to all that do not ask. The NaN's spare bits hold a hash of the text.
A word that many rows share is a code for "missing", and any other is a wrong cell.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Mask

#: These bits mark a word, and the others are its id. They are part of the model format.
_MARK, _MARK_BITS = np.uint64(0x7FF8_0000_0000_0BAD), np.uint64(0xFFF8_0000_0000_0FFF)
_ID_SHIFT, _ID_BITS, _HASH_BITS = np.uint64(12), 39, 52
#: Model format 2 has this id for every word.
_NO_ID = 0.0
#: A code is in this many rows, and in this share of them.
_LEAST_ROWS, _LEAST_SHARE = 5, 0.005
#: Above this share of the rows, words that are no codes are too many to be slips.
_MOST_SLIPS = 0.1
MOST_CODES = 20


class Word(NamedTuple):
    """A word that is a code."""

    id: float
    text: str
    rows: int


class WordCodes(NamedTuple):
    """The words of one column that mean "missing"."""

    shared: list[Word]
    #: How many rows hold other words, if those are so many that they must mean "missing" too. Otherwise 0.
    other_rows: int


def as_words(hashes: Floats) -> Floats:
    """The NaNs that stand for the texts with these hashes."""
    ids = hashes.astype(np.uint64) >> np.uint64(_HASH_BITS - _ID_BITS)
    return (_MARK | (ids << _ID_SHIFT)).view(np.float64)


def is_word(x: Floats) -> Mask:
    return (x.view(np.uint64) & _MARK_BITS) == _MARK


def word_ids(x: Floats) -> Floats:
    """The id of each word, and NaN for every other value."""
    ids = (x.view(np.uint64) & ~_MARK_BITS) >> _ID_SHIFT
    return np.where(is_word(x), ids, np.nan)


def word_codes(sample: Floats, texts: Mapping[float, str], table_rows: int) -> WordCodes:
    """`texts` has the text of the column's commonest words, by id."""
    ids, counts = np.unique(word_ids(sample[is_word(sample)]), return_counts=True)
    least, scale = max(_LEAST_ROWS, _LEAST_SHARE * len(sample)), table_rows / max(len(sample), 1)
    common = [k for k in np.argsort(-counts, kind="stable")[:MOST_CODES] if counts[k] >= least]
    codes = [k for k in common if ids[k] in texts and _is_like_a_code(texts[ids[k]], counts[k] / counts.sum())]
    others = int(counts.sum() - counts[codes].sum())
    # Words with no id may all be one code.
    are_missing = others >= least and (others > _MOST_SLIPS * len(sample) or _NO_ID in ids[common])
    shared = [Word(float(ids[k]), texts[ids[k]], round(counts[k] * scale)) for k in codes]
    return WordCodes(shared, round(others * scale) if are_missing else 0)


def _is_like_a_code(text: str, share_of_words: float) -> bool:
    """Where most rows have 11/30/2022, several may make the same slip in it. They are then one kind of many."""
    return share_of_words >= 0.5 or not re.match(r"0*[1-9]", text)
