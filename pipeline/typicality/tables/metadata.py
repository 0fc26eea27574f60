"""The metadata by which pandas, Spark and GeoParquet know a column's type, carried over to the output.

Any other metadata describes an input file, and would mislead a reader of the output.
"""

import json
from collections.abc import Collection, Sequence
from typing import Any

import pyarrow as pa

from typicality.tables.names import Names
from typicality.tables.parquet.parquet_layout import GEO_KEY, SPARK_KEYS
from typicality.tables.parquet.types import has_timestamps, with_timestamps
from typicality.tables.schema import examples_of, field_tags
from typicality.tables.shards import Shard, is_text, plain_type

Metadata = dict[bytes, bytes]
#: For each column that some reader will see otherwise than in the input, what is different.
Changes = dict[str, str]

_MOST_DESCRIPTIONS = 100
_SPARK_SCHEMA, _SPARK_VERSION = SPARK_KEYS + b"sql.parquet.row.metadata", SPARK_KEYS + b"version"
#: These say in which calendar the days before 1582 and the times before 1900 are counted.
_SPARK_CALENDAR = tuple(SPARK_KEYS + name for name in (b"legacyDateTime", b"legacyINT96", b"timeZone"))
_SPARK_TYPES = {
    pa.bool_(): "boolean", pa.int8(): "byte", pa.int16(): "short", pa.int32(): "integer", pa.int64(): "long",
    pa.float32(): "float", pa.float64(): "double", pa.binary(): "binary", pa.large_binary(): "binary",
    pa.date32(): "date",
}  # fmt: skip


def output_metadata(shards: Sequence[Shard], schema: pa.Schema, kept: int) -> tuple[Metadata, Changes]:
    """For a schema whose first `kept` columns are the input's own."""
    examples, changes = [shard for shard in examples_of(shards) if shard.layout], Changes()
    own = pa.schema(list(schema)[:kept])
    return _pandas(shards, own) | _geo(examples, own, changes) | _spark(examples, schema, changes), changes


def _pandas(shards: Sequence[Shard], schema: pa.Schema) -> Metadata:
    """What restores types such as a nullable Int64, for the columns whose type is kept."""
    examples = examples_of(shards)
    described = [each for shard in [shards[0], *examples[:_MOST_DESCRIPTIONS]] if (each := _pandas_of(shard, schema))]
    if not described:
        return {}
    columns: dict[str, dict[str, Any]] = {}
    for entry in (entry for each in described for entry in each["columns"]):
        name, kind = entry["name"], str(entry.get("numpy_type"))
        # Among nulls, plain integers would come back as floats, which cannot hold the long ones.
        if kind.startswith(("int", "uint")) and not pa.types.is_dictionary(schema.field(name).type):
            lacking = any(name in shard.blank or not Names(shard.schema.names).match(name) for shard in examples)
            entry = entry | {"numpy_type": kind.replace("uint", "UInt").replace("int", "Int")} if lacking else entry
        if name not in columns or kind.startswith(("Int", "UInt", "boolean")):
            columns[name] = entry
    metadata = described[0] | {"columns": list(columns.values()), "index_columns": [], "column_indexes": []}
    return {b"pandas": json.dumps(metadata).encode()}


def _pandas_of(shard: Shard, schema: pa.Schema) -> dict[str, Any] | None:
    try:
        metadata = json.loads((shard.schema.metadata or {})[b"pandas"])
        types = {member.name: (member.type, field_tags(member)) for member in shard.schema}
        kept = {member.name for member in schema if types.get(member.name) == (member.type, field_tags(member))}
        columns = [c for c in metadata["columns"] if c["field_name"] in kept and c["name"] == c["field_name"]]
    except (KeyError, TypeError, ValueError):
        return None
    return {**metadata, "columns": columns}


def _keys(shard: Shard) -> Metadata:
    return dict(shard.layout.keys) if shard.layout else {}


def _geo(shards: Sequence[Shard], schema: pa.Schema, changes: Changes) -> Metadata:
    files = [json.loads(text) for text in dict.fromkeys(_keys(shard).get(GEO_KEY) for shard in shards) if text]
    match, described = Names(schema.names).match, dict[str, list[dict[str, Any]]]()
    for file in files:
        for name, entry in file["columns"].items():
            if found := match(name):
                described.setdefault(found, []).append(entry)
    columns: dict[str, dict[str, Any]] = {}
    for name, (first, *others) in described.items():
        if any(
            other.get(key, 0) != first.get(key, 0) for other in others for key in ("encoding", "crs", "edges", "epoch")
        ):
            changes[name] = "is no longer marked as geometry, as its coordinate system or encoding differs by shard"
            continue
        columns[name] = {"geometry_types": []} | {k: v for k, v in first.items() if all(o.get(k) == v for o in others)}
        if not _is_covered(columns[name].get("covering"), schema.names):
            columns[name].pop("covering", None)
    if not columns:
        return {}
    primary = match(str(files[0].get("primary_column")))
    geo = files[0] | {"columns": columns, "primary_column": primary if primary in columns else next(iter(columns))}
    return {GEO_KEY: json.dumps(geo).encode()}


