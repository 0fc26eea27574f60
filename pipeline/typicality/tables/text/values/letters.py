"""Look at the bytes of an array of text, which rules out most values far faster than a function of text can."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Letters = NDArray[np.uint8]
_ZERO, _ONE = np.uint8(ord("0")), np.uint8(ord("1"))
_INT64_DIGITS = 18


def bytes_of(cells: pa.StringArray) -> tuple[Letters, NDArray[np.int32]]:
    """The bytes of all the values, and where in them each starts and the last ends."""
    _, ends, content = cells.buffers()
    offsets = np.frombuffer(ends, np.int32, len(cells) + 1, 4 * cells.offset)
    first, last = offsets[0], offsets[-1]
    return np.frombuffer(content or b"", np.uint8)[first:last], offsets - first if first else offsets


def may_end_in_word(cells: pa.StringArray) -> NDArray[np.bool_]:
    """The values that are empty, or do not end in a digit."""
    data, offsets = bytes_of(cells)
    if not len(data) or _is_between(data, "0", "9"):
        return offsets[1:] == offsets[:-1]
    return (data.take(offsets[1:] - 1, mode="clip") - _ZERO > 9) | (offsets[1:] == offsets[:-1])


def may_need_trimming(cells: pa.StringArray) -> bool:
    """Whether any value starts or ends with other than a printable ASCII character."""
    data, offsets = bytes_of(cells)
    if _is_between(data, "!", "~"):
        return False
    edges = (data.take(at, mode="clip") for at in (offsets[:-1], offsets[1:] - 1))
    return any((edge.view(np.int8) <= ord(" ")).any() for edge in edges)


def has_only_digits_and_points(cells: pa.StringArray) -> bool:
    """Hyphens and slashes, which lie beside those in ASCII, pass too."""
    return _is_between(bytes_of(cells)[0], "-", "9")


def are_plain_integers(cells: pa.StringArray) -> bool:
    """Whether every value is 1 to 18 digits, with no sign and no leading zero."""
    data, offsets = bytes_of(cells)
    if not _is_between(data, "0", "9"):
        return False
    lengths = np.diff(offsets)
    if not (len(lengths) and lengths.min() >= 1 and lengths.max() <= _INT64_DIGITS):
        return False
    return len(data) == len(lengths) or not ((data.take(offsets[:-1]) == _ZERO) & (lengths > 1)).any()


def _is_between(data: Letters, first: str, last: str) -> bool:
    return not len(data) or bool(data.min() >= ord(first) and data.max() <= ord(last))


def shapes_of(cells: pa.StringArray) -> pa.DictionaryArray:
    """Each value with its digits made 1, but for a 0 that starts a number. A column of numbers has few such shapes."""
    data, offsets = bytes_of(cells)
    is_digit = data - _ZERO < 10
    follows = np.concatenate([[False], is_digit])
    follows[offsets] = False
    changed = is_digit & (follows[:-1] | (data != _ZERO))
    shaped = pa.py_buffer(data + (_ONE - data) * changed)
    return pa.StringArray.from_buffers(len(cells), pa.py_buffer(offsets), shaped).dictionary_encode()
