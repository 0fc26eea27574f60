"""Text as numbers: each value becomes a hash, so that a category merges across shards with no dictionary."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel
from typicality.tables.convert import labels_to_arrow, numbers_of, to_arrow, valid_of
from typicality.tables.text.values.spellings import MISSING, is_among


def hashes_of(chunk: pa.Array) -> Floats:
    """Whole numbers below 2**52, and NaN for a null. The hash is part of model format 2."""
    if chunk.null_count == len(chunk):
        return np.full(len(chunk), np.nan)
    if pa.types.is_dictionary(chunk.type):
        hashes = hashes_of(chunk.dictionary).take(numbers_of(chunk.indices), mode="clip")
    else:
        chunk = chunk if chunk.type == pa.string() else chunk.cast(pa.large_string())
        _, offsets, data = chunk.buffers()
        ends = np.frombuffer(offsets, "i4" if chunk.type == pa.string() else "i8")[chunk.offset :][: len(chunk) + 1]
        letters = np.frombuffer(data or b"", np.uint8)
        letters.flags.writeable = False  # Numba would compile once more for a writable one.
        hashes = _hash(letters, ends.astype(np.int64))
    if chunk.null_count:
        hashes[~valid_of(chunk)] = np.nan
    return hashes


def hashes_of_words(words: tuple[str, ...]) -> Floats:
    return hashes_of(labels_to_arrow(np.arange(len(words)), words))


def words_among(text: pa.ChunkedArray, parsed: pa.ChunkedArray, missing: tuple[str, ...]) -> tuple[Ints, Floats]:
    """The rows whose text could not be parsed and is no word for "missing" either, and the hashes of that text."""
    rows = np.flatnonzero(pc.and_(parsed.is_null(), text.is_valid()).to_numpy())
    cells = pc.utf8_trim_whitespace(text.cast(pa.large_string()).take(to_arrow(rows)).combine_chunks())
    is_word = ~is_among(cells, MISSING + tuple(map(str.lower, missing))).to_numpy(zero_copy_only=False)
    return rows[is_word], hashes_of(cells)[is_word]


def texts_at(column: pa.ChunkedArray, rows: Ints) -> list[str]:
    if not (pa.types.is_dictionary(column.type) or column.type == pa.string()):
        column = column.cast(pa.large_string())
    if len(rows) < 16:  # `take` would first join all the chunks.
        return [str(column[row].as_py()) for row in rows.tolist()]
    return column.take(to_arrow(rows)).cast(pa.large_string()).to_pylist()


@kernel
def _hash(letters: np.ndarray, ends: Ints) -> Floats:
    """FNV-1a, then one round of mixing, because the top bits are the ones kept."""
    hashes = empty(len(ends) - 1)
    for i in range(len(hashes)):
        state = np.uint64(0xCBF29CE484222325)
        for k in range(ends[i], ends[i + 1]):
            state = (state ^ np.uint64(letters[np.uint64(k)])) * np.uint64(0x100000001B3)
        state = (state ^ (state >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        hashes[i] = np.int64(state >> np.uint64(12))
    return hashes
