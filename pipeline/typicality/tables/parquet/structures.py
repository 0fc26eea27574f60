"""A Parquet footer as objects, and back to bytes. Field numbers and names are those of the format's specification.

Thrift passes over a field that is not declared here, which `is_understood` detects. The fields of encryption are
left out, so that no encrypted file is understood.
"""

from collections.abc import Sequence
from typing import Any

from thrift.protocol.TBase import TBase
from thrift.protocol.TCompactProtocol import TCompactProtocolAccelerated
from thrift.Thrift import TException, TType
from thrift.transport.TTransport import TMemoryBuffer

MAGIC, ARROW_KEY = b"PAR1", b"ARROW:schema"
ENDING_BYTES = 8  # the footer's length, then the magic
#: An instance of a class made by `_struct`. An absent field is None.
Struct = Any
_Kind = tuple[int, Any]

_BOOL, _I8, _I16, _I32 = (TType.BOOL, None), (TType.BYTE, None), (TType.I16, None), (TType.I32, None)
_I64, _DOUBLE, _BYTES = (TType.I64, None), (TType.DOUBLE, None), (TType.STRING, "BINARY")
_READERS = {
    TType.BOOL: "readBool", TType.BYTE: "readByte", TType.I16: "readI16", TType.I32: "readI32", TType.I64: "readI64",
    TType.DOUBLE: "readDouble", TType.STRING: "readBinary",
}  # fmt: skip


def _struct(**fields: _Kind | None) -> _Kind:
    """Fields are numbered from 1 in the order given. None stands for a number that is not in use."""
    spec = (None, *(kind and (k, kind[0], name, kind[1], None) for k, (name, kind) in enumerate(fields.items(), 1)))
    members = {**dict.fromkeys(fields), "thrift_spec": spec, "__eq__": object.__eq__, "__hash__": object.__hash__}
    return TType.STRUCT, [type("Struct", (TBase,), members), spec]


def _numbered(**fields: tuple[int, _Kind]) -> _Kind:
    """A few of the fields of a structure, each with its number. The others are passed over, which is quick."""
    by_number = {number: (name, kind) for name, (number, kind) in fields.items()}
    return _struct(**dict(by_number.get(k, (f"unused_{k}", None)) for k in range(1, max(by_number) + 1)))


def _list(kind: _Kind) -> _Kind:
    return TType.LIST, (*kind, False)


_EMPTY = _struct()
_TIME = _struct(is_adjusted_to_utc=_BOOL, unit=_struct(millis=_EMPTY, micros=_EMPTY, nanos=_EMPTY))
_KEY_VALUE = _struct(key=_BYTES, value=_BYTES)
# fmt: off
_LOGICAL_TYPE = _struct(
    STRING=_EMPTY, MAP=_EMPTY, LIST=_EMPTY, ENUM=_EMPTY, DECIMAL=_struct(scale=_I32, precision=_I32), DATE=_EMPTY,
    TIME=_TIME, TIMESTAMP=_TIME, INTERVAL=None, INTEGER=_struct(bit_width=_I8, is_signed=_BOOL), UNKNOWN=_EMPTY,
    JSON=_EMPTY, BSON=_EMPTY, UUID=_EMPTY, FLOAT16=_EMPTY, VARIANT=_struct(specification_version=_I8),
    GEOMETRY=_struct(crs=_BYTES), GEOGRAPHY=_struct(crs=_BYTES, algorithm=_I32),
)
_ELEMENT = _struct(
    type=_I32, type_length=_I32, repetition_type=_I32, name=_BYTES, num_children=_I32, converted_type=_I32,
    scale=_I32, precision=_I32, field_id=_I32, logical_type=_LOGICAL_TYPE,
)
_STATISTICS = _struct(
    max=_BYTES, min=_BYTES, null_count=_I64, distinct_count=_I64, max_value=_BYTES, min_value=_BYTES,
    is_max_value_exact=_BOOL, is_min_value_exact=_BOOL, nan_count=_I64,
)
_BOX = _struct(**dict.fromkeys(("xmin", "xmax", "ymin", "ymax", "zmin", "zmax", "mmin", "mmax"), _DOUBLE))
_SIZES = _struct(unencoded_bytes=_I64, repetition_levels=_list(_I64), definition_levels=_list(_I64))
_PAGES = _struct(
    type=_I32, encodings=_list(_I32), path_in_schema=_list(_BYTES), codec=_I32, num_values=_I64,
    total_uncompressed_size=_I64, total_compressed_size=_I64, key_value_metadata=_list(_KEY_VALUE),
    data_page_offset=_I64, index_page_offset=_I64, dictionary_page_offset=_I64, statistics=_STATISTICS,
    encoding_stats=_list(_struct(page_type=_I32, encoding=_I32, count=_I32)),
    bloom_filter_offset=_I64, bloom_filter_length=_I32,
    size_statistics=_SIZES,
    geospatial_statistics=_struct(bbox=_BOX, geospatial_types=_list(_I32)),
)
_CHUNK = _struct(
    file_path=_BYTES, file_offset=_I64, meta_data=_PAGES, offset_index_offset=_I64, offset_index_length=_I32,
    column_index_offset=_I64, column_index_length=_I32,
)
_ROW_GROUP = _struct(
    columns=_list(_CHUNK), total_byte_size=_I64, num_rows=_I64,
    sorting_columns=_list(_struct(column_idx=_I32, descending=_BOOL, nulls_first=_BOOL)),
    file_offset=_I64, total_compressed_size=_I64, ordinal=_I16,
)
_ORDER = _struct(by_type=_EMPTY, ieee_754_total=_EMPTY)
_FILE = _struct(
    version=_I32, schema=_list(_ELEMENT), num_rows=_I64, row_groups=_list(_ROW_GROUP),
    key_value_metadata=_list(_KEY_VALUE), created_by=_BYTES, column_orders=_list(_ORDER),
)
_HEAD = _struct(version=_I32, schema=_list(_ELEMENT))
_PAGES_OUTLINE = _numbered(
    type=(1, _I32), num_values=(5, _I64), total_compressed_size=(7, _I64), data_page_offset=(9, _I64),
    dictionary_page_offset=(11, _I64), statistics=(12, _numbered(null_count=(3, _I64))), size_statistics=(16, _SIZES),
    bloom_filter_offset=(14, _I64), bloom_filter_length=(15, _I32),
)
_CHUNK_OUTLINE = _numbered(
    meta_data=(3, _PAGES_OUTLINE), offset_index_offset=(4, _I64), offset_index_length=(5, _I32),
    crypto_metadata=(8, _EMPTY),
)
_OUTLINE = _numbered(row_groups=(4, _list(_struct(columns=_list(_CHUNK_OUTLINE)))))
_COUNTED = _struct(num_values=_I32)
_PAGE = _struct(
    type=_I32, uncompressed_page_size=_I32, compressed_page_size=_I32, crc=_I32, data=_COUNTED, index=_EMPTY,
    dictionary=_COUNTED, data_v2=_COUNTED,
)
_KINDS = {
    "file": _FILE, "head": _HEAD, "element": _ELEMENT, "row group": _ROW_GROUP, "chunk": _CHUNK,
    "statistics": _STATISTICS, "key": _KEY_VALUE, "order": _ORDER, "empty": _EMPTY, "outline": _OUTLINE, "page": _PAGE,
}
# fmt: on


