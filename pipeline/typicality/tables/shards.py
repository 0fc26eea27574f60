"""One file of a table: what its footer says, and its rows as a stream."""

import io
import re
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from typicality.errors import DamageError, InputError, RunError, listing
from typicality.tables import feather, parquet
from typicality.tables.damage import FooterError, diagnosing, require_unchanged
from typicality.tables.digest import TAIL_BYTES, parquet_digest, text_digest
from typicality.tables.found import Found
from typicality.tables.lakes.deletes import Deletes
from typicality.tables.lakes.projection import Projection, project, projected_batches
from typicality.tables.parquet.int96 import Int96Extent
from typicality.tables.parquet.parquet_layout import ParquetLayout
from typicality.tables.text import formats
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited.csv_reader import Helpers
from typicality.tables.text.delimited.sharing import Crew
from typicality.tables.text.malformed import MARKS
from typicality.tables.text.packing import signatures
from typicality.tables.text.packing.archives import Opener
from typicality.tables.text.parsed import parse
from typicality.tables.text.text_layout import TextLayout

#: A smaller text file is parsed again in less time than keeping its cells would save.
_LEAST_KEPT_BYTES = 2**22
#: Only pandas' own metadata tells its int64 from its nullable Int64.
_PANDAS_DTYPE = re.compile(rb'"numpy_type": "[^"]*')
_SAME_PAGES = pa.string(), pa.large_string()
_REPAIR = " Repair the shard or take it out of the input."


@dataclass(frozen=True, eq=False)
class Shard:
    file: Found
    digest: str  # of its size and contents
    schema: pa.Schema
    row_groups: tuple[int, ...]  # the rows of each, without those that its table has deleted
    blank: frozenset[str] = frozenset()  # columns known to be all null, whose type says nothing
    csv: TextLayout | None = None  # of any text file or workbook
    is_arrow: bool = False
    encrypted: frozenset[str] = frozenset()  # columns that cannot be read
    tail_tells: bool = True  # whether the tail alone, all that release 0.1.0 hashed, tells it from other shards
    projection: Projection | None = None  # if set, `schema` is its table's, and the file's own columns may differ
    layout: ParquetLayout | None = None  # of a Parquet file
    checksum: int = 0  # of its footer
    notes: tuple[str, ...] = ()  # warnings: what was assumed or skipped
    stored_groups: tuple[int, ...] = ()  # if some rows are deleted: the rows of each row group, with those
    view: "View | None" = None  # if set, `schema` is not quite its file's

    def __str__(self) -> str:
        return str(self.file.place)

    @property
    def rows(self) -> int:
        return sum(self.row_groups)

    @property
    def deleted_rows(self) -> int:
        return sum(self.stored_groups) - self.rows if self.stored_groups else 0

    @property
    def deletes(self) -> Deletes | None:
        return self.file.logged.deletes if self.file.logged and self.stored_groups else None

    def stored_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """For rows that are counted as they are read, their numbers in the file, where deleted rows count too."""
        return self.deletes.stored_numbers(numbers, sum(self.stored_groups)) if self.deletes else numbers

    @property
    def absent(self) -> frozenset[str]:
        """Columns that its table gained after it was written."""
        return self.projection.absent if self.projection else frozenset()


class View(NamedTuple):
    """How a shard's columns are made from those of another. One that the other lacks is null."""

    original: Shard
    sources: Mapping[str, str]  # the other's name for a column
    parsed: Mapping[str, pa.Field]  # for a column that is text there, its parsed view


def renamed(shard: Shard, names: Mapping[str, str], blank: Iterable[str] = ()) -> Shard:
    """The shard with other names for some columns, unless it has those too, and with some more that are null."""
    own = set(shard.schema.names)
    names = {old: new for old, new in names.items() if old in own and new not in own}
    blank = [name for name in blank if name not in own]
    if not names and not blank:
        return shard
    members = [member.with_name(names.get(member.name, member.name)) for member in shard.schema]
    schema = pa.schema([*members, *(pa.field(name, pa.null()) for name in blank)])
    csv = shard.csv
    if csv:
        by_column: dict[str, Any] = {
            part: {names.get(name, name): each for name, each in getattr(csv, part).items()}
            for part in ("doubts", "meanings", "decimals")
        }
        csv = replace(csv, schema=schema, **by_column)
    view = View(shard, {new: old for old, new in names.items()}, {})
    blanks = frozenset(names.get(name, name) for name in shard.blank)
    return replace(shard, schema=schema, csv=csv, blank=blanks, layout=None, projection=None, view=view)


