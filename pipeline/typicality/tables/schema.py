"""One set of columns for shards that differ in order, width, letter case or extra columns."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from typicality.errors import InputError, listing
from typicality.tables.names import Fields, Names
from typicality.tables.parquet.types import EXTENSION_NAME, with_timestamps
from typicality.tables.shards import Shard, is_text, plain_type
from typicality.tables.text.values.time_columns import Meaning, shared_order
from typicality.tables.text.values.time_fields import Order

Tags = tuple[tuple[bytes, bytes], ...]
#: With this tag, polars lists every category in the schema, and ties the width of the index to their number.
_ENUM_TAG = b"_PL_ENUM_VALUES"


def is_number(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def can_be_feature(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    is_time = pa.types.is_temporal(kind) and not pa.types.is_interval(kind)
    return is_number(kind) or is_time or pa.types.is_boolean(kind) or pa.types.is_null(kind)


def field_tags(member: pa.Field) -> Tags:
    """The metadata of a field, by which polars knows an Enum and pandas a Period. An id belongs to the input alone."""
    return tuple(sorted(pair for pair in (member.metadata or {}).items() if pair[0] != b"PARQUET:field_id"))


@dataclass
class Column:
    """A column across the shards."""

    name: str
    types: dict[pa.DataType, Shard] = field(default_factory=dict)  # with a shard that shows each
    blank_type: pa.DataType = field(default_factory=pa.null)  # where it is all null
    partition_values: set[str] | None = None
    is_declared: bool = False  # a table's log gives its type
    doubt: str | None = None  # why a CSV column that looks numeric was read as text
    meanings: list[Meaning] = field(default_factory=list)  # of its text, in each text file where it is text
    date_order: Order | None = None  # for shards whose own dates do not show whether the day comes first
    from_path: bool = False  # whether some shard has it only as a Hive key
    tags: set[Tags] = field(default_factory=set)  # of each shard that gives it a type
    declared: set[pa.DataType] = field(default_factory=set)  # its types other than INT96, which is silent on zones

    @property
    def shared_tags(self) -> dict[bytes, bytes]:
        """The metadata of its field, if the shards agree on that and on what it describes."""
        agreed = len(self.tags) == 1 and len(set(map(plain_type, self.types))) == 1
        return dict(next(iter(self.tags))) if agreed else {}

    @property
    def extension(self) -> str | None:
        """The name of a library's own type, such as pandas' Period, whose stored numbers are no quantities."""
        names = sorted(value for tags in self.tags for key, value in tags if key == EXTENSION_NAME)
        return names[0].decode(errors="replace") if names else None

    @property
    def meaning(self) -> pa.DataType | None:
        """The type that a text column stands for in every shard, which its `parsed_name` is read as."""
        if not self.meanings or self.time_doubt or any(meaning.dtype is None for meaning in self.meanings):
            return None
        typed = {plain_type(kind) for kind in self.types if not is_text(kind)}
        kinds = typed | {meaning.dtype for meaning in self.meanings}
        if all(map(is_number, kinds)):
            return pa.float64()
        if kinds == {pa.bool_()}:
            return pa.bool_()
        if all(map(pa.types.is_time, kinds)):
            return pa.time64("us")
        if all(map(pa.types.is_date, kinds)):
            return pa.date32()
        if all(pa.types.is_date(kind) or pa.types.is_timestamp(kind) for kind in kinds):
            return pa.timestamp("us", "UTC" if any(getattr(kind, "tz", None) for kind in kinds) else None)
        return None

    @property
    def time_doubt(self) -> str | None:
        """Why a column of times cannot be parsed. It matters only to a run that names the column."""
        return next((m.doubt for m in self.meanings if m.doubt and not (m.is_open and self.date_order)), None)

    def type(self, *, alone: bool = False) -> pa.DataType:
        """The narrowest type that holds the values of every shard. `alone` says that there is just one."""
        kinds = list(self.types)
        is_spelled = not self.is_declared and (self.from_path or not kinds)
        if self.partition_values is not None and is_spelled and all(map(pa.types.is_integer, kinds)):
            whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) for value in self.partition_values)
            return pa.int64() if whole and (kinds or self.partition_values) else pa.string()
        is_enum = any(key.startswith(_ENUM_TAG) for key in self.shared_tags)
        if kinds and not (alone or is_enum) and all(map(pa.types.is_dictionary, kinds)):
            # Each shard has its own categories, and together they may outgrow a narrow index.
            kinds = list({pa.dictionary(pa.int32(), kind.value_type, kind.ordered) for kind in kinds})
        if len(kinds) < 2:
            return kinds[0] if kinds else self.blank_type
        kinds = list(map(plain_type, kinds))
        if pa.uint64() in kinds and all(map(pa.types.is_integer, kinds)):
            return pa.decimal128(20, 0) if any(map(pa.types.is_signed_integer, kinds)) else pa.uint64()
        if (
            all(map(is_number, kinds))
            and any(map(pa.types.is_floating, kinds))
            and not all(map(pa.types.is_floating, kinds))
        ):
            return pa.float64()
        if (common := _unified(kinds)) is not None:
            return common
        if any(shard.csv for shard in self.types.values()):
            return pa.string()
        if (common := _unified(map(self._in_utc, self.types))) is not None:
            return common
        where = " but ".join(f"{kind} in {shard}" for kind, shard in list(self.types.items())[:3])
        raise InputError(
            f'column "{self.name}" is {where}. Fix the shards, or leave the column out with --keep and --exclude.'
        )

    def members(self) -> list["Column"]:
        """Those of a struct, each as a column called `struct.member`. Any other column has none."""
        try:
            kind = self.type()
        except InputError:
            return []
        if self.extension or not self.types or not pa.types.is_struct(kind) or len(set(kind.names)) < len(kind):
            return []
        shard = next(iter(self.types.values()))
        return [Column(f"{self.name}.{each.name}", {each.type: shard}, tags={field_tags(each)}) for each in kind]

    def _in_utc(self, kind: pa.DataType) -> pa.DataType:
        """A zone is only a label on instants in UTC. A time that is declared to have none is no instant."""
        is_int96 = kind not in self.declared
        return with_timestamps(plain_type(kind), lambda t: pa.timestamp(t.unit, "UTC") if t.tz or is_int96 else t)


def _unified(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    try:
        schemas = [pa.schema([("column", kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def examples_of(shards: Sequence[Shard]) -> list[Shard]:
    """The first of each set of shards that were written alike."""
    firsts: dict[object, Shard] = {}
    # Shards with no rows often have makeshift schemas, so they count only when there is no other.
    for shard in [shard for shard in shards if shard.rows] or shards:
        firsts.setdefault((id(shard.schema), id(shard.layout), shard.blank), shard)
    return list(firsts.values())


def gather_columns(shards: Sequence[Shard]) -> dict[str, Column]:
    """Every column in order of first appearance, then the Hive keys. The first spelling of a name wins."""
    columns: dict[str, Column] = {}
    spellings = Names()
    for shard in examples_of(shards):
        names = Names(shard.schema.names)
        for member in shard.schema:
            known = spellings.match(member.name)
            name = known if known and names.match(known) == member.name else member.name
            spellings.add(name)
            column = columns.setdefault(name, Column(name))
            column.is_declared |= shard.projection is not None
            if member.name in shard.blank:
                column.blank_type = member.type if column.blank_type == pa.null() else column.blank_type
            elif member.type != pa.null():
                column.types.setdefault(member.type, shard)
                column.tags.add(field_tags(member))
                if not (shard.layout and member.name in shard.layout.int96):
                    column.declared.add(member.type)
            if shard.csv:
                column.doubt = column.doubt or shard.csv.doubts.get(member.name)
    _gather_meanings(shards, columns, spellings)
    for key, value in dict.fromkeys(pair for shard in shards for pair in shard.file.partition):
        name = spellings.match(key) or key
        spellings.add(name)
        column = columns.setdefault(name, Column(name))
        column.partition_values = column.partition_values or set()
        column.partition_values.update([value] if value is not None else [])
    keyed = {
        (id(shard.schema), *dict(shard.file.partition)): shard
        for shard in shards
        if shard.rows and shard.file.partition
    }
    for shard in keyed.values():
        own = Names(shard.schema.names)
        for key in (key for key, _ in shard.file.partition if not own.match(key)):
            columns[spellings.match(key) or key].from_path = True
    return columns


def _gather_meanings(shards: Sequence[Shard], columns: dict[str, Column], spellings: Names) -> None:
    """Shards with one schema may still differ in what their text stands for, so each of them counts."""
    for shard in shards:
        if shard.csv and shard.rows:
            for member in shard.schema:
                if member.type == pa.string() and (name := spellings.match(member.name)):
                    columns[name].meanings.append(shard.csv.meanings.get(member.name, Meaning(None)))
    everywhere = shared_order([meaning for column in columns.values() for meaning in column.meanings])
    for column in columns.values():
        column.meanings = list(dict.fromkeys(column.meanings))
        column.date_order = shared_order(column.meanings) or everywhere


def shard_fields(shard: Shard) -> Fields:
    """A shard's own columns, and its Hive keys as columns whose type the whole table decides."""
    own = Names(shard.schema.names)
    return Fields([*shard.schema, *(pa.field(key, pa.null()) for key, _ in shard.file.partition if not own.match(key))])


def no_such_column(where: object, name: str, names: Iterable[str], remedy: str) -> str:
    return f'{where} has no column "{name}" (it has {listing(names, 20)}). {remedy}'


def pandas_index(shard: Shard) -> list[str]:
    """The columns that were a DataFrame's index."""
    try:
        return [name for name in json.loads(shard.schema.metadata[b"pandas"])["index_columns"] if isinstance(name, str)]
    except (KeyError, TypeError, ValueError):
        return []
