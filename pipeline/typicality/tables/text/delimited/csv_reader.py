"""The first pass over a file, which learns its layout."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial

import pyarrow as pa

from typicality.errors import DamageError, listing
from typicality.tables.text.csv_options import CsvOptions, checked
from typicality.tables.text.decoding import candidate_encodings, is_damaged_utf8, open_text, stray_byte_error
from typicality.tables.text.delimited.counting import CellCounter, Cells, Reading, count_blocks
from typicality.tables.text.delimited.csv_layout import Block, CsvLayout, Part
from typicality.tables.text.delimited.dialect import Dialect, detect_dialect
from typicality.tables.text.delimited.lines.odd_lines import OddLines
from typicality.tables.text.delimited.lines.sifting import UnnamedValuesError
from typicality.tables.text.delimited.scratch import Scratch
from typicality.tables.text.delimited.sharing import Crew, count_shared
from typicality.tables.text.delimited.spans import blocks_in_order
from typicality.tables.text.delimited.splitting import Rows
from typicality.tables.text.delimited.totals import ends_in_total, may_end_in_total
from typicality.tables.text.malformed import REMEDY
from typicality.tables.text.packing.archives import Member, Opener, members
from typicality.tables.text.text_layout import changed
from typicality.tables.text.values.inference import ColumnType, SpellingCounts, settle

#: If a greater share of its rows cannot be decoded, a file is in another encoding.
_MOST_STRAY = 0.01

Censuses = dict[str, SpellingCounts]
#: Threads share a large file through a scratch file, and the workers of a cluster as a crew.
Helpers = Scratch | Crew | None


def scan(
    open_file: Opener,
    name: str,
    options: CsvOptions,
    chosen: Collection[int] | None = None,
    helpers: Helpers = None,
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
            parts[member.position], censuses = _scan_member(member, options, censuses, notes, helpers)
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
    blocks = [(position, block) for position, part in parts.items() for block in part.blocks]
    is_kept = bool(blocks) and all(block.kept for _, block in blocks)
    has_spans = len(blocks) > 1 and all(block.span for _, block in blocks)
    return CsvLayout(
        schema=pa.schema([(column, verdict.dtype) for column, verdict in verdicts.items()]),
        rows=sum(part.rows for part in parts.values()),
        doubts={column: verdict.doubt for column, verdict in verdicts.items() if verdict.doubt},
        notes=tuple(notes),
        meanings={column: verdict.meaning for column, verdict in verdicts.items() if verdict.meaning},
        decimals={column: verdict.decimal for column, verdict in verdicts.items()},
        missing=options.missing,
        malformed=sum(part.odd_lines.malformed.lines.count for part in parts.values()),
        parts={position: replace(part, blocks=[]) for position, part in parts.items()},
        blocks=dict(enumerate(blocks)) if is_kept or has_spans else {},
        scratch=helpers if isinstance(helpers, Scratch) and is_kept else None,
    )


def _scan_member(
    member: Member, options: CsvOptions, earlier: Censuses, notes: list[str], helpers: Helpers
) -> tuple[Part, Censuses]:
    """Count a file's values, on top of those of the `earlier` files of its archive."""
    name, encodings = member.name, candidate_encodings(member, options.encoding)
    part, censuses = _scan_decoded(member, options, encodings, earlier, helpers)
    if part.encoding != encodings[0]:
        notes.append(f"{name} is not UTF-8 and was read as Windows-1252. If that is wrong, give --csv-encoding.")
    notes += [*part.odd_lines.notes(name), *part.dialect.notes]
    if part.empty_rows:
        notes.append(f"{name}: skipped {part.empty_rows:,} empty {'row' if part.empty_rows == 1 else 'rows'}.")
    if part.has_total:
        notes.append(f"{name}: the last row is the sum of the others, so it was left out as a total.")
    return part, censuses