def with_times(shard: Shard, parsed: Mapping[str, pa.Field]) -> Shard:
    """A text file with some columns as the times that they stand for."""
    if not parsed:
        return shard
    schema = pa.schema([m.with_type(parsed[m.name].type) if m.name in parsed else m for m in shard.schema])
    return replace(shard, schema=schema, view=View(shard, {}, parsed))


def _viewed_batches(
    view: View, groups: range, wanted: Mapping[str, pa.DataType], rows: int
) -> Iterator[pa.RecordBatch]:
    original, sources = view.original, {name: view.sources.get(name, name) for name in wanted}
    own = {*original.schema.names, MARKS.name}
    read = {sources[name]: pa.string() if name in view.parsed else kind for name, kind in wanted.items()}
    for batch in read_batches(original, groups, {name: kind for name, kind in read.items() if name in own}, rows):
        arrays = {name: batch[source] if source in own else pa.nulls(len(batch)) for name, source in sources.items()}
        for name in view.parsed.keys() & arrays.keys():
            arrays[name] = parse(arrays[name], view.parsed[name], original.csv, name)
        yield pa.RecordBatch.from_arrays(list(arrays.values()), list(arrays)) if arrays else batch


@dataclass(frozen=True)
class Unreadable:
    file: Found
    reason: str
    stray: bool = False  # not meant as a shard at all, like a README among them


def plain_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text(kind: pa.DataType) -> bool:
    return plain_type(kind) in (pa.string(), pa.large_string(), pa.string_view())


def inspect_file(file: Found, csv: CsvOptions, helpers: Helpers = None, to_write: bool = False) -> Shard | Unreadable:
    """Read a Parquet footer, or go through a text file to learn as much. A failure to read it is raised."""
    try:
        with diagnosing(file):
            if file.size == 0:
                raise DamageError(f"{file.place} is zero bytes long.")
            small = not file.place.is_local and file.size <= parquet.SMALL_BYTES
            with io.BytesIO(file.place.read()) if small else file.place.open(file.size) as source:
                is_slow = file.size >= _LEAST_KEPT_BYTES or signatures.WORKBOOK_NAME.search(file.place.name)
                found = _inspect(file, source, csv, helpers if is_slow else None, to_write)
        return _without_deleted(_as_logged(found)) if isinstance(found, Shard) else found
    except DamageError as error:
        return Unreadable(file, str(error))


def _as_logged(shard: Shard) -> Shard:
    if shard.file.logged is None:
        return shard
    projection = project(shard.file.logged, shard.schema, shard)
    blank, encrypted = projection.among(shard.blank) | projection.absent, projection.among(shard.encrypted)
    assert shard.layout is not None
    # The members of a nested column may have been renamed or swapped, which its type need not show.
    same = frozenset(
        name
        for name, source in projection.sources.items()
        if source.name == name and name not in shard.layout.int96 and not pa.types.is_nested(source.type)
        if (kind := projection.members[name].type) == source.type or (kind, source.type) == _SAME_PAGES
    )
    layout = replace(shard.layout, int96=frozenset(), as_logged=same)  # The log says what its timestamps are.
    return replace(
        shard, schema=projection.schema, blank=blank, encrypted=encrypted, projection=projection, layout=layout
    )


def _without_deleted(shard: Shard) -> Shard:
    if shard.file.logged is None or shard.file.logged.deletes is None:
        return shard
    live = shard.file.logged.deletes.live_groups(shard.row_groups, shard)
    return shard if live == shard.row_groups else replace(shard, row_groups=live, stored_groups=shard.row_groups)


