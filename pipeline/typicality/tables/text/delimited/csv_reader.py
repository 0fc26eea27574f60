"""One pass over a file learns its layout. Typed batches come from the cells that it kept, or from a further pass."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from typicality.errors import DamageError, listing
from typicality.progress import checkpoint
from typicality.tables.text.csv_options import CsvOptions, checked
from typicality.tables.text.decoding import candidate_encodings, is_damaged_utf8, open_text, stray_byte_error
from typicality.tables.text.delimited.csv_layout import CsvLayout, Part
from typicality.tables.text.delimited.dialect import Dialect, detect_dialect
from typicality.tables.text.delimited.lines.odd_lines import OddLines
from typicality.tables.text.delimited.lines.sifting import UnnamedValuesError
from typicality.tables.text.delimited.scratch import Kept, Scratch
from typicality.tables.text.delimited.splitting import Rows, drop_empty_rows, read_cells
from typicality.tables.text.delimited.totals import TAIL_ROWS, ends_in_total, may_end_in_total
from typicality.tables.text.malformed import MARKS, REMEDY
from typicality.tables.text.packing.archives import Member, Opener, members
from typicality.tables.text.text_layout import changed
from typicality.tables.text.values.inference import SpellingCounts, settle
from typicality.tables.text.values.spellings import convert

#: If a greater share of its rows cannot be decoded, a file is in another encoding.
_MOST_STRAY = 0.01

Censuses = dict[str, SpellingCounts]
Cells = list[pa.StringArray]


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
    notes += filter(None, map(SpellingCounts.rounding, doubles))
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
        malformed=sum(part.odd_lines.malformed.lines.count for part in parts.values()),
        parts=parts,
        scratch=scratch if all(part.kept for part in parts.values()) else None,
    )


def batches(open_file: Opener, name: str, layout: CsvLayout, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Stream `columns`, in that order and typed as in `layout.schema`: `layout.rows` rows in all."""
    schema = _schema_of(columns, layout)
    with members(open_file, name, layout.parts) as found:
        for member in found:
            try:
                yield from _part_batches(member, layout.parts[member.position], schema, layout)
            except (UnicodeError, pa.ArrowInvalid, UnnamedValuesError) as error:
                raise changed(name) from error


def kept_batches(layout: CsvLayout, columns: Sequence[str], groups: range) -> Iterator[pa.RecordBatch]:
    """As `batches`, for some of `layout.row_groups`, from the cells that `scan` kept."""
    assert layout.scratch is not None
    schema = _schema_of(columns, layout)
    for part, kept in layout.blocks[groups.start : groups.stop]:
        cells = {at: layout.scratch.cells(kept, at) for at in _positions(columns, part)}
        marks = layout.scratch.cells(kept, len(part.dialect.names)) if MARKS.name in columns else None
        yield _typed(cells, marks, part, schema, layout)


def _schema_of(columns: Sequence[str], layout: CsvLayout) -> pa.Schema:
    return pa.schema([MARKS if column == MARKS.name else layout.schema.field(column) for column in columns])


def _positions(columns: Sequence[str], part: Part) -> list[int]:
    return sorted({part.positions[column] for column in columns if column != MARKS.name}) or [0]


def _part_batches(member: Member, part: Part, schema: pa.Schema, layout: CsvLayout) -> Iterator[pa.RecordBatch]:
    positions = _positions(schema.names, part)
    if part.empty_rows:  # Only all of its cells show that a row is empty.
        positions = list(range(len(part.dialect.names)))
    rows = 0
    with open_text(member, part.encoding, marking=part.dialect.has_stray_bytes) as text:
        for block in read_cells(text, member, part.dialect, positions):
            cells, marks, _ = drop_empty_rows(block) if part.empty_rows else block
            count, rows = min(len(marks), part.rows - rows), rows + len(marks)
            if rows > part.rows + part.has_total:
                raise changed(member.name)
            if count > 0:
                kept = {at: column[:count] for at, column in zip(positions, cells, strict=True)}
                yield _typed(kept, marks[:count], part, schema, layout)
    if rows < part.rows + part.has_total:
        raise changed(member.name)


