"""The rows that a table has deleted from a data file without rewriting it.

A log only says where their positions are stored. Whoever reads the data file loads them, as a compressed bitmap, so
the driver holds none and none travels with a task. The libraries would load those of the whole table at once.
"""

import hashlib
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from cachetools import LRUCache, cached
from pyroaring import BitMap64, FrozenBitMap64

from typicality.errors import DamageError, RunError
from typicality.tables.lakes.urls import key_of
from typicality.tables.storage.place import Place

#: Delta and Iceberg both start a vector with this number. A 64-bit Roaring bitmap in its portable form follows.
_MAGIC = (1681511377).to_bytes(4, "little")
#: In a file, a vector has its length before it and its checksum after it, of this many bytes each.
FRAME_BYTES = 4
_BATCH_ROWS = 2**16
_CACHED_BYTES = 2**25
_BITMAP_OVERHEAD_BYTES = 500


class MissingDeletesError(RunError):
    """A file that lists deleted rows is not there."""


@dataclass(frozen=True)
class Vector:
    """A deletion vector in a file, which may hold others too."""

    place: Place
    offset: int
    length: int  # with its frame
    count: int

    def positions(self) -> FrozenBitMap64:
        with _reading(self.place):
            with self.place.open(self.offset + self.length) as file:
                file.seek(self.offset)
                framed = file.read(self.length)
            length, data, checksum = framed[:FRAME_BYTES], framed[FRAME_BYTES:-FRAME_BYTES], framed[-FRAME_BYTES:]
            if (int.from_bytes(length), int.from_bytes(checksum)) != (len(data), zlib.crc32(data)):
                raise ValueError("a vector's length or checksum is wrong")
            return _decoded(data, self.count)


@dataclass(frozen=True)
class InlineVector:
    """A deletion vector that is small enough for Delta to keep in the log."""

    place: Place  # the log
    data: bytes
    count: int

    def positions(self) -> FrozenBitMap64:
        with _reading(self.place):
            return _decoded(self.data, self.count)


@dataclass(frozen=True)
class PositionFile:
    """An Iceberg position delete file: a Parquet table of paths and positions, for one data file or for many."""

    place: Place
    size: int
    location: str  # where the table's own files say that it is
    count: int | None  # None if it may be for many


@dataclass(frozen=True)
class Deletes:
    """Where the deleted rows of one data file are listed."""

    key: str  # the data file's
    sources: tuple[Vector | InlineVector | PositionFile, ...]

    def positions(self) -> FrozenBitMap64:
        """The deleted rows, counted from 0 through the whole file."""
        return _positions(self)

    def count(self, likely: int) -> int:
        """Nothing is read if the log gives the likely number. It is no more than a bound, as positions may repeat."""
        is_likely = [source.count for source in self.sources] == [likely]
        return likely if is_likely else len(self.positions())

    def digest(self) -> str:
        """Changes whenever the deleted rows do."""
        sources = [vars(source) | {"place": str(source.place)} for source in self.sources]
        return hashlib.sha256(repr(sources).encode()).hexdigest()

    def live_groups(self, stored: Sequence[int], where: object) -> tuple[int, ...]:
        """How many rows are left of each row group."""
        deleted, starts = self.positions(), list(accumulate(stored, initial=0))
        if deleted and deleted.max() >= starts[-1]:
            raise DamageError(f"{where} has {starts[-1]:,} rows, but its table has deleted its row {deleted.max():,}.")
        return tuple(stop - start - deleted.range_cardinality(start, stop) for start, stop in pairwise(starts))

    def stored_numbers(self, numbers: np.ndarray, stored_rows: int) -> np.ndarray:
        """Where in the file some rows are, given their numbers among its live rows."""
        live = self.positions().flip(0, stored_rows)
        return np.array([live[number] for number in numbers.tolist()], dtype=np.int64)

    def removed_from(self, batches: Iterator[pa.RecordBatch], start: int) -> Iterator[pa.RecordBatch]:
        """`batches` are consecutive rows of the file, from the position `start`."""
        deleted = self.positions()
        for batch in batches:
            stop = start + batch.num_rows
            here = deleted & FrozenBitMap64(range(start, stop))
            if not here:
                yield batch
            elif len(here) < batch.num_rows:
                is_live = np.ones(batch.num_rows, dtype=bool)
                is_live[np.asarray(here.to_array(), dtype=np.int64) - start] = False
                yield _filtered(batch, is_live)
            start = stop