def _is_covered(covering: Any, names: Collection[str]) -> bool:
    """Whether the column that holds a geometry's bounding boxes is written too."""
    try:
        return all(path[0] in names for path in covering["bbox"].values())
    except (AttributeError, KeyError, IndexError, TypeError):
        return False


def _spark(shards: Sequence[Shard], schema: pa.Schema, changes: Changes) -> Metadata:
    """Spark takes its own schema for the whole truth, so that must list every column or be left out.

    It is also what makes Spark read a time with no zone, which is what other readers make of INT96, as an instant.
    """
    match, types = Names(schema.names).match, dict(zip(schema.names, schema.types, strict=True))
    instants = {match(name) for shard in shards if shard.layout for name in shard.layout.int96}
    sparks = [shard for shard in shards if shard.layout and shard.layout.is_sparks]
    if not sparks:
        return {}
    known: dict[str, list[dict[str, Any]]] = {}
    for shard in sparks:
        own = dict(zip(shard.schema.names, shard.schema.types, strict=True))
        for entry in _spark_fields(shard):
            if (
                (name := match(entry["name"]))
                and shard.layout
                and shard.layout.means(entry["name"])
                and _zoneless(own.get(entry["name"], pa.null())) == _zoneless(types[name])
            ):
                known.setdefault(name, []).append(entry)
    fields = []
    for name, kind in types.items():
        first, *others = known.get(name) or [{"type": _spark_type(kind, name in instants), "metadata": {}}]
        if any(other["type"] != first["type"] for other in others):
            first = {"type": _spark_type(kind, name in instants), "metadata": {}}
            changes[name] = "has different Spark types in different shards"
        fields.append(first | {"name": name, "nullable": True})
    metadata = _spark_calendar(shards, schema, instants, changes)
    if all(entry["type"] for entry in fields):
        return metadata | {_SPARK_SCHEMA: json.dumps({"type": "struct", "fields": fields}).encode()}
    for name, (first, *_) in known.items():
        if first["type"] != _spark_type(types[name], False):
            changes[name] = "may have another type in Spark, whose schema cannot describe every column of the output"
    return metadata


def _spark_fields(shard: Shard) -> list[dict[str, Any]]:
    try:
        entries = json.loads(_keys(shard)[_SPARK_SCHEMA])["fields"]
        return [entry for entry in entries if isinstance(entry["name"], str) and entry["type"]]
    except (KeyError, TypeError, ValueError):
        return []


def _spark_calendar(
    shards: Sequence[Shard], schema: pa.Schema, instants: set[str | None], changes: Changes
) -> Metadata:
    keys = next(_keys(shard) for shard in shards if shard.layout and shard.layout.is_sparks)
    first = {key: value for key, value in keys.items() if key in (*_SPARK_CALENDAR, _SPARK_VERSION)}
    calendars = {calendar for shard in shards for calendar in _calendars(shard, bool(instants))}
    if len(calendars) > 1:
        for member in schema:
            if has_timestamps(member.type) or "date32[" in str(member.type):
                changes[member.name] = "is in both of Spark's calendars, so Spark may shift its values before 1900"
    return first


def _calendars(shard: Shard, with_int96: bool) -> set[bool]:
    """Whether dates, and INT96 times, are in the Julian calendar, as Spark wrote them before 3.0 and 3.1."""
    keys = _keys(shard)
    version, (dates, int96, _) = keys.get(_SPARK_VERSION, b"4"), _SPARK_CALENDAR
    has_int96 = with_int96 and shard.layout is not None and bool(shard.layout.int96)
    return {version < b"3.0" or dates in keys, *[version < b"3.1" or int96 in keys] * has_int96}


def _zoneless(kind: pa.DataType) -> pa.DataType:
    return with_timestamps(kind, lambda time: pa.timestamp("ns" if time.unit == "ns" else "us"))


def _spark_type(kind: pa.DataType, is_instant: bool) -> Any:
    """None if Spark has no such type."""
    kind = plain_type(kind)
    if pa.types.is_timestamp(kind):
        return None if kind.unit == "ns" else "timestamp" if kind.tz or is_instant else "timestamp_ntz"
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})" if kind.precision <= 38 else None
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        element = _spark_type(kind.value_type, is_instant)
        return element and {"type": "array", "elementType": element, "containsNull": True}
    if pa.types.is_map(kind):
        key, value = _spark_type(kind.key_type, is_instant), _spark_type(kind.item_type, is_instant)
        return key and value and {"type": "map", "keyType": key, "valueType": value, "valueContainsNull": True}
    if pa.types.is_struct(kind):
        members = [
            {"name": m.name, "type": _spark_type(m.type, is_instant), "nullable": True, "metadata": {}} for m in kind
        ]
        return {"type": "struct", "fields": members} if all(member["type"] for member in members) else None
    return "string" if is_text(kind) else _SPARK_TYPES.get(kind)
