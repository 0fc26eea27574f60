"""JSON Lines, streamed: one object on each line, whose keys are the columns. An array is first made such lines.

Python parses the first lines to learn their types. Arrow, which is several times faster, then reads each block whose
values fit the types known so far, and Python any other. Arrow is never left to find types itself, because it rounds
long integers, crashes on deep nesting, and makes a column of every key that it meets.
"""

import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from typicality.errors import DamageError
from typicality.tables.text.csv_options import CsvOptions, checked
from typicality.tables.text.decoding import candidate_encodings
from typicality.tables.text.jsonlines.json_blocks import (
    JsonBlock,
    JsonForm,
    MalformedRows,
    pieces_of,
    read_blocks,
    read_objects,
    read_regular,
    read_table,
)
from typicality.tables.text.jsonlines.json_objects import Quirks
from typicality.tables.text.jsonlines.json_shapes import JsonShape, width_of
from typicality.tables.text.malformed import MARKS, REMEDY, Defect, MalformedLines, marks_of
from typicality.tables.text.packing.archives import Member, Opener, members
from typicality.tables.text.parsed import source_name
from typicality.tables.text.text_layout import TextLayout, changed
from typicality.tables.text.values.inference import ColumnType, SpellingCounts, settle
from typicality.tables.text.values.spellings import convert, quoted, without_codes
from typicality.tables.text.values.time_columns import Meaning

BLOCK_CHARACTERS = 4 << 20
_FIRST_CHARACTERS = 2**15
#: More keys than this are taken for data, unless some line has a tenth of them.
_MOST_KEYS = 10_000
#: If more lines than this are bad, and they are most of the file, it is not JSON Lines.
_FEW_LINES = 5
_LONG_INTEGER = r"[-:,\[\s][0-9]{16,}[,\]}\s]"
#: The position of a block's file in the archive, and the block's first line.
_BlockKey = tuple[int, int]


@dataclass(frozen=True)
class JsonLayout(TextLayout):
    forms: dict[int, JsonForm]  # Of each file, by its position in the archive.
    strings: frozenset[str]  # Columns that are read as text, and then typed as a CSV column is.
    bad_blocks: frozenset[_BlockKey]  # Those that have malformed rows.


class _Survey:
    """What the lines so far have shown."""

    def __init__(self, keep_bad_lines: bool) -> None:
        self.rows = self.malformed = 0
        self.notes: list[str] = []
        self.bad_blocks: set[_BlockKey] = set()
        self._keep_bad_lines = keep_bad_lines
        self._tally = MalformedLines()  # Of the current file.
        self.shapes: dict[str, JsonShape] = {}
        self.quirks = Quirks()
        self._longest = 0  # The most keys on one line.
        self._schema: pa.Schema | None = None  # Known if Arrow can read all of the values so far.

    def add_file(self, member: Member, form: JsonForm) -> None:
        self._tally, earlier = MalformedLines(), self.rows
        for block in read_blocks(member, form, BLOCK_CHARACTERS, marking=self._keep_bad_lines):
            bad_before = self._tally.lines.count
            self._add(block)
            if self._tally.lines.count > bad_before:
                self.bad_blocks.add((member.position, block.line))
        if example := self._tally.example:
            count, rows = self._tally.lines.count, self.rows - earlier
            if count > _FEW_LINES and count > rows / 2:
                remedy = "Write one object on each line, as jq -c does."
                if example.cause is Defect.STRAY_BYTE:
                    remedy = "Name its encoding with --csv-encoding."
                raise DamageError(
                    f"most {example.unit}s of {member.name} cannot be read: {example.sentence()}. {remedy}"
                )
            self.malformed += count
            self.notes.append(self._tally.warning(member.name))

    def _add(self, block: JsonBlock) -> None:
        for part in [block] if self.rows else block.cut(_FIRST_CHARACTERS):
            for piece in pieces_of(part, width_of(pa.struct(self._schema or []))):
                if not self._add_regular(piece):
                    self._add_irregular(piece)

    def _add_regular(self, block: JsonBlock) -> bool:
        """Count the rows of a block if it shows nothing new, and say whether that is so."""
        if self._schema is None or (table := read_regular(block, self._schema, others="error")) is None:
            return False
        is_large = any(shape.is_outgrown_by(table[key].combine_chunks()) for key, shape in self.shapes.items())
        if is_large and block.matches(_LONG_INTEGER):
            return False
        self.rows += table.num_rows
        return True

    def _add_irregular(self, block: JsonBlock) -> None:
        objects, malformed = read_objects(block, self.quirks)
        for row in malformed.values():
            if not self._keep_bad_lines:
                raise DamageError(
                    f"{block.file}, {row.unit} {row.line}: {quoted(row.text)} {row.cause}. "
                    f"Fix the {row.unit}, or {REMEDY} to go on past such {row.unit}s."
                )
            self._tally.add(row)
        self.rows += len(objects)
        self._longest = max(self._longest, max(map(len, objects), default=0))
        JsonShape.add_members(self.shapes, objects)
        if len(self.shapes) > max(_MOST_KEYS, 10 * self._longest):
            raise DamageError(
                f"{block.file} has over {_MOST_KEYS:,} different keys, and no line has more than {self._longest:,}. "
                'Each would be a column. Write such keys as values, as in {"name": "k17", "value": 1}.'
            )
        types = {key: shape.settle() for key, shape in self.shapes.items()}
        self._schema = None if any(kind is None for kind in types.values()) else pa.schema(types)