def _typed(
    cells: dict[int, pa.StringArray], marks: pa.StringArray | None, part: Part, schema: pa.Schema, layout: CsvLayout
) -> pa.RecordBatch:
    if not len(schema):  # A batch with no columns keeps a length only if it is cut from a wider one.
        return pa.record_batch([cells[0]], names=["any"]).select([])

    def column(field: pa.Field) -> pa.Array:
        checkpoint()
        if field.name == MARKS.name:
            return marks
        return convert(cells[part.positions[field.name]], field.type, layout.decimals[field.name], layout.missing)

    return pa.record_batch(list(map(column, schema)), schema=schema)


def _scan_member(
    member: Member, options: CsvOptions, earlier: Censuses, notes: list[str], scratch: Scratch | None
) -> tuple[Part, Censuses]:
    """Count a file's values, on top of those of the `earlier` files of its archive."""
    name, encodings = member.name, candidate_encodings(member, options.encoding)
    part, censuses = _scan_decoded(member, options, encodings, earlier, scratch)
    if part.encoding != encodings[0]:
        notes.append(f"{name} is not UTF-8 and was read as Windows-1252. If that is wrong, give --csv-encoding.")
    notes += [*part.odd_lines.notes(name), *part.dialect.notes]
    if part.empty_rows:
        notes.append(f"{name}: skipped {part.empty_rows:,} empty {'row' if part.empty_rows == 1 else 'rows'}.")
    if part.has_total:
        notes.append(f"{name}: the last row is the sum of the others, so it was left out as a total.")
    return part, censuses


def _scan_decoded(
    member: Member, options: CsvOptions, encodings: Sequence[str], earlier: Censuses, scratch: Scratch | None
) -> tuple[Part, Censuses]:
    """In the first of the `encodings` that fits, or else with the rows that have stray bytes as malformed ones."""

    def scan_as(encoding: str, *, marking: bool) -> tuple[Part, Censuses]:
        with open_text(member, encoding, marking=marking) as text:
            dialect = replace(detect_dialect(text, member.name, options), has_stray_bytes=marking)
        while True:  # The rows may show that the first lines misled. That can happen only a few times.
            censuses = deepcopy(earlier)
            try:
                outcome = _scan_rows(member, options, encoding, dialect, censuses, scratch)
            except UnnamedValuesError as found:
                outcome = dialect.with_blank_names(found.columns)
            if isinstance(outcome, Part):
                return outcome, censuses
            dialect = outcome

    for encoding in encodings:
        try:
            return scan_as(encoding, marking=False)
        except UnicodeError as error:
            if encoding.startswith("utf-8") and isinstance(error, UnicodeDecodeError) and is_damaged_utf8(error):
                if not options.keep_bad_lines:
                    raise stray_byte_error(error, member.name) from error
                return scan_as(encoding, marking=True)
    if options.keep_bad_lines:
        with suppress(UnicodeError):
            part, censuses = scan_as(encodings[0], marking=True)
            if part.odd_lines.undecodable <= max(_MOST_STRAY * part.rows, 1):
                return part, censuses
    tried = " or ".join(encodings).removesuffix("-sig")
    raise DamageError(
        f"{member.name} is not valid {tried}. Name its encoding with --csv-encoding, or save it as UTF-8."
        + ("" if options.keep_bad_lines else f" If only a few bytes are wrong, {REMEDY}.")
    )


def _scan_rows(
    member: Member, options: CsvOptions, encoding: str, dialect: Dialect, censuses: Censuses, scratch: Scratch | None
) -> Part | Dialect:
    """Returns a better dialect to start again with, if the rows show that their writer leaves off empty fields."""
    names = list(_fill_names(dialect.names))
    typed = options.demand.positions(member.name, names, dialect.usual.numeric) if options.demand else range(len(names))
    positions = {names[at]: at for at in typed}
    counter = _Counter(_censuses_for(list(positions), member.name, censuses, options), scratch)
    rows, empty_rows, odd_lines = 0, 0, OddLines()
    kept: list[Kept] | None = [] if scratch else None
    for block, dropped in _filled_blocks(member, encoding, dialect, scratch):
        rows, empty_rows = rows + len(block.marks), empty_rows + dropped
        odd_lines.extend(block.odd_lines)
        if dialect.keeps_bad_lines and dialect.shortest is None:
            odd_lines.ending_empty += _rows_ending_empty(block, dialect)
            if odd_lines.has_many_short and (shortest := odd_lines.shortest_by_habit(rows)):
                return replace(dialect, shortest=shortest)
        if not len(block.marks):
            continue
        counter.add([block.cells[at] for at in typed])
        if kept is not None and scratch and (place := scratch.keep([*block.cells, block.marks])):
            kept.append(place)
        else:
            kept = None  # Once a block finds no room, the others are of no use.
    if dialect.shortest is None and (shortest := odd_lines.shortest_by_habit(rows)):
        return replace(dialect, shortest=shortest)
    has_total = False
    if may_end_in_total(counter.tail):
        counter.count_all_but_last_row()
        above = _first_rows(_filled_blocks(member, encoding, dialect), typed, rows - 1)
        types = settle(counter.censuses, dialect.delimiter, options.decimal)
        has_total = ends_in_total(counter.tail, above, types, options.missing)
    if not has_total:
        counter.count_rest()
    elif kept:
        kept[-1] = kept[-1]._replace(rows=kept[-1].rows - 1)
    return Part(encoding, dialect, positions, rows - has_total, empty_rows, has_total, odd_lines, kept)