def new(kind: str, **fields: Any) -> Struct:
    made = _KINDS[kind][1][0]()
    vars(made).update(fields)
    return made


def decode(data: bytes, kind: str = "file") -> Struct | None:
    """The footer that `data` starts with, or None.

    Its "head" is the schema alone, and far quicker to get. Its "outline" is the places and counts of the chunks.
    """
    found = decode_start(data, kind)
    return found[0] if found else None


def decode_start(data: bytes, kind: str) -> tuple[Struct, int] | None:
    """The structure that `data` starts with, and its length."""
    struct, buffer = new(kind), TMemoryBuffer(data)
    try:
        struct.read(TCompactProtocolAccelerated(buffer))
    except (TException, EOFError, OverflowError, TypeError, ValueError):
        return None
    return struct, buffer.cstringio_buf.tell()


def encode(struct: Struct) -> bytes:
    buffer = TMemoryBuffer()
    struct.write(TCompactProtocolAccelerated(buffer))
    return buffer.getvalue()


def is_understood(footer: Struct, data: bytes) -> bool:
    """Whether `footer` holds all of the bytes that it was decoded from."""
    if (again := encode(footer)) == data:
        return True
    buffers = TMemoryBuffer(data), TMemoryBuffer(again)
    try:  # Thrift has two ways to number a field, and polars does not always take the shorter.
        own, ours = (_value(TCompactProtocolAccelerated(buffer), TType.STRUCT) for buffer in buffers)
    except (TException, EOFError, KeyError, RecursionError):
        return False
    return own == ours and not buffers[0].read(1)


def _value(protocol: Any, kind: int) -> Any:
    """Read a value without knowing what it is."""
    value: Any
    if kind == TType.STRUCT:
        value = {}
        protocol.readStructBegin()
        while (field := protocol.readFieldBegin())[1] != TType.STOP:
            value[field[1:]] = _value(protocol, field[1])
            protocol.readFieldEnd()
        protocol.readStructEnd()
    elif kind == TType.LIST:
        inner, count = protocol.readListBegin()
        value = [_value(protocol, inner) for _ in range(count)]
        protocol.readListEnd()
    else:
        value = getattr(protocol, _READERS[kind])()
    return value


def ending(footer: Struct, row_groups: Sequence[bytes]) -> bytes:
    """The last bytes of a file. Row groups come encoded, in which form they take a tenth of the memory."""
    buffer = TMemoryBuffer()
    protocol = TCompactProtocolAccelerated(buffer)
    protocol.writeStructBegin("")
    for number, kind, name, _, _ in footer.thrift_spec[1:]:
        if (value := row_groups if name == "row_groups" else getattr(footer, name)) is None:
            continue
        protocol.writeFieldBegin(name, kind, number)
        if kind == TType.LIST:
            protocol.writeListBegin(TType.STRUCT, len(value))
            buffer.write(b"".join(value if value is row_groups else map(encode, value)))
            protocol.writeListEnd()
        else:
            {TType.I32: protocol.writeI32, TType.I64: protocol.writeI64}.get(kind, protocol.writeBinary)(value)
        protocol.writeFieldEnd()
    protocol.writeFieldStop()
    data = buffer.getvalue()
    return data + len(data).to_bytes(4, "little") + MAGIC


def footer_length(tail: bytes) -> int:
    """How many of a file's last bytes are its footer and its ending."""
    return int.from_bytes(tail[-ENDING_BYTES:-4], "little") + ENDING_BYTES


def span(pages: Struct) -> tuple[int, int]:
    """Where a column chunk starts and ends. Some writers give 0 for a dictionary that is not there."""
    start = pages.dictionary_page_offset or pages.data_page_offset
    return start, start + pages.total_compressed_size
