"""How a file stores its columns, beyond what their Arrow types say, and whether its footer is fit to copy from."""

import base64
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from typicality.tables.parquet.structures import (
    ARROW_KEY,
    ENDING_BYTES,
    MAGIC,
    Struct,
    decode,
    encode,
    is_understood,
    new,
    span,
)

GEO_KEY, SPARK_KEYS = b"geo", b"org.apache.spark."
#: The first version of each writer whose sizes, statistics and pages need no allowances from a reader.
_SOUND_SINCE = {
    "parquet-mr": (1, 10), "parquet-cpp-arrow": (4, 0), "duckdb": (1, 0),
    "polars": (), "parquet-rs": (), "delta-rs": (),
}  # fmt: skip
#: None, Snappy, gzip, Brotli, Zstandard and raw LZ4. Readers disagree on the older LZ4, and few have LZO.
_CODECS = {0, 1, 2, 4, 6, 7}
#: From PLAIN to RLE_DICTIONARY. Not every reader takes BYTE_STREAM_SPLIT for anything but floats.
_ENCODINGS, _BYTE_STREAM_SPLIT = {0, 2, 3, 4, 5, 6, 7, 8}, 9
BOOLEAN, INT32, INT64, INT96, FLOAT, DOUBLE, BYTE_ARRAY = range(7)
_OPTIONAL = 1
#: Copying a row group costs about as much as rewriting this many rows, and rewriting also gathers small groups.
_LEAST_ROWS, _FEW_GROUPS = 2000, 100
#: The annotations that no plain Arrow type stands for, by their older numbers and their newer names.
_CONVERTED = {4: "ENUM", 19: "JSON", 20: "BSON", 21: "INTERVAL"}
_LOGICAL = ("ENUM", "JSON", "BSON", "UUID", "VARIANT", "GEOMETRY", "GEOGRAPHY")


class Stored(NamedTuple):
    """A top-level column."""

    elements: list[Struct]  # its part of the schema, depth first
    leaves: range  # its chunks within a row group
    orders: list[Struct]  # what the statistics of each leaf mean

    def encoded(self) -> bytes:
        return encode(new("file", schema=self.elements, column_orders=self.orders))

    @property
    def is_flat_and_nullable(self) -> bool:
        return len(self.elements) == 1 and self.elements[0].repetition_type == _OPTIONAL

    def annotations(self) -> set[str]:
        found = {_CONVERTED[each.converted_type] for each in self.elements if each.converted_type in _CONVERTED}
        for logical in filter(None, (each.logical_type for each in self.elements)):
            found.update(name for name in _LOGICAL if getattr(logical, name))
            found.update(["TIME WITH TIME ZONE"] if logical.TIME and logical.TIME.is_adjusted_to_utc else [])
            found.update([] if vars(logical) else ["an unknown type"])
        return found


@dataclass(frozen=True)
class ParquetLayout:
    """Files that were written alike have equal layouts, so a table has few."""

    schema: bytes = b""  # a footer with nothing but the schema and the column orders
    arrow: bytes | None = None  # the Arrow schema that the writer stored, without the table's metadata
    keys: tuple[tuple[bytes, bytes], ...] = ()  # the metadata of Spark and GeoParquet
    int96: frozenset[str] = frozenset()  # the columns that hold such timestamps
    writer: str = ""
    doubt: str | None = None  # why its chunks must not be copied
    int128: frozenset[str] = frozenset()  # the columns that hold such integers, which are read as bytes
    #: If a table's log describes the file: the columns that it stores just as the log has them, and by those names.
    as_logged: frozenset[str] | None = None

    def means(self, name: str) -> bool:
        """Whether the file's column of that name, if any, is the table's."""
        return self.as_logged is None or name in self.as_logged

    def columns(self) -> dict[str, Stored]:
        return columns_of(decode(self.schema)) if self.schema else {}

    def arrow_fields(self) -> dict[str, pa.Field]:
        return {member.name: member for member in pa.ipc.read_schema(pa.py_buffer(self.arrow))} if self.arrow else {}

    @property
    def is_sparks(self) -> bool:
        return any(key.startswith(SPARK_KEYS) for key, _ in self.keys)


def columns_of(footer: Struct) -> dict[str, Stored]:
    columns, elements, k, leaf = {}, footer.schema, 1, 0
    by_type = new("order", by_type=new("empty"))
    while k < len(elements):
        first, first_leaf, waiting = k, leaf, 1
        while waiting and k < len(elements):
            waiting += (elements[k].num_children or 0) - 1
            k, leaf = k + 1, leaf + (not elements[k].num_children)
        orders = (footer.column_orders or [])[first_leaf:leaf] or [by_type] * (leaf - first_leaf)
        columns[elements[first].name.decode(errors="replace")] = Stored(
            elements[first:k], range(first_leaf, leaf), orders
        )
    return columns


