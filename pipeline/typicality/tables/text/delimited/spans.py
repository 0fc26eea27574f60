"""Where the blocks of a plain file lie, so that any worker can read any of them.

A line end may be inside quotes, and only the text before it can tell. So one reader cuts the file from its start, and
notes the bytes of each block. The same bytes always give the same block.
"""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np

from typicality.progress import checkpoint
from typicality.tables.text.decoding import as_text, open_text
from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines.csv_blocks import CsvBlock, Span, read_blocks, whole_records
from typicality.tables.text.delimited.splitting import block_size
from typicality.tables.text.packing.archives import Member

#: In these, a line ends in the bytes that it does in ASCII, and can be decoded by itself.
_LINE_BY_LINE = re.compile(r"utf-8(-sig)?|ascii|cp125\d|iso8859-\d+")
_LINE_FEED, _RETURN = b"\n\r"


def has_spans(member: Member, encoding: str) -> bool:
    return member.is_plain and bool(_LINE_BY_LINE.fullmatch(codecs.lookup(encoding).name))


def blocks_in_order(member: Member, encoding: str, dialect: Dialect) -> Iterator[CsvBlock]:
    """All the blocks, each with its span if the file has those."""
    if not has_spans(member, encoding):
        with open_text(member, encoding, marking=dialect.has_stray_bytes) as text:
            yield from read_blocks(text, member.name, dialect, block_size(dialect))
        return
    with member.open() as stream:
        lines = _LineFinder(stream)
        with as_text(io.BufferedReader(lines), encoding, marking=dialect.has_stray_bytes) as text:
            yield from read_blocks(text, member.name, dialect, block_size(dialect), lines.locate)


def blocks_at(file: BinaryIO, spans: Iterable[Span], encoding: str, dialect: Dialect) -> Iterator[CsvBlock]:
    for span in spans:
        checkpoint()
        file.seek(span.start)
        data = io.BytesIO(file.read(span.end - span.start))
        # Only the file's first bytes can be a byte-order mark.
        is_past_mark = span.start and codecs.lookup(encoding).name == "utf-8-sig"
        with as_text(data, "utf-8" if is_past_mark else encoding, marking=dialect.has_stray_bytes) as text:
            block, _ = whole_records(text.read(), span.line, dialect, span.is_last)
        yield block._replace(span=span)


class _LineFinder(io.RawIOBase):
    """Passes a stream on, and notes where its latest lines start. They end in LF, CR LF or CR."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._position = stream, 0
        self._starts = [np.zeros(1, np.int64)]
        self._first_line = 1  # of those in `_starts`
        self._ended_in_return = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._stream.readinto(buffer)
        data = np.frombuffer(buffer, np.uint8, count)
        if self._ended_in_return and not (count and data[0] == _LINE_FEED):
            self._starts.append(np.array([self._position]))
        is_end, returns = data == _LINE_FEED, np.flatnonzero(data[:-1] == _RETURN)
        is_end[returns] = ~is_end[returns + 1]
        self._starts.append(self._position + 1 + np.flatnonzero(is_end))
        self._position, self._ended_in_return = self._position + count, bool(count and data[-1] == _RETURN)
        return count

    def locate(self, line: int, end_line: int) -> tuple[int, int]:
        """Where two lines start. Those before the first are forgotten, and one after the last starts at the end."""
        starts = np.concatenate(self._starts)[line - self._first_line :]
        self._starts, self._first_line = [starts], line
        return int(starts[0]), int(starts[end_line - line]) if end_line - line < len(starts) else self._position
