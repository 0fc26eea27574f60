"""Streams that undo compression as they are read."""

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from typicality.tables.text.packing.signatures import SIGNATURE_BYTES, compression_of

_READERS: dict[str, Callable[[Any], Any]] = {
    "gzip": lambda stream: gzip.GzipFile(fileobj=stream, mode="rb"),
    "bz2": lambda stream: io.BufferedReader(_Joined(stream, bz2.BZ2Decompressor)),
    "xz": lambda stream: io.BufferedReader(_Joined(stream, lzma.LZMADecompressor)),
    "zstd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    "lz4": lambda stream: pa.CompressedInputStream(stream, "lz4"),
}
#: A download is sometimes compressed twice. A file can be made to unpack to itself for ever.
_MOST_LAYERS = 3
_STEP = 2**16


class Borrowed(io.RawIOBase):
    """A view of a stream that leaves it open, and remembers a failure to read it, which a decoder may disguise."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.seek(0, io.SEEK_CUR)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        try:
            return self._stream.readinto(buffer)
        except Exception as error:
            self.failure = error
            raise


def decompressed(stream: Any) -> io.BufferedReader:
    """What `stream` holds from here on, compressed or not. Closing the result leaves `stream` open."""
    reader: Any = io.BufferedReader(_Forward(stream))
    for _ in range(_MOST_LAYERS):
        if kind := compression_of(reader.peek(SIGNATURE_BYTES)):
            reader = io.BufferedReader(_Forward(_READERS[kind](reader)))
    return reader


class _Forward(Borrowed):
    def seekable(self) -> bool:
        return False

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        raise io.UnsupportedOperation("seek")


class _Joined(io.RawIOBase):
    """Compressed streams, one after another, with any zeros between or after them.

    Parallel compressors write many streams. Python's own readers take a padded or damaged one for the end of the file.
    """

    def __init__(self, source: Any, new_decoder: Callable[[], Any]) -> None:
        self._source, self._new_decoder = source, new_decoder
        self._decoder = new_decoder()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = b""
            if self._decoder.eof:
                if not (packed := self._start_of_next_stream()):
                    return 0
                self._decoder = self._new_decoder()
            elif self._decoder.needs_input and not (packed := self._source.read(_STEP)):
                raise EOFError("the file ends inside a compressed stream")
            if data := self._decoder.decompress(packed, len(buffer)):
                buffer[: len(data)] = data
                return len(data)

    def _start_of_next_stream(self) -> bytes:
        start = self._decoder.unused_data.lstrip(b"\0")
        while not start and (more := self._source.read(_STEP)):
            start = more.lstrip(b"\0")
        return start
