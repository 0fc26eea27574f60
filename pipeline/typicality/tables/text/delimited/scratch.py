"""What lets the threads of one process parse a large file once: a temporary file for its cells, and helpers."""

import os
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import accumulate
from typing import IO, Any, NamedTuple, TypeVar

import pyarrow as pa

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
#: The output may be bound for the same disk, so at most this share of its free space is taken.
_MOST_SHARE = 0.25
_SCHEMA = pa.schema([("cells", pa.string())])


class Kept(NamedTuple):
    """One block of cells in the temporary file."""

    rows: int
    ends: Sequence[int]  # Where the first column starts, and where each ends.


class Scratch:
    """The file has no name, so nothing is left behind by a kill."""

    def __init__(self, threads: int) -> None:
        self._threads, self._pool = threads, ThreadPoolExecutor(threads)
        self._lock, self._end, self._room = threading.Lock(), 0, 0.0
        self._file: IO[bytes] | None = None

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        if self._file:
            self._file.close()

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
        """In order, and only a few items ahead."""
        if self._threads == 1:
            yield from map(work, items)
            return
        ahead = deque[Future[_Result]]()
        for item in items:
            ahead.append(self._pool.submit(work, item))
            if len(ahead) > self._threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()

    def start(self, work: Callable[..., _Result], *arguments: Iterable[Any]) -> Iterator[_Result]:
        """Begin all the calls. They are sure to be over only once the results have been gone through."""
        return self._pool.map(work, *arguments) if self._threads > 1 else map(work, *arguments)

    def keep(self, cells: Sequence[pa.StringArray]) -> Kept | None:
        """None if there is no room. The text is then parsed again whenever it is read."""
        parts = [pa.record_batch([column], schema=_SCHEMA).serialize() for column in cells]
        try:
            with self._lock:
                if self._file is None:
                    self._room = _MOST_SHARE * shutil.disk_usage(tempfile.gettempdir()).free
                    self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                ends = list(accumulate(map(len, parts), initial=self._end))
                if ends[-1] > self._room:
                    return None
                self._end = ends[-1]
            whole = all(os.pwrite(self._file.fileno(), p, at) == len(p) for p, at in zip(parts, ends, strict=False))
        except OSError:
            return None
        return Kept(len(cells[0]), ends) if whole else None

    def cells(self, kept: Kept, position: int) -> pa.StringArray:
        assert self._file is not None
        start, end = kept.ends[position : position + 2]
        data = os.pread(self._file.fileno(), end - start, start)
        return pa.ipc.read_record_batch(pa.py_buffer(data), _SCHEMA).column(0)[: kept.rows]