def not_lines(name: str) -> str:
    return (
        f"{name} holds one JSON document, which is neither JSON Lines nor an array of objects. "
        "Write one object on each line, as jq -c '.data[]' does for an array under the key data."
    )


def scan(open_file: Opener, name: str, options: CsvOptions, chosen: Collection[int], *, as_arrays: bool) -> JsonLayout:
    """Stream the file to settle its types, and again if it has strings, which may be times."""
    options = checked(options, name)
    survey, forms = _Survey(options.keep_bad_lines), {}
    with members(open_file, name, chosen, reopened=True) as found:
        for member in found:
            forms[member.position] = JsonForm(candidate_encodings(member, options.encoding)[0], as_arrays)
            survey.add_file(member, forms[member.position])
    shapes = survey.shapes
    if not shapes:
        cause = "has no line with a whole JSON object that has keys" if survey.malformed else "has no keys"
        raise DamageError(f"{name} {cause}. Export it again or leave it out.")
    if not as_arrays and survey.rows == 1 and all(shape.is_nested for shape in shapes.values()):
        raise DamageError(not_lines(name))
    if reserved := [key for key in shapes if source_name(key) != key or key == MARKS.name]:
        raise DamageError(f"{name} has a zero byte in the key {json.dumps(reserved[0])}. Rename the key.")
    types = {key: shape.column_type() for key, shape in shapes.items()}
    strings = [key for key, kind in types.items() if kind is None or kind == pa.string()]
    censuses = [SpellingCounts(name, key, options.missing) for key in strings]
    texts = pa.schema(dict.fromkeys(strings, pa.string()))
    for table, _ in _tables(open_file, name, forms, texts, survey.bad_blocks) if strings else ():
        for census, column in zip(censuses, table.columns, strict=True):
            census.add(pc.fill_null(column.combine_chunks(), ""))
    verdicts = {key: ColumnType(kind) for key, kind in types.items()}
    for key, verdict in zip(strings, settle(censuses, ",", options.decimal or "."), strict=True):
        if shapes[key].has_only_integers:  # Some are too long for int64. As a feature they are still numbers.
            verdicts[key] = ColumnType(pa.string(), meaning=Meaning(pa.float64()))
        else:
            verdicts[key] = verdict if types[key] is None else _of_strings(verdict)
    notes = [*survey.notes, *survey.quirks.notes()]
    notes += [f"{name}: {note}" for key, shape in shapes.items() for note in shape.notes(key)]
    notes += filter(None, (each.rounding() for each in censuses if verdicts[each.column].dtype == pa.float64()))
    return JsonLayout(
        schema=pa.schema([(key, verdict.dtype) for key, verdict in verdicts.items()]),
        rows=survey.rows,
        doubts={key: verdict.doubt for key, verdict in verdicts.items() if verdict.doubt},
        notes=tuple(notes),
        meanings={key: verdict.meaning for key, verdict in verdicts.items() if verdict.meaning},
        decimals={key: verdict.decimal for key, verdict in verdicts.items()},
        missing=options.missing,
        forms=forms,
        strings=frozenset(strings),
        malformed=survey.malformed,
        bad_blocks=frozenset(survey.bad_blocks),
    )


def batches(open_file: Opener, name: str, layout: JsonLayout, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Stream `columns`, in that order and typed as in `layout.schema`."""
    keys = [key for key in columns if key != MARKS.name] or layout.schema.names[:1]
    fields = [layout.schema.field(key) for key in keys]
    stored = pa.schema([(field.name, pa.string() if field.name in layout.strings else field.type) for field in fields])
    for table, malformed in _tables(open_file, name, layout.forms, stored, layout.bad_blocks):
        try:
            arrays = [_typed(table[field.name].combine_chunks(), field, layout) for field in fields]
        except pa.ArrowInvalid as error:
            raise changed(name) from error
        batch = pa.record_batch(arrays, schema=pa.schema(fields))
        if MARKS.name in columns:
            batch = batch.append_column(MARKS, marks_of(batch.num_rows, malformed))
        yield batch.select(list(columns))


def _tables(
    open_file: Opener, name: str, forms: dict[int, JsonForm], schema: pa.Schema, bad_blocks: Collection[_BlockKey]
) -> Iterator[tuple[pa.Table, MalformedRows]]:
    width = width_of(pa.struct(schema))
    with members(open_file, name, forms) as found:
        for member in found:
            for block in read_blocks(member, forms[member.position], BLOCK_CHARACTERS, marking=bool(bad_blocks)):
                is_bad = (member.position, block.line) in bad_blocks
                for piece in pieces_of(block, width):
                    table, malformed = read_table(piece, schema, may_be_bad=is_bad)
                    if malformed and not is_bad:
                        raise changed(name)
                    yield table, malformed


def _of_strings(verdict: ColumnType) -> ColumnType:
    """JSON has numbers and booleans of its own, so a column of strings is meant as text. It has no times."""
    if pa.types.is_temporal(verdict.dtype):
        return verdict
    meaning = Meaning(pa.float64()) if verdict.dtype in (pa.int64(), pa.float64()) else verdict.meaning
    return ColumnType(pa.string(), verdict.decimal, meaning=meaning)


def _typed(values: pa.Array, field: pa.Field, layout: JsonLayout) -> pa.Array:
    if values.type == pa.string():
        return convert(values, field.type, layout.decimals[field.name], layout.missing)
    return without_codes(values, layout.missing) if values.type in (pa.int64(), pa.float64()) else values
