"""From the bytes of a file to its text: encodings and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, TextIO

from typicality.errors import DamageError
from typicality.tables.text.malformed import REMEDY
from typicality.tables.text.packing.archives import Member

#: The most characters in one line, or in one row of several lines.
MAX_RECORD = 32 << 20
#: Unicode sets this aside for a program's own use.
STRAY = "\ufdd0"
_MARKING = "typicality.mark"
_HEAD_BYTES = 4096
#: Text is decoded twice as fast in pieces that stay in the cache, and other threads get the GIL between them.
_PIECE_CHARACTERS = 2**17
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def candidate_encodings(member: Member, given: str | None) -> tuple[str, ...]:
    """The encodings to try, in order."""
    with member.open() as stream:
        if encodings := _encodings_of(stream.read(_HEAD_BYTES), given):
            return encodings
    raise DamageError(f"{member.name} holds binary data, not text. Export the table as CSV, or rename the file.")


def lenient_text(head: bytes) -> str:
    """The start of a file, decoded well enough to tell its format. Empty if it is binary."""
    encodings = _encodings_of(head[:_HEAD_BYTES], None)
    return io.TextIOWrapper(io.BytesIO(head), encodings[0], "replace").read() if encodings else ""


def _encodings_of(head: bytes, given: str | None) -> tuple[str, ...]:
    """A byte-order mark outranks `given`, so that shards may differ. Binary data has no encodings."""
    for encoding, marks in _MARKS.items():
        if head.startswith(marks):
            return (encoding,)
    if given:
        return (given,)
    if head.startswith((b"PK\x03\x04", b"PAR1\x15")):
        return ()
    if b"\0" not in head or _is_text_with_zeros(head):
        return ("utf-8", "cp1252")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= 4 * min(even, odd):
        is_padded_text = even + odd < len(head) / 4 and not _CONTROL.search(head)
        return ("utf-8", "cp1252") if is_padded_text else ()
    if max(even, odd) > len(head) / 20:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return ("utf-8", "cp1252")


def _is_text_with_zeros(head: bytes) -> bool:
    """Whether zero bytes spoil only some lines. UTF-16 has them in every line, and binary data has other controls."""
    lines = [line for line in head.splitlines() if line]
    return 2 * sum(b"\0" in line for line in lines) <= len(lines) and not _CONTROL.search(head)


def with_zeros_shown(text: str) -> str:
    """Many programs would end the text at a zero byte."""
    return text.replace("\0", r"\x00")


def is_damaged_utf8(error: UnicodeDecodeError) -> bool:
    """Whether the text that failed is mostly sound UTF-8, which a code page would garble."""
    text = error.object.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


def stray_byte_error(error: UnicodeDecodeError, name: str) -> DamageError:
    before = error.object[: error.start][-30:].decode("utf-8", "ignore")
    return DamageError(
        f"{name} is UTF-8 but for the byte {error.object[error.start]:#x} after {before!r}. "
        f"Correct it, name another encoding with --csv-encoding, or {REMEDY} to go on past such lines."
    )


def _mark_stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return STRAY + "".join(f"\\x{byte:02x}" for byte in error.object[error.start : error.end]), error.end


codecs.register_error(_MARKING, _mark_stray_bytes)


@contextmanager
def open_text(member: Member, encoding: str, *, marking: bool = False) -> Iterator[TextIO]:
    r"""The decoded file, with every kind of line end read as a line feed.

    With `marking`, a byte that cannot be decoded becomes `STRAY` and an escape such as `\xe9`.
    """
    with member.open() as stream, as_text(stream, encoding, marking=marking) as text:
        yield text


def as_text(stream: BinaryIO, encoding: str, *, marking: bool) -> TextIO:
    return io.TextIOWrapper(stream, encoding, _MARKING if marking else "strict")


def read_block(text: TextIO, size: int) -> str:
    """`text.read(size)`. An error shows the whole block, as `is_damaged_utf8` weighs it against the rest."""
    pieces = list[str]()
    try:
        while size and (piece := text.read(min(size, _PIECE_CHARACTERS))):
            pieces.append(piece)
            size -= len(piece)
    except UnicodeDecodeError as error:
        before = "".join(pieces).encode()
        block, start, end = before + error.object + text.buffer.read(size), error.start, error.end
        raise UnicodeDecodeError(error.encoding, block, len(before) + start, len(before) + end, error.reason) from None
    return "".join(pieces)