def _filtered(batch: pa.RecordBatch, is_live: np.ndarray) -> pa.RecordBatch:
    if not batch.num_columns:
        return batch.slice(0, int(is_live.sum()))
    bits = pa.py_buffer(np.packbits(is_live, bitorder="little"))
    try:
        return batch.filter(pa.Array.from_buffers(pa.bool_(), len(is_live), [None, bits]))
    except pa.ArrowNotImplementedError:  # Arrow cannot yet filter view types.
        runs = np.flatnonzero(np.diff(is_live, prepend=False, append=False)).reshape(-1, 2)
        return pa.concat_batches([batch[start:stop] for start, stop in runs.tolist()])


def _decoded(data: bytes, count: int) -> FrozenBitMap64:
    if not data.startswith(_MAGIC) or data == _MAGIC:
        raise ValueError("a vector is not a portable Roaring bitmap")
    deleted = FrozenBitMap64.deserialize(data.removeprefix(_MAGIC))
    if len(deleted) != count:
        raise ValueError(f"a vector has {len(deleted):,} rows, where the log says {count:,}")
    return deleted


def _bytes_of(deleted: FrozenBitMap64) -> int:
    return len(deleted.serialize()) + _BITMAP_OVERHEAD_BYTES


@cached(LRUCache(_CACHED_BYTES, _bytes_of), lock=threading.Lock())
def _positions(deletes: Deletes) -> FrozenBitMap64:
    """A table never writes one of its files twice, so what is cached cannot be stale."""
    deleted = BitMap64()
    for source in deletes.sources:
        if not isinstance(source, PositionFile):
            deleted.update(source.positions())
        elif deletes.key in (listed := positions_by_file(source)):
            deleted.update(listed[deletes.key])
    return FrozenBitMap64(deleted)


@cached(
    LRUCache(_CACHED_BYTES, lambda listed: _BITMAP_OVERHEAD_BYTES + sum(map(_bytes_of, listed.values()))),
    lock=threading.Lock(),
)
def positions_by_file(file: PositionFile) -> Mapping[str, FrozenBitMap64]:
    """By the data files' keys. It is cached, or a file for a whole partition would be read for each of them."""
    listed: dict[str, BitMap64] = defaultdict(BitMap64)
    with _reading(file.place), file.place.open(file.size) as source:
        options = {"buffer_size": 2**20, "pre_buffer": False, "page_checksum_verification": True}
        reader = pq.ParquetFile(source, read_dictionary=["file_path"], **options)
        for batch in reader.iter_batches(_BATCH_ROWS, columns=["file_path", "pos"], use_threads=False):
            for path, positions in _by_path(batch["file_path"], batch["pos"]):
                listed[key_of(path, file.location)].update(positions.tolist())
    return {key: FrozenBitMap64(positions) for key, positions in listed.items()}


def _by_path(paths: pa.DictionaryArray, positions: pa.Array) -> Iterator[tuple[str, np.ndarray]]:
    """The runs of one path. A sound file is sorted, so it has one run for each."""
    codes, numbers = paths.indices.to_numpy(), positions.to_numpy()  # These refuse nulls.
    if numbers.dtype.kind != "i" or (numbers < 0).any():
        raise ValueError("a position is not a row's number")
    starts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
    for start, stop in pairwise([*starts, len(codes)]):
        yield paths[start].as_py(), numbers[start:stop]


@contextmanager
def _reading(place: Place) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise MissingDeletesError(
            f"{place}, which lists deleted rows, has gone or is not visible to the worker that should read it. "
            "If the table was vacuumed meanwhile, run again. If it was copied, copy that file too."
        ) from None
    except (KeyError, ValueError, OSError, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        if isinstance(error, OSError) and (type(error) is not OSError or error.errno):  # Bad bytes have no number.
            raise RunError(f"cannot read {place} ({error}). Check the storage and the access to it.") from error
        cause = " ".join(str(error).split()).rstrip(".")
        raise DamageError(f"{place}, which lists deleted rows, is damaged ({cause}). Restore it.") from None
