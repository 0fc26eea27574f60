"""A remote file that is read in ranges, each by one request that can be tried again."""

import io
from collections.abc import Callable
from types import TracebackType
from typing import Any

from typicality.errors import InputError, RunError

#: A file that cannot be read in ranges is held in memory by each task that reads it.
MOST_WHOLE_BYTES = 2**26
_MOST_AHEAD_BYTES = 2**22
#: Gets the bytes from a start to an end. A server that knows no ranges gives the whole file, or None.
Request = Callable[[int, int], bytes | None]


class RemoteFile(io.BufferedReader):
    def __init__(self, request: Request, size: int, name: str) -> None:
        self._ranges = _Ranges(request, size, name)
        super().__init__(self._ranges, 2**16)

    def read_ahead(self) -> None:
        """From now on, the longer that it is read in order, the more each request asks for."""
        self._ranges.reads_ahead = True

    def __exit__(self, kind: Any, error: BaseException | None, traceback: TracebackType | None) -> None:
        """Arrow and zipfile may report a failed read as bad bytes, so the true cause is raised in their place."""
        self.close()
        if isinstance(error, Exception) and self._ranges.failure not in (None, error):
            raise self._ranges.failure from None


class _Ranges(io.RawIOBase):
    def __init__(self, request: Request, size: int, name: str) -> None:
        self._request, self._size, self._name = request, size, name
        self._position = 0
        self._whole: bytes | None = None
        self._held, self._held_start = b"", 0  # The last answer.
        self._in_order = range(0)  # The bytes that have been read since the last jump.
        self.reads_ahead = False
        self.failure: Any = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, end = self._position, min(self._position + len(buffer), self._size)
        if not 0 <= start < end:
            return 0
        try:
            data = self._fetch_ahead(start, end) if self.reads_ahead else self._fetch(start, end)
        except Exception as error:
            self.failure = error
            raise
        buffer[: len(data)] = data
        self._position = start + len(data)
        return len(data)

    def _fetch_ahead(self, start: int, end: int) -> bytes:
        """At least the first of the bytes."""
        first = self._in_order.start if start == self._in_order.stop else start
        if not self._held_start <= start < self._held_start + len(self._held):
            far = min(start + min(start - first, _MOST_AHEAD_BYTES), self._size)
            self._held, self._held_start = self._fetch(start, max(end, far)), start
        data = self._held[start - self._held_start : end - self._held_start]
        self._in_order = range(first, start + len(data))
        return data

    def _fetch(self, start: int, end: int) -> bytes:
        if self._whole is None:
            if (data := self._request(start, end)) is None:
                raise InputError(
                    f"the server of {self._name} does not support range requests, which a file of over "
                    f"{MOST_WHOLE_BYTES // 2**20} MiB needs. Download the file, and name the copy."
                )
            if len(data) == end - start:
                return data
            if len(data) != self._size:
                raise RunError(f"{self._name} changed while it was being read. Run again once its writer has finished.")
            self._whole = data  # The server ignored the range.
        return self._whole[start:end]
