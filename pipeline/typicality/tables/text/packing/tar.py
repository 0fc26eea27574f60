"""The entries of a tar file, in one pass, because a step back would decompress all that lies before it.

`tarfile` takes a missing or garbled header for the end of the archive, and never looks beyond an end. Here an
archive must end with zeros, and only more zeros or another archive may follow them.
"""

import io
import tarfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

_STEP = 2**20
_END_MARK = bytes(tarfile.BLOCKSIZE)


class TarEntry(NamedTuple):
    name: str
    content: IO[bytes] | None  # None for a link or a device. Works until the next entry is asked for.


def entries(stream: io.BufferedReader) -> Iterator[TarEntry]:
    """Everything but the folders, in the order of storage."""
    while True:
        yield from _entries_of_one(_Tape(stream))
        if not _skip_zeros(stream):
            return


def _entries_of_one(tape: Any) -> Iterator[TarEntry]:
    try:
        with tarfile.TarFile(fileobj=tape, errors="replace") as archive:
            for info in archive:
                if info.size < 0:
                    raise tarfile.ReadError("a negative size")
                if not info.isdir():
                    yield TarEntry(info.name, archive.extractfile(info) if info.isfile() else None)
    except (ValueError, IndexError, RecursionError) as error:  # What `tarfile` meets in a garbled extended header.
        raise tarfile.ReadError("a garbled header") from error
    if tape.last_read != _END_MARK:
        raise tarfile.ReadError("no end mark")


def _skip_zeros(stream: io.BufferedReader) -> bool:
    """Returns whether anything follows them."""
    while ahead := stream.peek():
        rest = ahead.lstrip(b"\0")
        stream.read(len(ahead) - len(rest))
        if rest:
            return True
    return False


class _Tape:
    """A stream that seeks forward only. It reads in steps, so a false size in a header costs no time or memory."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream, self._position = stream, 0
        self.last_read = b""

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if position < self._position:
            raise tarfile.ReadError("a header points backwards")
        while self._position < position:
            if not self.read(min(position - self._position, _STEP)):
                raise tarfile.ReadError("the data ends early")

    def read(self, size: int) -> bytes:
        if size < 0:
            raise tarfile.ReadError("a negative size")
        pieces = []
        while size > 0 and (piece := self._stream.read(min(size, _STEP))):
            pieces.append(piece)
            size -= len(piece)
        self.last_read = b"".join(pieces)
        self._position += len(self.last_read)
        return self.last_read
