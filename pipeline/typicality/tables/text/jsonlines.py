"""JSON Lines, streamed: one object on each line, whose keys are the columns.

Python parses the first lines to learn their types. Arrow, which is several times faster, then reads each block whose
values fit the types known so far, and Python any other. Arrow is never left to find types itself, because it rounds
long integers, crashes on deep nesting, and makes a column of every key that it meets.
"""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from typicality.errors import DamageError
from typicality.tables.delimited import CsvOptions, TextLayout
from typicality.tables.delimited.decoding import candidate_encodings, open_text
from typicality.tables.delimited.dialect import MAX_RECORD
from typicality.tables.delimited.inference import Census, Verdict, settle
from typicality.tables.delimited.options import checked
from typicality.tables.delimited.reading import changed
from typicality.tables.delimited.spellings import convert, quoted, without_codes
from typicality.tables.delimited.times import Meaning
from typicality.tables.packing.archives import Member, Opener, members
from typicality.tables.text.jsonobjects import LineError, Oddities, objects_on
from typicality.tables.text.jsonshapes import Shape, fitted, width_of
from typicality.tables.text.parsed import source_name

BLOCK_CHARACTERS = 4 << 20
_FIRST_CHARACTERS = 2**15
#: Every object has a cell for every known key, so a block of short objects with many keys among them is cut up.
_MOST_CELLS = 2**23
#: More keys than this are taken for data, unless some line has a tenth of them.
_MOST_KEYS = 10_000
#: Arrow takes `null` for a row, and lets an object run on over several lines.
_NOT_ONLY_OBJECTS = r"(^|\n)[ \t]*[^{\s]|[^}\s][ \t]*(\n|$)"
_LONG_INTEGER = r"[-:,\[\s][0-9]{16,}[,\]}\s]"


@dataclass(frozen=True)
class JsonLayout(TextLayout):
    encodings: dict[int, str]  # Of each file, by its position in the archive.
    strings: frozenset[str]  # Columns that are read as text, and then typed as a CSV column is.


class _Block(NamedTuple):
    file: str
    line: int
    text: str

    def cut(self, at: int) -> list["_Block"]:
        """The lines up to the one that holds a position, and the others if there are any."""
        end = self.text.find("\n", at) + 1 or len(self.text)
        first, rest = self.text[:end], self.text[end:]
        blocks = self._replace(text=first), _Block(self.file, self.line + first.count("\n"), rest)
        return [block for block in blocks if block.text]


class _Survey:
    """What the lines so far have shown."""

    def __init__(self) -> None:
        self.rows = 0
        self.shapes: dict[str, Shape] = {}
        self.oddities = Oddities()
        self._longest = 0  # The most keys on one line.
        self._schema: pa.Schema | None = None  # Known if Arrow can read all of the values so far.

    def add(self, block: _Block) -> None:
        for part in [block] if self.rows else block.cut(_FIRST_CHARACTERS):
            for piece in _pieces(part, width_of(pa.struct(self._schema or []))):
                if not self._add_regular(piece):
                    self._add_irregular(piece)

    def _add_regular(self, block: _Block) -> bool:
        """Count the rows of a block if it shows nothing new, and say whether that is so."""
        if self._schema is None or (table := _read_regular(block, self._schema, others="error")) is None:
            return False
        is_large = any(shape.is_outgrown_by(table[key].combine_chunks()) for key, shape in self.shapes.items())
        if is_large and _matches(block, _LONG_INTEGER):
            return False
        self.rows += table.num_rows
        return True

    def _add_irregular(self, block: _Block) -> None:
        objects = _objects(block, self.oddities)
        self.rows += len(objects)
        self._longest = max(self._longest, max(map(len, objects), default=0))
        Shape.add_members(self.shapes, objects)
        if len(self.shapes) > max(_MOST_KEYS, 10 * self._longest):
            raise DamageError(
                f"{block.file} has over {_MOST_KEYS:,} different keys, and no line has more than {self._longest:,}. "
                'Each would be a column. Write such keys as values, as in {"name": "k17", "value": 1}.'
            )
        types = {key: shape.settle() for key, shape in self.shapes.items()}
        self._schema = None if any(kind is None for kind in types.values()) else pa.schema(types)


