"""Write a file from the encoded column chunks of others, with new columns beside them.

Each row group of the input becomes one of the output. Arrow encodes the new columns a table at a time, and their
pages are joined into one chunk, which works because a data page stands alone unless it refers to a dictionary.
Page indexes, Bloom filters and sort orders are dropped, so a chunk's own pages are all that a footer points to.
"""

import base64
import os
import struct
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa

from typicality.errors import RunError
from typicality.progress import checkpoint
from typicality.tables.damage import diagnosing
from typicality.tables.found import Found
from typicality.tables.parquet import parquet_layout
from typicality.tables.parquet.opening import SMALL_BYTES, last_bytes
from typicality.tables.parquet.structures import ARROW_KEY, MAGIC, Struct, decode, encode, ending, new, span
from typicality.tables.parquet.writing import bounded_leaves, encoded, no_rows

_STEP_BYTES = 2**22
#: Beyond this, the new pages of a row group wait in a file.
_HELD_BYTES = 2**24
_NUMBERS = {parquet_layout.BOOLEAN: "<?", parquet_layout.INT64: "<q", parquet_layout.DOUBLE: "<d"}


class Original(NamedTuple):
    """Some row groups of a file whose layout is in no doubt."""

    file: Found
    checksum: int  # of the footer that was judged
    groups: Mapping[int, int]  # the rows of each, none of them empty


@dataclass(frozen=True, eq=False)
class CopyPlan:
    """What every part of an output is made of."""

    schema: pa.Schema  # of all its columns, as the footer describes them to Arrow
    copied: frozenset[str]
    constant: frozenset[str]  # new columns with one value in each file, such as Hive keys
    uncompressed: frozenset[str]
    stores_arrow: bool  # Some readers go by an Arrow schema alone, so pages that had none are given none.

    @property
    def fresh(self) -> pa.Schema:
        return pa.schema([member for member in self.schema if member.name not in self.copied])

    @cached_property
    def bounded(self) -> list[str]:
        return bounded_leaves(self.fresh, self.uncompressed)


def write_copy(path: str, recipe: CopyPlan, originals: Sequence[Original], tables: Iterator[pa.Table]) -> int:
    """`tables` has the new columns for all the rows, in order. Returns the size of the file."""
    rows, groups, total = _Rows(tables), [], 0
    fresh = _encode(no_rows(recipe.fresh), recipe)[1]
    own, names = parquet_layout.columns_of(fresh), recipe.schema.names
    with open(path, "wb") as out:
        out.write(MAGIC)
        for original in originals:
            with ExitStack() as files:
                source = _Source(original, files)
                for k, count in original.groups.items():
                    with ExitStack() as spill:
                        pages = _NewPages(recipe, os.path.dirname(path), spill)
                        for table in rows.take(count):
                            pages.add(table)
                        start, chunks = out.tell(), []
                        for name in names:
                            if name in own:
                                chunks += [pages.write(leaf, out) for leaf in own[name].leaves]
                            else:
                                chunks += [source.copy(k, leaf, out) for leaf in source.columns[name].leaves]
                    groups.append(encode(_row_group(chunks, count, start)))
                    total += count
                source.confirm()
        rows.finish()
        columns = [own.get(name) or source.columns[name] for name in names]
        out.write(ending(_footer(recipe, columns, source.footer, total), groups))
        return out.tell()


def _row_group(chunks: Sequence[Struct], rows: int, start: int) -> Struct:
    return new(
        "row group",
        columns=[new("chunk", file_offset=0, meta_data=pages) for pages in chunks],
        total_byte_size=sum(pages.total_uncompressed_size for pages in chunks),
        total_compressed_size=sum(pages.total_compressed_size for pages in chunks),
        num_rows=rows,
        file_offset=start,
    )


def _footer(recipe: CopyPlan, columns: Sequence[parquet_layout.Stored], original: Struct, rows: int) -> Struct:
    elements = [element for column in columns for element in column.elements]
    for element in elements:
        element.field_id = None
    keys = dict(recipe.schema.metadata or {})
    if recipe.stores_arrow:
        keys[ARROW_KEY] = base64.b64encode(recipe.schema.serialize())
    return new(
        "file",
        version=original.version,
        schema=[new("element", name=b"schema", repetition_type=0, num_children=len(columns)), *elements],
        num_rows=rows,
        key_value_metadata=[new("key", key=key, value=value) for key, value in keys.items()] or None,
        created_by=original.created_by,  # Readers go by it in what they make of the pages and their statistics.
        column_orders=[order for column in columns for order in column.orders],
    )


def _move(pages: Struct, start: int) -> Struct:
    """Describe a chunk as starting at a new place."""
    pages.data_page_offset += start - span(pages)[0]
    pages.dictionary_page_offset = start if pages.dictionary_page_offset else None
    pages.index_page_offset = pages.bloom_filter_offset = pages.bloom_filter_length = None
    return pages


class _Rows:
    """A stream of tables, cut where the row groups end."""

    def __init__(self, tables: Iterator[pa.Table]) -> None:
        self._tables, self._rest = tables, None

    def take(self, count: int) -> Iterator[pa.Table]:
        while count:
            table = next(self._tables) if self._rest is None else self._rest
            self._rest = table.slice(count) if table.num_rows > count else None
            yield table.slice(0, count)
            count -= min(table.num_rows, count)

    def finish(self) -> None:
        """Let the stream end, as it checks its files then."""
        if self._rest is not None or next(self._tables, None) is not None:
            raise RunError("a shard changed while it was being read. Run again once its writer has finished.")


