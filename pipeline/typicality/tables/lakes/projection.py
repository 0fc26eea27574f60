"""Read a data file as its table's schema describes it today.

A file keeps the columns that the table had when it was written. Since then they may have been renamed, dropped,
added or widened, and those that the table is partitioned by may never have been stored.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import pyarrow as pa

from typicality.errors import InputError
from typicality.tables.lakes.deletes import Deletes

_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True, eq=False)
class LoggedField:
    """A column of the table, or a part of a nested one."""

    name: str
    shape: pa.DataType  # as the library gives it
    id: int | None  # by which files know it, if they do
    stored_names: tuple[str, ...]  # by which files without ids know it
    children: tuple["LoggedField", ...] = ()
    default: pa.Scalar | None = None  # for files from before it was added

    @cached_property
    def type(self) -> pa.DataType:
        """Without the library's metadata and 64-bit offsets, so that it matches the same type in plain Parquet."""
        if pa.types.is_struct(self.shape):
            return pa.struct([(child.name, child.type) for child in self.children])
        if pa.types.is_map(self.shape):
            return pa.map_(*(child.type for child in self.children))
        if self.children:
            return pa.list_(self.children[0].type)
        if pa.types.is_large_string(self.shape):
            return pa.string()
        return pa.binary() if pa.types.is_large_binary(self.shape) else self.shape


@dataclass(frozen=True, eq=False)
class Logged:
    """What a log says of one file."""

    members: tuple[LoggedField, ...]
    values: Mapping[str, pa.Scalar]  # of the partition columns
    table: str = ""  # its id
    version: int = 0  # the table's
    deletes: Deletes | None = None

    def names(self) -> dict[str, str]:
        """The name of each column and struct member, by what identifies it whatever it is called."""

        def walk(members: Sequence[LoggedField], key: str, path: str) -> Iterator[tuple[str, str]]:
            for member in members:
                own = f"{key}:{member.stored_names[0] if member.id is None else member.id}"
                yield own, path + member.name
                yield from walk(member.children, own, f"{path}{member.name}.")

        return dict(walk(self.members, self.table, ""))


@dataclass(frozen=True, eq=False)
class Projection:
    """Where the table's columns are in files of one layout."""

    schema: pa.Schema
    members: dict[str, LoggedField]
    sources: dict[str, pa.Field]  # for the columns that are read from the file
    absent: frozenset[str]  # columns added after the file was written, which are null

    def among(self, stored: frozenset[str]) -> frozenset[str]:
        """The table's names for some of the file's columns."""
        return frozenset(name for name, source in self.sources.items() if source.name in stored)


def parts_of(kind: pa.DataType) -> list[pa.Field]:
    if pa.types.is_map(kind):
        return [kind.key_field, kind.item_field]
    return [kind.field(k) for k in range(kind.num_fields)]


def project(logged: Logged, stored: pa.Schema, where: object) -> Projection:
    if not any(map(_id_of, stored)) and not any(member.stored_names for member in logged.members):
        raise InputError(
            f"{where} has no field ids, and its table has no name mapping to find its columns by. "
            "Set the table property schema.name-mapping.default, or rewrite the file."
        )
    return _projection(logged.members, frozenset(logged.values), stored.remove_metadata().serialize().to_pybytes())


@lru_cache(maxsize=64)
def _projection(members: tuple[LoggedField, ...], keys: frozenset[str], stored: bytes) -> Projection:
    """Files of one layout share the result, so that a million of them do not hold a million copies."""
    pairs = zip(members, _matched(members, list(pa.ipc.read_schema(pa.py_buffer(stored)))), strict=True)
    sources = {member.name: source for member, source in pairs if source is not None and member.name not in keys}
    absent = {member.name for member in members if member.default is None} - keys - sources.keys()
    schema = pa.schema([(member.name, member.type) for member in members])
    return Projection(schema, {member.name: member for member in members}, sources, frozenset(absent))


def _id_of(field: pa.Field) -> bytes | None:
    return (field.metadata or {}).get(_FIELD_ID)


def _matched(members: Sequence[LoggedField], fields: Sequence[pa.Field]) -> list[pa.Field | None]:
    by_id = {int(number): field for field in fields if (number := _id_of(field))}
    by_name = {field.name.casefold(): field for field in fields} | {field.name: field for field in fields}

    def match(member: LoggedField) -> pa.Field | None:
        if by_id and member.id is not None:
            return by_id.get(member.id)
        names = (*member.stored_names, *map(str.casefold, member.stored_names))
        return next((by_name[name] for name in names if name in by_name), None)

    return list(map(match, members))


def projected_batches(
    read: Callable[[Mapping[str, pa.DataType]], Iterator[pa.RecordBatch]],
    projection: Projection,
    values: Mapping[str, pa.Scalar],
    wanted: Mapping[str, pa.DataType],
    where: object,
) -> Iterator[pa.RecordBatch]:
    """`read` streams columns by the file's own names."""
    sources = {name: projection.sources[name] for name in wanted if name in projection.sources}
    coded = {n for n in sources if pa.types.is_dictionary(wanted[n]) and projection.members[n].type == pa.string()}
    for batch in read({source.name: wanted[name] if name in coded else pa.null() for name, source in sources.items()}):
        arrays = []
        for name in wanted:
            member = projection.members[name]
            if name not in sources:
                arrays.append(_constant(values.get(name, member.default), member.type, batch.num_rows))
                continue
            stored = batch[sources[name].name]
            try:
                arrays.append(stored if name in coded else _conformed(stored, member))
            except pa.ArrowException as error:
                raise InputError(
                    f'column "{name}" of {where} is {stored.type}, and cannot be read as {member.type}, its type in '
                    f"the table ({error}). Leave it out with --keep and --exclude."
                ) from None
        yield pa.RecordBatch.from_arrays(arrays, names=list(wanted)) if arrays else batch


def _constant(value: pa.Scalar | None, kind: pa.DataType, rows: int) -> pa.Array:
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, _constant(value, kind.storage_type, rows))
    return pa.repeat(value, rows).cast(kind) if value is not None and value.is_valid else pa.nulls(rows, kind)


def _conformed(array: pa.Array, member: LoggedField) -> pa.Array:
    kind = member.type
    if isinstance(array, pa.ExtensionArray) and array.type != kind:
        array = array.storage
    if not member.children:
        return array if array.type == kind else array.cast(kind)
    if array.null_count == len(array):
        return pa.nulls(len(array), kind)
    if any(test(array.type) != test(kind) for test in (pa.types.is_nested, pa.types.is_struct, pa.types.is_map)):
        raise pa.ArrowInvalid("they are nested differently")
    if pa.types.is_struct(kind):
        children = [
            _constant(child.default, child.type, len(array))
            if source is None
            else _conformed(array.field(source.name), child)
            for child, source in zip(member.children, _matched(member.children, list(array.type)), strict=True)
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
    if pa.types.is_map(kind):
        pair = [_conformed(array.values.field(k), child) for k, child in enumerate(member.children)]
        items = pa.StructArray.from_arrays(pair, fields=parts_of(kind))
    else:
        array = array if pa.types.is_list(array.type) else array.cast(pa.list_(array.type.value_field))
        items = _conformed(array.values, member.children[0])
    return pa.Array.from_buffers(kind, len(array), array.buffers()[:2], offset=array.offset, children=[items])
