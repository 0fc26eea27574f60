"""One pass over a file learns its layout. Typed batches come from the cells that it kept, or from a further pass."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from copy import deepcopy

import pyarrow as pa

from typicality.errors import DamageError, RunError, listing
from typicality.tables.delimited.cells import drop_empty_rows, read_cells
from typicality.tables.delimited.decoding import candidate_encodings, open_text, refuse_damaged_utf8
from typicality.tables.delimited.dialect import Dialect, detect_dialect
from typicality.tables.delimited.inference import Census, settle
from typicality.tables.delimited.layout import CsvLayout, Part
from typicality.tables.delimited.options import CsvOptions, checked
from typicality.tables.delimited.scratch import Kept, Scratch
from typicality.tables.delimited.spellings import convert
from typicality.tables.delimited.totals import TAIL_ROWS, ends_in_total, may_end_in_total
from typicality.tables.packing.archives import Member, Opener, members
from typicality.tables.packing.kinds import DELIMITED_NAME, unpacked_name

Censuses = dict[str, Census]
Cells = list[pa.StringArray]


def is_delimited(name: str) -> bool:
    return bool(DELIMITED_NAME.search(unpacked_name(name)))


def scan(
    open_file: Opener,
    name: str,
    options: CsvOptions,
    chosen: Collection[int] | None = None,
    scratch: Scratch | None = None,
) -> CsvLayout:
    """Stream the whole file, a few megabytes at a time, to settle its types and count its rows.

    The `chosen` members of an archive are read as one table.
    """
    options = checked(options, name)
    censuses: Censuses = {}
    parts: dict[int, Part] = {}
    notes: list[str] = []
    with members(open_file, name, chosen, reopened=True) as found:
        for member in found:
            parts[member.position], censuses = _scan_member(member, options, censuses, notes, scratch)
    if not parts:
        raise changed(name)
    first = next(iter(parts.values()))
    unnamed = {column: at for column, at in first.positions.items() if not first.dialect.names[at]}
    settled = zip(censuses, settle(list(censuses.values()), first.dialect.delimiter, options.decimal), strict=True)
    verdicts = {column: verdict for column, verdict in settled if column not in unnamed or censuses[column].counts}
    doubles = [censuses[column] for column, verdict in verdicts.items() if verdict.dtype == pa.float64()]
    notes += filter(None, map(Census.rounding, doubles))
    notes += [
        f'{name}: column {at + 1} has no name and is called "{column}".'
        for column, at in unnamed.items()
        if column in verdicts and any(first.dialect.names)
    ]
    return CsvLayout(
        schema=pa.schema([(column, verdict.dtype) for column, verdict in verdicts.items()]),
        rows=sum(part.rows for part in parts.values()),
        doubts={column: verdict.doubt for column, verdict in verdicts.items() if verdict.doubt},
        notes=tuple(notes),
        meanings={column: verdict.meaning for column, verdict in verdicts.items() if verdict.meaning},
        decimals={column: verdict.decimal for column, verdict in verdicts.items()},
        missing=options.missing,
        parts=parts,
        scratch=scratch if all(part.kept for part in parts.values()) else None,
    )


def batches(open_file: Opener, name: str, layout: CsvLayout, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Stream `columns`, in that order and typed as in `layout.schema`: `layout.rows` rows in all."""
    schema = pa.schema([layout.schema.field(column) for column in columns])
    with members(open_file, name, layout.parts) as found:
        for member in found:
            try:
                yield from _part_batches(member, layout.parts[member.position], schema, layout)
            except (UnicodeError, pa.ArrowInvalid) as error:
                raise changed(name) from error


def kept_batches(layout: CsvLayout, columns: Sequence[str], groups: range) -> Iterator[pa.RecordBatch]:
    """As `batches`, for some of `layout.row_groups`, from the cells that `scan` kept."""
    assert layout.scratch is not None
    schema = pa.schema([layout.schema.field(column) for column in columns])
    for part, kept in layout.blocks[groups.start : groups.stop]:
        positions = {part.positions[column] for column in columns} or {0}
        yield _typed({at: layout.scratch.cells(kept, at) for at in positions}, part, schema, layout)


def changed(name: str) -> RunError:
    return RunError(f"{name} changed while it was being read. Run again once it is complete.")


def _part_batches(member: Member, part: Part, schema: pa.Schema, layout: CsvLayout) -> Iterator[pa.RecordBatch]:
    positions = sorted({part.positions[column] for column in schema.names}) or [0]
    if part.empty_rows:  # Only all of its cells show that a row is empty.
        positions = list(range(len(part.dialect.names)))
    rows = 0
    with open_text(member, part.encoding) as text:
        for cells in read_cells(text, member.name, part.dialect, positions):
            if part.empty_rows:
                cells = drop_empty_rows(cells)
            count, rows = min(len(cells[0]), part.rows - rows), rows + len(cells[0])
            if rows > part.rows + part.has_total:
                raise changed(member.name)
            if count > 0:
                kept = {at: column[:count] for at, column in zip(positions, cells, strict=True)}
                yield _typed(kept, part, schema, layout)
    if rows < part.rows + part.has_total:
        raise changed(member.name)