class _Source:
    """An input file. Its bytes are never decoded, so nothing but its footer can show that it is the same file."""

    def __init__(self, original: Original, files: ExitStack) -> None:
        self._original, file = original, original.file
        self._is_whole = file.size <= SMALL_BYTES
        with diagnosing(file):
            self._stream: Any = pa.BufferReader(file.place.read()) if self._is_whole else file.place.open(file.size)
        files.callback(self._stream.close)
        self.footer: Struct = decode(self._footer_bytes())
        self.columns = parquet_layout.columns_of(self.footer)

    def _footer_bytes(self) -> bytes:
        with diagnosing(file := self._original.file):
            if self._is_whole and self._stream.size() != file.size:
                raise self._changed()
            data = last_bytes(self._stream, file.size, b"")
        if zlib.crc32(data) != self._original.checksum:
            raise self._changed()
        return data

    def confirm(self) -> None:
        if not self._is_whole:
            file = self._original.file
            with diagnosing(file), file.place.open(file.size) as self._stream:  # A buffer may hold the old footer.
                self._footer_bytes()

    def _changed(self) -> RunError:
        place = self._original.file.place
        return RunError(f"{place} changed while it was being read. Run again once its writer has finished.")

    def copy(self, group: int, leaf: int, out: BinaryIO) -> Struct:
        pages = self.footer.row_groups[group].columns[leaf].meta_data
        (start, stop), target = span(pages), out.tell()
        for at in range(start, stop, _STEP_BYTES):
            checkpoint()
            with diagnosing(self._original.file):  # A failure to write is no damage to the shard.
                self._stream.seek(at)
                data = self._stream.read(count := min(stop - at, _STEP_BYTES))
            if len(data) != count:
                raise self._changed()
            out.write(data)
        if pages.statistics and not self.footer.column_orders:  # The bounds are in no known order.
            pages.statistics = new("statistics", null_count=pages.statistics.null_count)
        return _move(pages, target)


def _encode(table: pa.Table, recipe: CopyPlan) -> tuple[pa.Buffer, Struct]:
    return encoded(table, dictionary=recipe.constant, uncompressed=recipe.uncompressed, bounded=recipe.bounded)


class _NewPages:
    """The new columns of one row group."""

    def __init__(self, recipe: CopyPlan, folder: str, files: ExitStack) -> None:
        self._recipe, self._folder, self._files = recipe, folder, files
        self._spill: Any = None
        self._held = 0
        #: For each table: its file or else where that is in the spill, and its chunks.
        self._pieces: list[tuple[pa.Buffer | int, list[Struct]]] = []

    def add(self, table: pa.Table) -> None:
        data, footer = _encode(table, self._recipe)
        (group,) = footer.row_groups
        self._held += data.size
        if self._held > _HELD_BYTES:
            self._spill = self._spill or self._files.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
            at = self._spill.tell()
            self._spill.write(data)
            data = at
        self._pieces.append((data, [chunk.meta_data for chunk in group.columns]))

    def write(self, leaf: int, out: BinaryIO) -> Struct:
        target, each = out.tell(), [chunks[leaf] for _, chunks in self._pieces]
        for (data, _), pages in zip(self._pieces, each, strict=True):
            start, stop = span(pages)
            if pages is not each[0]:  # A constant's dictionary is the same in every piece.
                start = pages.data_page_offset
            if isinstance(data, int):
                self._spill.seek(data + start)
                out.write(self._spill.read(stop - start))
            else:
                out.write(data[start:stop])
        joined = _move(each[0], target)
        if each[1:]:
            repeated = sum(pages.data_page_offset - span(pages)[0] for pages in each[1:])
            joined.statistics = _joined_statistics(each)
            joined.num_values = sum(pages.num_values for pages in each)
            joined.total_uncompressed_size = sum(pages.total_uncompressed_size for pages in each) - repeated
            joined.total_compressed_size = out.tell() - target
            joined.encodings = sorted({encoding for pages in each for encoding in pages.encodings})
            joined.encoding_stats = joined.size_statistics = None
        return joined


def _joined_statistics(each: Sequence[Struct]) -> Struct | None:
    if any(pages.statistics is None or pages.statistics.null_count is None for pages in each):
        return None
    joined = new("statistics", null_count=sum(pages.statistics.null_count for pages in each))
    filled = [pages.statistics for pages in each if pages.statistics.null_count < pages.num_values]
    lows, highs = [some.min_value for some in filled], [some.max_value for some in filled]
    # A member of a struct may be unsigned. The new columns themselves sort as their physical values do.
    kind, is_flat = each[0].type, len(each[0].path_in_schema) == 1
    if filled and is_flat and None not in lows + highs and kind in (*_NUMBERS, parquet_layout.BYTE_ARRAY):

        def value(bound: bytes) -> Any:
            return struct.unpack(_NUMBERS[kind], bound) if kind in _NUMBERS else bound

        joined.min_value, joined.max_value = min(lows, key=value), max(highs, key=value)
    return joined