def is_shareable_text(file: Found, csv: CsvOptions) -> bool:
    """Whether `inspect_file` would hand nearly all its work to a crew. Any trouble is left for that to report."""
    if file.logged or signatures.PARQUET_NAME.search(file.place.name):
        return False
    try:
        return formats.can_be_shared(partial(file.place.open, file.size), str(file.place), csv, named=file.named)
    except (InputError, RunError, OSError):
        return False


def _inspect(file: Found, source: BinaryIO, csv: CsvOptions, helpers: Helpers, to_write: bool) -> Shard | Unreadable:
    name = str(file.place)
    source.seek(max(file.size - TAIL_BYTES, 0))
    tail = source.read(TAIL_BYTES)
    if not (is_parquet := tail.endswith(b"PAR1")):
        source.seek(0)
        if (magic := source.read(4)) == b"PARE" and tail.endswith(magic):
            raise InputError(f"{name} is encrypted, footer and all. Decrypt it, or take it out of the input.")
        is_parquet = magic == b"PAR1"
    if is_parquet or file.logged or signatures.PARQUET_NAME.search(name):
        return _inspect_parquet(file, source, tail, to_write)
    is_csv = signatures.is_plain_csv_name(name)
    if not (is_csv or file.named or (file.may_be_text and _may_hold_text(name, source))):
        require_unchanged(file)
        return Unreadable(file, f"{name} is not taken for a shard. Name it as an input if it is one.", stray=True)
    source.seek(0)
    if feather.is_arrow(source.read(feather.HEAD_BYTES), tail):
        return _inspect_arrow(file, source, tail)
    try:
        layout = formats.scan(partial(_rewound, source), name, csv, named=file.named or is_csv, helpers=helpers)
    except formats.NoTableError as error:
        require_unchanged(file)
        return Unreadable(file, str(error), stray=not (file.named or signatures.is_table_name(name)))
    # A model may know a file that only --csv-delimiter made text by the start of its digest.
    digest_of = partial(_text_digest, file.size, tail, is_csv or not (file.named and csv.delimiter))
    if isinstance(helpers, Crew):
        digest = helpers.call(partial(digest_of, helpers.open_file))
    else:
        digest = digest_of(partial(_rewound, source))
    if helpers:  # Either the file will not be opened again, or the crew has read it in pieces.
        require_unchanged(file)
    return Shard(file, digest, layout.schema, layout.row_groups, csv=layout, notes=layout.notes)


def _text_digest(size: int, tail: bytes, named_as_text: bool, open_file: Opener) -> str:
    with open_file() as source:
        return text_digest(source, size, tail, named_as_text=named_as_text)


def _inspect_parquet(file: Found, source: BinaryIO, tail: bytes, to_write: bool) -> Shard | Unreadable:
    is_near = file.place.is_local or file.size <= parquet.SMALL_BYTES
    footer = parquet.read_footer(source, file.size, tail, to_write=to_write, is_near=is_near)
    if len(set(names := footer.schema.names)) < len(names):
        twice = next(a for a, b in zip(sorted(names), sorted(names)[1:], strict=False) if a == b)
        return Unreadable(file, f'{file.place} has two columns called "{twice}".')
    notes = []
    if footer.total > (rows := sum(footer.row_groups)):
        notes.append(f"{file.place} gives a total of {footer.total:,} rows, but its row groups list only {rows:,}.")
    return Shard(
        file,
        parquet_digest(source, file.size, tail, footer.data, has_statistics=footer.has_statistics),
        footer.schema,
        footer.row_groups,
        blank=footer.blank,
        encrypted=footer.encrypted,
        tail_tells=footer.has_statistics and len(footer.data) <= len(tail),
        layout=footer.layout,
        checksum=zlib.crc32(footer.data),
        notes=tuple(notes),
    )


def _inspect_arrow(file: Found, source: BinaryIO, tail: bytes) -> Shard:
    schema, row_groups, blank, notes = feather.read_outline(file)
    digest = text_digest(source, file.size, tail, named_as_text=True)  # Its footer has no statistics either.
    return Shard(file, digest, schema, row_groups, blank=blank, is_arrow=True, notes=notes)


def _may_hold_text(name: str, source: BinaryIO) -> bool:
    source.seek(0)
    head = source.read(signatures.SIGNATURE_BYTES)
    is_packed = signatures.compression_of(head) or signatures.archive_of(head)
    return bool(is_packed or signatures.is_table_name(name) or signatures.JSON_NAME.search(name))