def _rows_ending_empty(block: Rows, dialect: Dialect) -> int:
    """The cells of a malformed row are all empty, so it does not count."""
    return pc.equal(block.cells[dialect.required - 1], "").true_count - block.odd_lines.malformed.lines.count


class _Counter:
    """Counts the spellings of a file's cells, one block behind: the word "Total" in the last must not make text."""

    def __init__(self, censuses: list[SpellingCounts], scratch: Scratch | None) -> None:
        self.censuses, self._scratch = censuses, scratch
        self.tail: list[list[str]] = [[] for _ in censuses]  # The last cells of each column.
        self._waiting: Cells = []
        self._counting: Iterable[None] = ()  # One block is counted while the next is read.

    def add(self, cells: Cells) -> None:
        self._start(self._waiting)
        self._waiting = cells
        ends = (column[-TAIL_ROWS:].to_pylist() for column in cells)
        self.tail = [(old + new)[-TAIL_ROWS:] for old, new in zip(self.tail, ends, strict=True)]

    def count_all_but_last_row(self) -> None:
        self._start([column[:-1] for column in self._waiting])
        self._waiting = [column[-1:] for column in self._waiting]
        self._finish()

    def count_rest(self) -> None:
        self._start(self._waiting)
        self._waiting = []
        self._finish()

    def _start(self, cells: Cells) -> None:
        self._finish()
        self._counting = (self._scratch.start if self._scratch else map)(_add, self.censuses, cells)

    def _finish(self) -> None:
        list(self._counting)


def _censuses_for(names: list[str], file: str, censuses: Censuses, options: CsvOptions) -> list[SpellingCounts]:
    """The census of each of a file's columns: new ones, or those of the earlier files of its archive."""
    if not censuses:
        censuses.update({column: SpellingCounts(file, column, options.missing) for column in names})
    elif censuses.keys() != set(names):
        raise DamageError(
            f"{file} has other columns ({listing(names, 6)}) than {next(iter(censuses.values())).file} "
            f"({listing(censuses, 6)}). Unpack the archive, and name the table that you mean."
        )
    for census in censuses.values():
        census.begin(file)
    return [censuses[column] for column in names]


def _add(census: SpellingCounts, column: pa.StringArray) -> None:
    checkpoint()
    census.add(column)


def _filled_blocks(
    member: Member, encoding: str, dialect: Dialect, scratch: Scratch | None = None
) -> Iterator[tuple[Rows, int]]:
    """Blocks of all columns without their empty rows, each with the number of those."""
    with open_text(member, encoding, marking=dialect.has_stray_bytes) as text:
        for rows in read_cells(text, member, dialect, range(len(dialect.names)), scratch.map if scratch else map):
            filled = drop_empty_rows(rows)
            yield filled, len(rows.marks) - len(filled.marks)


def _first_rows(blocks: Iterator[tuple[Rows, int]], positions: Sequence[int], rows: int) -> Iterator[Cells]:
    for block, _ in blocks:
        yield [block.cells[at][: max(rows, 0)] for at in positions]
        rows -= len(block.marks)


def _fill_names(names: tuple[str, ...]) -> Iterator[str]:
    taken = set(names)
    for position, name in enumerate(names, 1):
        stand_in = f"column_{position}"
        while stand_in in taken:
            stand_in += "_"
        yield name or stand_in