def read_layout(
    data: bytes, size: int, rows: Sequence[int], metadata: Mapping[bytes, bytes], int96: frozenset[str]
) -> ParquetLayout:
    """`data` is the footer with its ending, which Arrow has already accepted, and `size` that of the file."""
    keys = meaningful_keys(metadata)
    if len(rows) > _FEW_GROUPS and sum(rows) < _LEAST_ROWS * len(rows) and (head := decode(data, "head")):
        schema = encode(new("file", schema=head.schema))
        return ParquetLayout(schema, keys=keys, int96=int96, doubt="its row groups are too small to be worth it")
    if (footer := decode(data)) is None or not footer.schema:
        return ParquetLayout(keys=keys, int96=int96, doubt="its footer is not understood in full")
    writer, version = _writer(footer.created_by)
    doubt: str | None
    if not is_understood(footer, data[:-ENDING_BYTES]):
        doubt = "it is encrypted, or its footer is not understood in full"
    elif writer not in _SOUND_SINCE or version < _SOUND_SINCE[writer]:
        doubt = f"its writer ({(footer.created_by or b'unnamed').decode(errors='replace')}) is not known to be sound"
    else:
        doubt = _chunk_doubt(footer, size - len(data))
    try:
        arrow = _arrow_schema(metadata, footer)
    except (OSError, ValueError, pa.ArrowException):
        arrow, doubt = None, doubt or "its Arrow schema does not match its columns"
    for element in footer.schema:
        element.field_id = None  # They belong to the input's table format, and the added columns have none.
    schema = encode(new("file", schema=footer.schema, column_orders=footer.column_orders))
    return ParquetLayout(schema, arrow, keys, int96, writer, doubt)


def meaningful_keys(metadata: Mapping[bytes, bytes]) -> tuple[tuple[bytes, bytes], ...]:
    """The metadata that gives columns their meaning, less what is true of one file only."""
    keys = {key: value for key, value in metadata.items() if key.startswith(SPARK_KEYS)}
    try:
        geo = json.loads(metadata[GEO_KEY])
        for column in geo["columns"].values():
            column.pop("bbox", None)
        keys[GEO_KEY] = json.dumps(geo).encode()
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    return tuple(sorted(keys.items()))


def _arrow_schema(metadata: Mapping[bytes, bytes], footer: Struct) -> bytes | None:
    if ARROW_KEY not in metadata:
        return None
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[ARROW_KEY])))
    if schema.names != list(columns_of(footer)):
        raise ValueError(schema.names)
    return schema.remove_metadata().serialize().to_pybytes()


def _writer(created_by: bytes | None) -> tuple[str, tuple[int, ...]]:
    text = (created_by or b"").decode(errors="replace").lower()
    version = re.search(r"version v?([0-9]+)\.([0-9]+)", text)
    return text.partition(" ")[0], tuple(map(int, version.groups())) if version else ()


def _chunk_doubt(footer: Struct, end: int) -> str | None:
    """Chunks are moved unread, so each must plainly lie by itself between the file's start and its footer."""
    types = [element.type for element in footer.schema[1:] if not element.num_children]
    wrong, spans = "its footer does not add up", []
    if None in types or len(footer.column_orders or types) != len(types):
        return wrong
    for group in (group for group in footer.row_groups if group.num_rows):
        if len(group.columns) != len(types):
            return wrong
        for chunk, kind in zip(group.columns, types, strict=True):
            if (pages := chunk.meta_data) is None or chunk.file_path or pages.index_page_offset not in (None, 0, -1):
                return "its footer points to other files, or to index pages"
            start, stop = span(pages)
            if pages.type != kind or pages.num_values < group.num_rows or not start <= pages.data_page_offset < stop:
                return wrong
            others = set(pages.encodings) - _ENCODINGS
            if pages.codec not in _CODECS or (
                others and (others != {_BYTE_STREAM_SPLIT} or kind not in (FLOAT, DOUBLE))
            ):
                return "it has a compression or an encoding that some readers lack"
            spans.append((start, stop))
    reached = len(MAGIC)
    for start, stop in sorted(spans):
        if start < reached:
            return wrong
        reached = stop
    return wrong if reached > end else None