def _rewound(source: BinaryIO) -> AbstractContextManager[BinaryIO]:
    source.seek(0)
    return nullcontext(source)


def sharing_schemas(found: list[Shard | Unreadable]) -> list[Shard | Unreadable]:
    """Make equal schemas and layouts one object, so that a million footers neither hold nor check a million copies."""
    distinct: dict[bytes, pa.Schema] = {}
    by_identity: dict[int, pa.Schema] = {}
    for each in found:
        if isinstance(each, Shard) and id(each.schema) not in by_identity:
            bare = each.schema.remove_metadata().serialize().to_pybytes()
            dtypes = _PANDAS_DTYPE.findall((each.schema.metadata or {}).get(b"pandas", b""))
            by_identity[id(each.schema)] = distinct.setdefault(bare + b"".join(dtypes), each.schema)
    layouts: dict[ParquetLayout | None, ParquetLayout | None] = {}
    return [
        replace(each, schema=by_identity[id(each.schema)], layout=layouts.setdefault(each.layout, each.layout))
        if isinstance(each, Shard)
        else each
        for each in found
    ]


def encryption_refusal(shard: Shard, names: Iterable[str]) -> str | None:
    """Why some of a shard's columns cannot be read, if that is so."""
    if not (hidden := [f'"{name}"' for name in names if name in shard.encrypted]):
        return None
    return (
        f"{shard} has encrypted columns, which cannot be read: {listing(hidden)}. "
        "Name only the others with --features and --keep, or decrypt the file."
    )


def int96_extent(shard: Shard, names: Collection[str]) -> Int96Extent:
    with diagnosing(shard.file, _REPAIR):
        return parquet.int96_extent(shard.file, names)


def _live_batches(
    shard: Shard, groups: range, rows: int, wanted: Mapping[str, pa.DataType]
) -> Iterator[pa.RecordBatch]:
    stored = shard.stored_groups or shard.row_groups
    batches = parquet.batches(shard.file, stored, groups, wanted, rows, signed=bool(shard.encrypted))
    return shard.deletes.removed_from(batches, sum(stored[: groups.start])) if shard.deletes else batches


def read_batches(shard: Shard, groups: range, wanted: Mapping[str, pa.DataType], rows: int) -> Iterator[pa.RecordBatch]:
    """Stream some row groups. Every live row that the footer promised arrives, or an error does.

    The columns keep their own types, unless the type wanted of one is better read than cast to.
    """
    if shard.view:
        yield from _viewed_batches(shard.view, groups, wanted, rows)
        return
    expected, file = sum(shard.row_groups[k] for k in groups), shard.file
    if refusal := encryption_refusal(shard, wanted):
        raise InputError(refusal)
    with diagnosing(file, _REPAIR):
        if shard.csv:
            # A column that is text in other shards keeps its spelling here too: 1.10 is not 1.1.
            text = {name for name, kind in wanted.items() if plain_type(kind) == pa.string()}
            layout = replace(
                shard.csv, schema=pa.schema([(m.name, pa.string() if m.name in text else m.type) for m in shard.schema])
            )
            batches = formats.batches(partial(file.place.open, file.size), str(shard), layout, list(wanted), groups)
        elif shard.is_arrow:
            batches = feather.batches(file, shard.schema, groups, wanted, rows)
        elif shard.projection and file.logged:
            read = partial(_live_batches, shard, groups, rows)
            batches = projected_batches(read, shard.projection, file.logged.values, wanted, shard)
        else:
            signed, legacy = bool(shard.encrypted), shard.layout.int96 if shard.layout else ()
            batches = parquet.batches(file, shard.row_groups, groups, wanted, rows, signed=signed, legacy=legacy)
        for batch in batches:
            expected -= batch.num_rows
            if expected < 0:
                break
            yield batch
        if expected and not (shard.csv or shard.is_arrow):
            raise FooterError("its pages do not hold the number of rows that its footer gives")
    if expected:
        raise RunError(f"{shard} changed while it was being read. Run again once its writer has finished.")