def _typed(cells: dict[int, pa.StringArray], part: Part, schema: pa.Schema, layout: CsvLayout) -> pa.RecordBatch:
    if not schema.names:  # A batch with no columns keeps a length only if it is cut from a wider one.
        return pa.record_batch([cells[0]], names=["any"]).select([])
    arrays = [
        convert(cells[part.positions[field.name]], field.type, layout.decimals[field.name], layout.missing)
        for field in schema
    ]
    return pa.record_batch(arrays, schema=schema)


def _scan_member(
    member: Member, options: CsvOptions, earlier: Censuses, notes: list[str], scratch: Scratch | None
) -> tuple[Part, Censuses]:
    """Count a file's values, on top of those of the `earlier` files of its archive, in the encoding that fits."""
    name, encodings = member.name, candidate_encodings(member, options.encoding)
    for encoding in encodings:
        censuses = deepcopy(earlier)
        try:
            part = _scan_as(member, options, encoding, censuses, scratch)
        except UnicodeError as error:
            if encoding.startswith("utf-8"):
                refuse_damaged_utf8(error, name)
            continue
        if encoding != encodings[0]:
            notes.append(f"{name} is not UTF-8 and was read as Windows-1252. If that is wrong, give --csv-encoding.")
        notes += part.dialect.notes
        if part.empty_rows:
            notes.append(f"{name}: skipped {part.empty_rows:,} empty {'row' if part.empty_rows == 1 else 'rows'}.")
        if part.has_total:
            notes.append(f"{name}: the last row is the sum of the others, so it was left out as a total.")
        return part, censuses
    tried = " or ".join(encodings).removesuffix("-sig")
    raise DamageError(f"{name} is not valid {tried}. Name its encoding with --csv-encoding, or save it as UTF-8.")


def _scan_as(member: Member, options: CsvOptions, encoding: str, censuses: Censuses, scratch: Scratch | None) -> Part:
    with open_text(member, encoding) as text:
        dialect = detect_dialect(text, member.name, options.delimiter)
    names = list(_fill_names(dialect.names))
    own = _censuses_for(names, member.name, censuses, options)
    rows = empty_rows = 0
    # The last block waits to be counted, because the word "Total" in it must not make a column text.
    last: Cells = []
    tail: list[list[str]] = [[] for _ in names]
    kept: list[Kept] | None = [] if scratch else None
    counting: Iterable[None] = ()  # One block is counted while the next is read.
    for cells, dropped in _filled_blocks(member, encoding, dialect, scratch):
        rows, empty_rows = rows + len(cells[0]), empty_rows + dropped
        if len(cells[0]):
            list(counting)
            counting = scratch.start(Census.add, own, last) if scratch else map(Census.add, own, last)
            last = cells
            if kept is not None and scratch and (block := scratch.keep(cells)):
                kept.append(block)
            else:
                kept = None
            tail = [(old + new[-TAIL_ROWS:].to_pylist())[-TAIL_ROWS:] for old, new in zip(tail, cells, strict=True)]
    list(counting)
    has_total = False
    if may_end_in_total(tail):
        _count(own, [column[:-1] for column in last])
        last = [column[-1:] for column in last]
        above = _first_rows(_filled_blocks(member, encoding, dialect), rows - 1)
        has_total = ends_in_total(tail, above, settle(own, dialect.delimiter, options.decimal), options.missing)
    if not has_total:
        _count(own, last)
    elif kept:
        kept[-1] = kept[-1]._replace(rows=kept[-1].rows - 1)
    positions = {column: at for at, column in enumerate(names)}
    return Part(encoding, dialect, positions, rows - has_total, empty_rows, has_total, kept)


def _censuses_for(names: list[str], file: str, censuses: Censuses, options: CsvOptions) -> list[Census]:
    """The census of each of a file's columns: new ones, or those of the earlier files of its archive."""
    if not censuses:
        censuses.update({column: Census(file, column, options.missing) for column in names})
    elif censuses.keys() != set(names):
        raise DamageError(
            f"{file} has other columns ({listing(names, 6)}) than {next(iter(censuses.values())).file} "
            f"({listing(censuses, 6)}). Unpack the archive, and name the table that you mean."
        )
    for census in censuses.values():
        census.begin(file)
    return [censuses[column] for column in names]


def _count(censuses: list[Census], cells: Cells) -> None:
    for census, column in zip(censuses, cells, strict=False):
        census.add(column)


def _filled_blocks(
    member: Member, encoding: str, dialect: Dialect, scratch: Scratch | None = None
) -> Iterator[tuple[Cells, int]]:
    """Blocks of all columns without their empty rows, each with the number of those."""
    with open_text(member, encoding) as text:
        for cells in read_cells(text, member.name, dialect, range(len(dialect.names)), scratch.map if scratch else map):
            filled = drop_empty_rows(cells)
            yield filled, len(cells[0]) - len(filled[0])


def _first_rows(blocks: Iterator[tuple[Cells, int]], rows: int) -> Iterator[Cells]:
    for cells, _ in blocks:
        yield [column[: max(rows, 0)] for column in cells]
        rows -= len(cells[0])


def _fill_names(names: tuple[str, ...]) -> Iterator[str]:
    for position, name in enumerate(names, 1):
        stand_in = f"column_{position}"
        while stand_in in names:
            stand_in += "_"
        yield name or stand_in