def _scan_decoded(
    member: Member, options: CsvOptions, encodings: Sequence[str], earlier: Censuses, helpers: Helpers
) -> tuple[Part, Censuses]:
    """In the first of the `encodings` that fits, or else with the rows that have stray bytes as malformed ones."""

    def scan_as(encoding: str, *, marking: bool) -> tuple[Part, Censuses]:
        with open_text(member, encoding, marking=marking) as text:
            dialect = replace(detect_dialect(text, member.name, options), has_stray_bytes=marking)
        while True:  # The rows may show that the first lines misled. That can happen only a few times.
            censuses = deepcopy(earlier)
            try:
                outcome = _scan_rows(member, options, encoding, dialect, censuses, helpers)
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
    member: Member, options: CsvOptions, encoding: str, dialect: Dialect, censuses: Censuses, helpers: Helpers
) -> Part | Dialect:
    """Returns a better dialect to start again with, if the rows show that their writer leaves off empty fields."""
    names = list(_fill_names(dialect.names))
    typed = options.demand.positions(member.name, names, dialect.usual.numeric) if options.demand else range(len(names))
    positions, reading = {names[at]: at for at in typed}, Reading(member.name, member.path, encoding, dialect, typed)
    scratch = helpers if isinstance(helpers, Scratch) else None
    counter = CellCounter(_censuses_for(list(positions), member.name, censuses, options), scratch)
    if isinstance(helpers, Crew):
        outlines = count_shared(helpers, reading, counter)
    else:
        split = (scratch.map if scratch else map)(reading.filled_rows, blocks_in_order(member, encoding, dialect))
        outlines = count_blocks(split, reading, counter, scratch)
    rows, empty_rows, size, odd_lines, blocks = 0, 0, 0, OddLines(), list[Block]()
    for outline in outlines:
        rows, empty_rows = rows + outline.rows, empty_rows + outline.empty_rows
        odd_lines.extend(outline.odd_lines)
        if dialect.shortest is None and odd_lines.has_many_short and (shortest := odd_lines.shortest_by_habit(rows)):
            return replace(dialect, shortest=shortest)
        if outline.rows:
            blocks.append(Block(outline.rows, outline.span, outline.kept))
        size = outline.span.end if outline.span else 0
    if dialect.shortest is None and (shortest := odd_lines.shortest_by_habit(rows)):
        return replace(dialect, shortest=shortest)
    if has_total := _has_total(member, options, reading, counter, rows, helpers):
        blocks[-1] = blocks[-1]._replace(rows=blocks[-1].rows - 1)
    else:
        counter.count_rest()
    return Part(encoding, dialect, positions, rows - has_total, empty_rows, has_total, odd_lines, blocks, size)


def _has_total(
    member: Member, options: CsvOptions, reading: Reading, counter: CellCounter, rows: int, helpers: Helpers
) -> bool:
    if not may_end_in_total(counter.tail):
        return False
    counter.count_all_but_last_row()
    types = settle(counter.censuses, reading.dialect.delimiter, options.decimal)
    adds_up = partial(_adds_up, reading, rows, counter.tail, types, options.missing)
    if isinstance(helpers, Crew):
        return helpers.call(partial(adds_up, member._replace(open=helpers.open_file)))
    return adds_up(member)


def _adds_up(
    reading: Reading, rows: int, tail: list[list[str]], types: list[ColumnType], missing: tuple[str, ...], file: Member
) -> bool:
    blocks = map(reading.filled_rows, blocks_in_order(file, reading.encoding, reading.dialect))
    return ends_in_total(tail, _first_rows(blocks, reading.typed, rows - 1), types, missing)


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


def _first_rows(blocks: Iterator[Rows], positions: Sequence[int], rows: int) -> Iterator[Cells]:
    for block in blocks:
        yield [block.cells[at][: max(rows, 0)] for at in positions]
        rows -= len(block.marks)


def _fill_names(names: tuple[str, ...]) -> Iterator[str]:
    taken = set(names)
    for position, name in enumerate(names, 1):
        stand_in = f"column_{position}"
        while stand_in in taken:
            stand_in += "_"
        yield name or stand_in
