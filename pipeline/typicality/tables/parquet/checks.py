"""Whether a footer can be trusted.

A file counts its rows three times: as a total, for each row group, and in the headers of the pages. Readers go by the
row groups, and stop when they have that many rows. So a count that is too low would lose rows without an error.

Arrow also aborts the process if it is asked about a chunk that does not suit its column, so that is ruled out first.
"""

from collections.abc import Sequence
from typing import BinaryIO

import pyarrow.parquet as pq

from typicality.tables.damage import FooterError
from typicality.tables.parquet.parquet_layout import BYTE_ARRAY
from typicality.tables.parquet.structures import MAGIC, Struct, decode, decode_start, span

#: A header is longer than the first of these only if it holds the bounds of long text.
_HEADER_BYTES = 2**8, 2**14
#: The end of one file and the start of the next.
_SEAM = MAGIC + MAGIC
#: A writer may put so much before its footer and not give the length, as older ones do with a Bloom filter.
_UNLISTED_BYTES = 2**21
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_PHYSICAL_TYPES = dict(
    enumerate(["BOOLEAN", "INT32", "INT64", "INT96", "FLOAT", "DOUBLE", "BYTE_ARRAY", "FIXED_LEN_BYTE_ARRAY"])
)
#: For each row group, the outline of each column's chunk.
Groups = Sequence[Sequence[Struct]]


def row_groups_of(footer: bytes, count: int) -> list[Struct]:
    """The outlines of a footer's row groups, of which Arrow has found so many."""
    if not count:
        return []
    outline = decode(footer, "outline")
    if outline is None or len(outline.row_groups or ()) != count:
        raise FooterError("its footer is garbled")
    return outline.row_groups


def checked_chunks(row_groups: Sequence[Struct], schema: pq.ParquetSchema, rows: Sequence[int]) -> Groups:
    if not rows:
        return []
    groups = [list(map(_pages_of, group.columns or ())) for group in row_groups]
    if any(len(chunks) != len(schema) for chunks in groups):
        raise FooterError("a row group has other columns than the schema")
    for column, chunks in zip(schema, zip(*groups, strict=True), strict=True):
        _check_column(column, chunks, rows)
    return groups


def _pages_of(chunk: Struct) -> Struct:
    pages = chunk.meta_data
    if pages is None or chunk.crypto_metadata is not None:
        raise FooterError("its footer does not describe every column")
    if None in (pages.num_values, pages.data_page_offset, pages.total_compressed_size):
        raise FooterError("its footer is garbled")
    return pages


def _check_column(column: pq.ColumnSchema, chunks: Sequence[Struct], rows: Sequence[int]) -> None:
    """A column has one value for each row, nulls included, or at least one if it holds lists."""
    repetitions, definitions = column.max_repetition_level, column.max_definition_level
    kind = column.physical_type
    for k, (count, pages) in enumerate(zip(rows, chunks, strict=True)):
        values = pages.num_values
        if values != count and not (repetitions and 0 < count < values):
            raise FooterError(f'row group {k} has {count:,} rows, but {values:,} values of "{column.path}"')
        if _PHYSICAL_TYPES.get(pages.type) != kind or not _suits(pages, repetitions, definitions):
            raise FooterError(f'row group {k} describes "{column.path}" otherwise than the schema does')


def _suits(pages: Struct, repetitions: int, definitions: int) -> bool:
    """Whether a chunk's statistics of sizes could be those of a column with these greatest levels."""
    if (sizes := pages.size_statistics) is None:
        return True
    return (
        len(sizes.repetition_levels or ()) in (0, repetitions + 1)
        and len(sizes.definition_levels or ()) in (0, definitions + 1)
        and (sizes.unencoded_bytes is None or pages.type == BYTE_ARRAY)
    )


def check_not_joined(source: BinaryIO, footer_start: int, row_groups: Sequence[Struct]) -> None:
    """Of files that `cat` has joined, only the last footer is read, and its places point into the first file.

    What it describes then ends too early, by the length of the files before its own. That is where their seam is.
    """
    ends = (_end_of(chunk) for group in row_groups for chunk in group.columns or ())
    gap = footer_start - max(ends, default=len(MAGIC))
    if gap < len(_SEAM):
        return
    start = max(gap - _UNLISTED_BYTES, 0)
    source.seek(start)
    if _SEAM in source.read(gap + len(MAGIC) - start):
        raise FooterError("it is several Parquet files joined into one, as by cat. Name those files, or their folder")


def _end_of(chunk: Struct) -> int:
    """Where the last of its pages, its Bloom filter and its index of pages ends."""
    pages = chunk.meta_data
    bloom_end = (pages.bloom_filter_offset or 0) + (pages.bloom_filter_length or 0)
    index_end = (chunk.offset_index_offset or 0) + (chunk.offset_index_length or 0)
    return max(span(pages)[1], bloom_end, index_end)


def check_pages(source: BinaryIO, size: int, groups: Groups) -> None:
    """Compare the smallest chunk of each row group with its pages. Only their headers are read."""
    for k, chunks in enumerate(groups):
        if not chunks:
            continue
        chunk = min(chunks, key=lambda pages: pages.total_compressed_size)
        start, stop = span(chunk)
        held = _values_in(source, start, stop) if len(MAGIC) <= start < stop <= size else None
        if held is not None and held != chunk.num_values:
            raise FooterError(f"row group {k} should have {chunk.num_values:,} values, but its pages hold {held:,}")


def check_groups(source: BinaryIO, size: int, groups: Groups) -> None:
    """Look for pages that two row groups claim, and for pages that none does, where a chunk would follow another."""
    spans = [span(pages) for chunks in groups for pages in chunks if pages.num_values]
    empty = {span(pages)[0] for chunks in groups for pages in chunks if not pages.num_values}
    if len(set(spans)) < len(spans):
        raise FooterError("it lists the same rows twice")
    for at in sorted({len(MAGIC), *(stop for _, stop in spans)} - {start for start, _ in spans}):
        if 0 < at < size and at not in empty and _header_at(source, at):
            raise FooterError("it holds rows that none of its row groups lists")


def _values_in(source: BinaryIO, start: int, stop: int) -> int | None:
    """None if the pages cannot be followed. That is for Arrow to judge, if the column is ever decoded."""
    values = 0
    while start < stop:
        if (found := _header_at(source, start)) is None:
            return None
        header, length = found
        if header.type != _DICTIONARY_PAGE:
            values += _contents(header).num_values
        start += length + header.compressed_page_size
    return values if start == stop else None


def _header_at(source: BinaryIO, at: int) -> tuple[Struct, int] | None:
    """A page's header and its length."""
    for most in _HEADER_BYTES:
        source.seek(at)
        if found := decode_start(source.read(most), "page"):
            header, contents = found[0], _contents(found[0])
            is_page = contents and contents.num_values is not None and header.compressed_page_size is not None
            return found if is_page and header.compressed_page_size >= 0 else None
    return None


def _contents(header: Struct) -> Struct:
    """The part of a header that counts the values, or None."""
    by_type = {_DATA_PAGE: header.data, _DICTIONARY_PAGE: header.dictionary, _DATA_PAGE_V2: header.data_v2}
    return by_type.get(header.type)