def not_lines(name: str) -> str:
    return f"{name} holds one JSON document, not JSON Lines. Write one object on each line, as jq -c '.[]' does."


def scan(open_file: Opener, name: str, options: CsvOptions, chosen: Collection[int]) -> JsonLayout:
    """Stream the file to settle its types, and again if it has strings, which may be times."""
    options = checked(options, name)
    survey, encodings = _Survey(), {}
    with members(open_file, name, chosen, reopened=True) as found:
        for member in found:
            encodings[member.position] = encoding = candidate_encodings(member, options.encoding)[0]
            for block in _blocks(member, encoding):
                survey.add(block)
    shapes = survey.shapes
    if not shapes or (survey.rows == 1 and all(shape.is_nested for shape in shapes.values())):
        raise DamageError(not_lines(name) if shapes else f"{name} has no keys. Export it again or leave it out.")
    if reserved := [key for key in shapes if source_name(key) != key]:
        raise DamageError(f"{name} has a zero byte in the key {json.dumps(reserved[0])}. Rename the key.")
    types = {key: shape.column_type() for key, shape in shapes.items()}
    strings = [key for key, kind in types.items() if kind is None or kind == pa.string()]
    censuses = [Census(name, key, options.missing) for key in strings]
    for table in _tables(open_file, name, encodings, pa.schema(dict.fromkeys(strings, pa.string()))) if strings else ():
        for census, column in zip(censuses, table.columns, strict=True):
            census.add(pc.fill_null(column.combine_chunks(), ""))
    verdicts = {key: Verdict(kind) for key, kind in types.items()}
    for key, verdict in zip(strings, settle(censuses, ",", options.decimal or "."), strict=True):
        if shapes[key].has_only_integers:  # Some are too long for int64. As a feature they are still numbers.
            verdicts[key] = Verdict(pa.string(), meaning=Meaning(pa.float64()))
        else:
            verdicts[key] = verdict if types[key] is None else _of_strings(verdict)
    notes = survey.oddities.notes()
    notes += [f"{name}: {note}" for key, kind in types.items() if kind is not None for note in shapes[key].notes(key)]
    notes += filter(None, (each.rounding() for each in censuses if verdicts[each.column].dtype == pa.float64()))
    return JsonLayout(
        schema=pa.schema([(key, verdict.dtype) for key, verdict in verdicts.items()]),
        rows=survey.rows,
        doubts={key: verdict.doubt for key, verdict in verdicts.items() if verdict.doubt},
        notes=tuple(notes),
        meanings={key: verdict.meaning for key, verdict in verdicts.items() if verdict.meaning},
        decimals={key: verdict.decimal for key, verdict in verdicts.items()},
        missing=options.missing,
        encodings=encodings,
        strings=frozenset(strings),
    )


