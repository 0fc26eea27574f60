"""Read a table of faults as scan wrote it, or as a spreadsheet or a DataFrame saved it again."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from typicality.errors import InputError, listing
from typicality.records import FaultKind
from typicality.tables.faults.faults_file import SCHEMA, unguarded
from typicality.tables.found import Found

_NEEDED = ("source_row", "column", "value", "expected", "kind")
_DELIMITERS = ",;\t|"
_BATCH_ROWS = 2**15
_CODE_PAGE = "cp1252"
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _unguarded(fields: list[str]) -> pa.Array:
    encoded = pa.array(fields, pa.string()).dictionary_encode()
    return pa.array(map(unguarded, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


class FaultFile:
    """One Parquet or CSV file. Its batches have the columns of `SCHEMA`, and null for those that it lacks."""

    def __init__(self, file: Found) -> None:
        self._open, self.name = partial(file.place.open, file.size), str(file.place)
        if not file.size:
            raise InputError(f"the faults {self.name} are zero bytes long. Save them again.")
        with self._open() as source:
            self._start = source.read(4)
        if self._start in _WORKBOOK_STARTS:
            raise InputError(f"the faults {self.name} are a workbook. Save the sheet as CSV, in UTF-8.")
        self._is_parquet = self._start == b"PAR1"
        self.warnings: list[str] = []

    def batches(self) -> Iterator[pa.Table]:
        return map(self._checked, self._columns(SCHEMA.names))

    def shard_names(self) -> set[str | None]:
        batches = self._columns(["source_shard"])
        return {
            name
            for columns in batches
            for name in (columns["source_shard"].unique().to_pylist() if columns else [None])
        }

    def _columns(self, wanted: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        """As text."""
        try:
            yield from self._parquet_columns(wanted) if self._is_parquet else self._csv_columns(wanted)
        except (pa.ArrowException, csv.Error, UnicodeError) as error:
            raise InputError(f"cannot read the faults {self.name}: {error}.") from None

    def _places(self, header: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
        """Where each wanted column is among those of the file."""
        names = [name.strip().lower() for name in header]
        if absent := [name for name in _NEEDED if name not in names]:
            raise InputError(
                f'{self.name} has no column "{absent[0]}" (it has {listing(header)}), so it is not a table of faults. '
                "Give --faults what scan --faults wrote, with its columns."
            )
        if twice := [name for name in SCHEMA.names if names.count(name) > 1]:
            raise InputError(f'{self.name} has two columns called "{twice[0]}". Rename the one that is not meant.')
        return {name: names.index(name) for name in wanted if name in names}

    def _parquet_columns(self, wanted: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        with self._open() as source:
            file = pq.ParquetFile(source)
            header = file.schema_arrow.names
            own = {name: header[k] for name, k in self._places(header, wanted).items()}
            for batch in file.iter_batches(_BATCH_ROWS, columns=list(own.values())):
                yield {name: batch[spelling].cast(pa.string()) for name, spelling in own.items()}

    def _csv_columns(self, wanted: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        csv.field_size_limit(2**31 - 1)
        with self._open() as source:
            text = io.TextIOWrapper(source, self._encoding, newline="")
            if re.match(r'"?sep=', first := text.readline()):
                first = text.readline()
            splits = {mark: next(csv.reader([first], delimiter=mark)) for mark in _DELIMITERS}
            delimiter = max(splits, key=lambda mark: len({name.lower() for name in splits[mark]} & set(SCHEMA.names)))
            places = self._places(splits[delimiter], wanted)
            lines = self._lines(csv.reader(text, delimiter=delimiter, strict=True), len(splits[delimiter]))
            while rows := list(islice(lines, _BATCH_ROWS)):
                yield {name: _unguarded([row[k] for row in rows]) for name, k in places.items()}

    def _lines(self, rows: Iterator[list[str]], width: int) -> Iterator[list[str]]:
        """Without the blank ones, which a spreadsheet leaves where rows were cleared."""
        for number, row in enumerate(rows, 2):
            if len(row) > width and any(row[width:]):
                raise InputError(
                    f"row {number} of {self.name} has {len(row)} fields, where the header has {width}. "
                    "Put quotes round a value that holds the delimiter, or name the new column."
                )
            if any(row):
                yield row if len(row) >= width else row + [""] * (width - len(row))

    @cached_property
    def _encoding(self) -> str:
        if self._start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        with self._open() as source:
            try:
                for _ in codecs.iterdecode(iter(partial(source.read, 2**22), b""), "utf-8"):
                    pass
            except UnicodeDecodeError:
                self.warnings.append(
                    f"{self.name} is not UTF-8, so it is read as Windows-1252. If its letters are of another "
                    "alphabet, save it as UTF-8."
                )
                return _CODE_PAGE
        return "utf-8-sig"

    def _checked(self, columns: dict[str, pa.Array]) -> pa.Table:
        count = len(columns["source_row"])
        texts = {name: columns.get(name, pa.nulls(count, pa.string())) for name in SCHEMA.names}
        rows = pc.utf8_trim_whitespace(texts["source_row"]).fill_null("")
        is_row = pc.match_substring_regex(rows, r"^\d{1,12}([.,]00?)?$")
        self._require(is_row, rows, "source_row", "a row's number, counted from 0")
        kinds = pc.utf8_lower(pc.utf8_trim_whitespace(texts["kind"])).fill_null("")
        is_kind = pc.is_in(kinds, pa.array(["", *map(str, FaultKind)]))
        self._require(is_kind, kinds, "kind", f"blank or one of {listing(FaultKind)}")
        if not self._is_parquet:
            self._refuse_lost_letters(texts["value"], texts["expected"])
        typed = {
            "source_row": pc.replace_substring_regex(rows, "[.,].*", "").cast(pa.int64()),
            "kind": kinds,
            "confidence": self._confidences(texts["confidence"]),
        }
        return pa.table(texts | typed, schema=SCHEMA)

    def _confidences(self, texts: pa.Array) -> pa.Array:
        """A spreadsheet may have written 0.95 as 0,95 or 95%."""
        bare = pc.replace_substring_regex(pc.replace_substring(texts, ",", "."), "[ \u00a0\u202f%]", "")
        bare = pc.if_else(pc.is_in(bare, pa.array(["", "nan"])), None, bare)
        self._require(pc.match_substring_regex(bare, r"^(\d+\.?\d*|\.\d+)$"), texts, "confidence", "from 0 to 1")
        numbers = pc.divide(bare.cast(pa.float64()), pc.if_else(pc.match_substring(texts, "%"), 100.0, 1.0))
        self._require(pc.less_equal(numbers, 1), texts, "confidence", "from 0 to 1")
        return numbers

    def _refuse_lost_letters(self, values: pa.Array, expected: pa.Array) -> None:
        """A code page writes "?" for a letter that it lacks, and what is left may be plain ASCII."""
        if self._start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return
        is_lost = pc.and_(
            pc.match_substring_regex(expected, r"\?\pL|\?\?"),
            pc.greater(pc.count_substring(expected, "?"), pc.count_substring(values.fill_null(""), "?")),
        )
        is_lost = pc.and_(is_lost, pc.invert(pc.match_substring(expected, "://")))
        if is_lost.true_count:
            raise InputError(
                f'{self.name} expects "{expected.filter(is_lost)[0]}", where "?" seems to stand for a letter that its '
                "encoding lacks. Save it as UTF-8, with a byte-order mark if the question mark is meant."
            )

    def _require(self, is_sound: pa.BooleanArray, texts: pa.Array, column: str, what: str) -> None:
        if is_sound.false_count:
            wrong = texts.filter(pc.invert(is_sound))[0]
            raise InputError(f'{column} is "{wrong}" in a row of {self.name}, and must be {what}.')
