"""Open a Parquet file with the same options for its footer and for its rows."""

import os
from typing import Any, BinaryIO, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from typicality.tables.found import Found
from typicality.tables.parquet import int128
from typicality.tables.parquet.structures import MAGIC, footer_length

#: Up to this size a file is read whole, in one request rather than one for each column.
SMALL_BYTES = 2**20
_TAIL_BYTES = 2**16
Source: TypeAlias = pa.NativeFile | BinaryIO


def open_source(file: Found) -> Source:
    place = file.place
    if file.size <= SMALL_BYTES:
        return pa.BufferReader(place.read())
    return pa.OSFile(os.fsencode(place.path)) if place.is_local else place.open(file.size)


def last_bytes(source: Source, size: int, tail: bytes) -> bytes:
    """The footer and the ending. `tail` is the end of the file if that has been read, and usually holds them."""
    if not tail:
        source.seek(max(size - _TAIL_BYTES, 0))
        tail = source.read(_TAIL_BYTES)
    if not tail.endswith(MAGIC) or (length := footer_length(tail)) > size:
        return tail
    if len(tail) < length:
        source.seek(size - length)
        tail = source.read(length - len(tail)) + tail
    return tail[-length:]


def open_reader(source: Source, **options: Any) -> pq.ParquetFile:
    # A buffer makes Arrow read page by page, so that a huge row group is never held whole.
    buffer = 0 if isinstance(source, pa.BufferReader) else 2**18 if isinstance(source, pa.OSFile) else 2**22
    options |= {"buffer_size": buffer, "pre_buffer": False, "page_checksum_verification": True}
    options.setdefault("coerce_int96_timestamp_unit", "us")
    try:
        return pq.ParquetFile(source, **options)
    except pa.ArrowNotImplementedError:
        source.seek(0, os.SEEK_END)
        footer, wide = int128.as_bytes(last_bytes(source, source.tell(), b""))
        if not wide:
            raise
        return pq.ParquetFile(source, metadata=pq.read_metadata(pa.BufferReader(MAGIC + footer)), **options)