def batches(open_file: Opener, name: str, layout: JsonLayout, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Stream `columns`, in that order and typed as in `layout.schema`."""
    fields = [layout.schema.field(key) for key in columns or layout.schema.names[:1]]
    stored = pa.schema([(field.name, pa.string() if field.name in layout.strings else field.type) for field in fields])
    for table in _tables(open_file, name, layout.encodings, stored):
        try:
            arrays = [_typed(table[field.name].combine_chunks(), field, layout) for field in fields]
        except pa.ArrowInvalid as error:
            raise changed(name) from error
        yield pa.record_batch(arrays, schema=pa.schema(fields)).select(list(columns))


def _of_strings(verdict: Verdict) -> Verdict:
    """JSON has numbers and booleans of its own, so a column of strings is meant as text. It has no times."""
    if pa.types.is_temporal(verdict.dtype):
        return verdict
    meaning = Meaning(pa.float64()) if verdict.dtype in (pa.int64(), pa.float64()) else verdict.meaning
    return Verdict(pa.string(), verdict.decimal, meaning=meaning)


def _typed(values: pa.Array, field: pa.Field, layout: JsonLayout) -> pa.Array:
    if values.type == pa.string():
        return convert(values, field.type, layout.decimals[field.name], layout.missing)
    return without_codes(values, layout.missing) if values.type in (pa.int64(), pa.float64()) else values


def _blocks(member: Member, encoding: str) -> Iterator[_Block]:
    line = 1
    try:
        with open_text(member, encoding) as text:
            while block := text.read(BLOCK_CHARACTERS):
                if len(rest := text.readline(MAX_RECORD)) == MAX_RECORD:
                    raise DamageError(f"{member.name} has a line of over {MAX_RECORD:,} characters. Split it.")
                if not (block := block + rest).isspace():
                    yield _Block(member.name, line, block)
                line += block.count("\n")
    except UnicodeError:
        raise DamageError(f"{member.name} is not valid {encoding}. Name its encoding with --csv-encoding.") from None


def _pieces(block: _Block, width: int) -> Iterator[_Block]:
    """A block in pieces that fit in memory as tables of so many columns and members."""
    waiting = [block]
    while waiting:
        text = (piece := waiting.pop()).text
        is_large = len(text) * width > _MOST_CELLS and text.count("{") * width > _MOST_CELLS
        halves = piece.cut(max(text.rfind("\n", 0, len(text) // 2), 0)) if is_large else []
        if len(halves) == 2:
            waiting += reversed(halves)
        else:
            yield piece


def _tables(open_file: Opener, name: str, encodings: dict[int, str], schema: pa.Schema) -> Iterator[pa.Table]:
    width = width_of(pa.struct(schema))
    with members(open_file, name, encodings) as found:
        for member in found:
            for block in _blocks(member, encodings[member.position]):
                for piece in _pieces(block, width):
                    table = _read_regular(piece, schema, others="ignore")
                    yield _read_irregular(piece, schema) if table is None else table


def _matches(block: _Block, pattern: str) -> bool:
    return pc.match_substring_regex(pa.scalar(block.text), pattern).as_py()


def _read_regular(block: _Block, schema: pa.Schema, *, others: str) -> pa.Table | None:
    """A block whose lines each hold one object with values of these types, or else None.

    Keys that the schema lacks are an "error", or something to "ignore".
    """
    if _matches(block, _NOT_ONLY_OBJECTS):
        return None
    data = block.text.encode()
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others),
        )
        table.validate(full=True)
        return table if table.num_columns and _has_lines(block, table.num_rows) else None
    return None


def _has_lines(block: _Block, count: int) -> bool:
    """Whether so many of its lines are not blank."""
    if block.text.count("}\n") == count:
        return True
    return sum(1 for line in block.text.split("\n") if line.strip()) == count


def _read_irregular(block: _Block, schema: pa.Schema) -> pa.Table:
    objects = _objects(block)
    try:
        arrays = [_array([each.get(field.name) for each in objects], field.type) for field in schema]
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError) as error:  # The types were made to fit every value.
        raise changed(block.file) from error
    return pa.table(arrays, schema=schema)


def _array(values: list[Any], kind: pa.DataType) -> pa.Array:
    if kind == pa.string():
        values = [v if v is None or isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in values]
    try:
        return pa.array(values, kind)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        return pa.array([fitted(value, kind) for value in values], kind)


def _objects(block: _Block, oddities: Oddities | None = None) -> list[dict[str, Any]]:
    """Parse a block in Python. Slower than Arrow, but types may differ, and a fault has a line number."""
    objects = []
    for number, line in enumerate(block.text.split("\n"), block.line):
        try:
            objects += objects_on(line, oddities)
        except LineError as error:
            raise DamageError(f"{block.file}, line {number}: {quoted(line)} {error}. Fix the line.") from None
        if oddities and oddities.unplaced:
            oddities.place(f"{block.file}, line {number}")
    return objects
