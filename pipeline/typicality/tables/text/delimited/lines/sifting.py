"""Turn a block with odd lines into one that Arrow can split, or else refuse the first such line."""

import re
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from typicality.errors import DamageError
from typicality.tables.text.decoding import STRAY, with_zeros_shown
from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines import asides
from typicality.tables.text.delimited.lines.csv_blocks import CsvBlock
from typicality.tables.text.delimited.lines.grammar import NUMBER, extent_of, fields_of, grammar_of
from typicality.tables.text.delimited.lines.odd_lines import OddLines
from typicality.tables.text.delimited.lines.patterns import plain_rows, repeated_header, short_row
from typicality.tables.text.malformed import REMEDY, Defect, Lines, Malformed, Measure, counted

#: A SQL client's footers are sought in so many characters at the end of a block.
_FOOTER_CHARACTERS = 400
#: A quoted value has swallowed rows if this share of its lines look like rows, and those have so many cells.
_NEARLY_ALL, _TELLING_CELLS = 0.9, 5


class UnnamedValuesError(Exception):
    """A row has a value under one of the blank names at the end of the header, so those are columns after all."""

    def __init__(self, columns: int) -> None:
        super().__init__(columns)
        self.columns = columns


class Sifted(NamedTuple):
    text: str  # Rows of the dialect's width. A malformed one has empty fields.
    rows: int
    malformed: dict[int, Malformed]  # By row.
    odd_lines: OddLines


def needs_sifting(block: CsvBlock, dialect: Dialect) -> bool:
    """Whether a block may have odd lines even if they all have the right number of fields."""
    if block.has_open_quote or (dialect.has_stray_bytes and STRAY in block.text):
        return True
    if not dialect.keeps_bad_lines:
        return False
    text, header = block.text, repeated_header(dialect)
    if dialect.rule or _has_zeros(text, dialect) or (header and re.search(header, text)):
        return True
    if "#" in text and not dialect.usual.has_hashes and re.search(r"^ *#+\s", text, re.MULTILINE):
        return True
    return any(asides.is_footer(line, dialect.delimiter) for line in text[-_FOOTER_CHARACTERS:].split("\n"))


def _has_zeros(text: str, dialect: Dialect) -> bool:
    return "\0" in text and not dialect.pads_with_zeros


def may_have_swallowed_rows(block: CsvBlock, dialect: Dialect, rows: int) -> bool:
    """Whether, in a block that Arrow has split into so many `rows`, a quoted value holds a line like a row."""
    if '"' not in block.text or rows == block.lines:
        return False
    mark, fields = re.escape(dialect.delimiter), min(len(dialect.names) - 1, _TELLING_CELLS)
    pattern = rf'(^|[{mark}\n])"[^"\n]*\n([^"{mark}\n]*{mark}){{{fields}}}[^"\n]*\n'
    return pc.match_substring_regex(pa.scalar(block.text), pattern).as_py()


def sift(block: CsvBlock, name: str, member: str, dialect: Dialect) -> Sifted:
    return _Sieve(block, name, member, dialect).sift()


class _Sieve:
    def __init__(self, block: CsvBlock, name: str, member: str, dialect: Dialect) -> None:
        self.block, self.name, self.member, self.dialect = block, name, member, dialect
        self.count, self.delimiter = len(dialect.names), dialect.delimiter
        self.texts: list[str] = []
        self.rows = 0
        self.swallowed_end = 0  # Up to here each line is a record of its own.
        self.malformed: dict[int, Malformed] = {}
        self.odd_lines = OddLines()

    def sift(self) -> Sifted:
        text, line, start = self.block.text, self.block.line, 0
        match_plain = plain_rows(self.dialect).match
        match_short = short_row(self.dialect).match if self.dialect.shortest else None
        footers_start = len(text) - _FOOTER_CHARACTERS
        while start < len(text):
            if found := match_plain(text, start, footers_start):
                self._add_text(found[0], found[0].count("\n"))
                taken = found[0]
            elif match_short and (found := match_short(text, start, footers_start)):
                taken = found[0]
                self.odd_lines.left_off.add(line)
                self._add_text(
                    taken[:-1] + self.delimiter * (self.dialect.width - 1 - taken.count(self.delimiter)) + "\n"
                )
            else:
                taken = self._take_next(start, line)
            start, line = start + len(taken), line + taken.count("\n")
        return Sifted("".join(self.texts), self.rows, self.malformed, self.odd_lines)

    def _take_next(self, start: int, line: int) -> str:
        """Look closely at the record that begins at `start`. Returns its text."""
        text = self.block.text
        line_end = text.index("\n", start) + 1
        limit = line_end if start < self.swallowed_end else len(text)
        if found := grammar_of(self.delimiter).record.match(text, start, limit):
            if not self._swallows_rows(found[0]):
                self._take(found[0], line)
                return found[0]
            self.swallowed_end = found.end()
        self._take_open(text[start:line_end], line)
        return text[start:line_end]

    def _swallows_rows(self, record: str) -> bool:
        """Whether a record of several lines comes of a stray quote, which another one happens to close."""
        lines = [line.split(self.delimiter) for line in record[:-1].split("\n")]
        if len(lines) == 1:
            return False
        fields = fields_of(record, self.delimiter)
        if self._fits(fields):  # It is sound CSV, so the lines inside it must be rows beyond doubt.
            inner = [[field.strip() for field in line] for line in lines[1:-1]]
            is_row = [len(line) == self.dialect.width and self.dialect.usual.suits(line) for line in inner]
            are_whole = len(lines[0]) >= self.count <= len(lines[-1])
            return are_whole and sum(is_row) * self.count >= _TELLING_CELLS and sum(is_row) >= _NEARLY_ALL * len(inner)
        if asides.is_spaced_comment(record):
            return True
        whole = sum(map(self._could_be_row, lines))
        return 2 * whole > len(lines) and not self._is_left_off(fields)

    def _could_be_row(self, fields: list[str]) -> bool:
        has_numbers = any(NUMBER.fullmatch(field.strip('" ')) for field in fields)
        return bool(fields[0]) and self._fits(fields) and (has_numbers or not self.dialect.usual.numeric)

    def _fits(self, fields: list[str]) -> bool:
        return extent_of(fields) <= self.count and len(fields) >= self.dialect.required

    def _is_left_off(self, fields: list[str]) -> bool:
        shortest, required = self.dialect.shortest, self.dialect.required
        return (shortest or required) <= len(fields) < required and not self.dialect.usual.is_shifted(fields)

    def _is_header(self, fields: list[str]) -> bool:
        names = (fields[0].lstrip("\ufeff").strip('" '), *fields[1 : extent_of(fields)])
        if self.dialect.header_width == self.count - 1:  # R writes nothing above its row names.
            names = ("", *names)
        is_same = names == self.dialect.written_names
        return is_same and self.dialect.keeps_bad_lines and repeated_header(self.dialect) is not None

    def _take(self, record: str, line: int) -> None:
        fields = fields_of(record, self.delimiter)
        if not any(fields):
            if record != "\n":  # Only a row of delimiters or spaces is counted, once it has been split.
                self._add_row([])
        elif _has_zeros(record, self.dialect) and (self.dialect.keeps_bad_lines or not self._fits(fields)):
            self._take_zeros(record, line)
        elif self._skip_aside(record, fields, line):
            return
        elif self.dialect.has_stray_bytes and STRAY in record:
            self.odd_lines.undecodable += 1
            self._add_malformed(record, Malformed(line, "", Defect.STRAY_BYTE))
        elif self._is_header(fields):
            self._add_malformed(record, Malformed(line, "", Defect.HEADER))
        elif self._is_left_off(fields):
            self.odd_lines.left_off.add(line)
            self._add_row(fields)
        elif self._fits(fields) and not self._hides_a_shift(fields):
            self._add_row(fields[: self.count])
        else:
            self._take_misfit(record, fields, line)

    def _hides_a_shift(self, fields: list[str]) -> bool:
        """A field too many is as a rule a trailing delimiter, unless the cells before it have moved."""
        is_odd = len(fields) not in (self.dialect.width, self.dialect.header_width, self.dialect.required)
        return is_odd and self.dialect.keeps_bad_lines and self.dialect.usual.is_shifted(fields)

    def _take_misfit(self, record: str, fields: list[str], line: int) -> None:
        dialect, found = self.dialect, len(fields)
        if self.count < extent_of(fields) <= dialect.header_width and found <= max(dialect.width, dialect.header_width):
            raise UnnamedValuesError(extent_of(fields))
        cause = Defect.TOO_FEW if found < dialect.required else Defect.TOO_MANY
        expected, measure = self._fields_due(found, cause)
        if not dialect.keeps_bad_lines:
            raise DamageError(
                f"{self.name}, line {line}: expected {counted(expected, 'field')}, found {found}. Fix the line, "
                f"{REMEDY} to go on past such lines, or give --csv-delimiter if it is not {self.delimiter!r}."
            )
        if found < dialect.required and not dialect.usual.is_shifted(fields):
            self.odd_lines.short[found] += 1
        self._add_malformed(record, Malformed(line, "", cause, found, expected, measure))

    def _fields_due(self, found: int, cause: Defect) -> tuple[int, Measure]:
        """The count that a message holds a line to. Blank names at the end count only if the rows have them too."""
        dialect = self.dialect
        is_spanned = dialect.header_width in (dialect.required, dialect.width)
        if is_spanned and (cause is Defect.TOO_FEW or found > dialect.header_width):
            return dialect.header_width, Measure.HEADER
        return dialect.required, Measure.NAMES if dialect.header_width > dialect.required else Measure.COLUMNS

    def _take_zeros(self, record: str, line: int) -> None:
        """A crash leaves zero bytes where text was never written."""
        if not self.dialect.keeps_bad_lines:
            raise DamageError(
                f"{self.name}, line {line} {Defect.ZERO_BYTE}. Fix the line, or {REMEDY} to go on past such lines."
            )
        self._add_malformed(record, Malformed(line, "", Defect.ZERO_BYTE))

    def _take_open(self, record: str, line: int) -> None:
        """Take one line, whose quote would run on into the rows below."""
        if self._skip_aside(record, fields_of(record.replace('"', ""), self.delimiter), line):
            return
        if not self.dialect.keeps_bad_lines:
            raise DamageError(
                f"{self.name}, line {line}: a quoted value is never closed. Close it, double the quotes inside it, "
                f"or {REMEDY} to go on past such lines."
            )
        self._add_malformed(record, Malformed(line, "", Defect.OPEN_QUOTE))

    def _skip_aside(self, record: str, fields: list[str], line: int) -> bool:
        """Returns whether the record is no row."""
        if self._fits(fields) and not self.dialect.keeps_bad_lines:
            return False
        if self._is_comment(record, fields):
            self._skip(self.odd_lines.comments, line, "a comment")
        elif self._is_clients(record, fields):
            self._skip(self.odd_lines.client_lines, line, "a rule or a SQL client's footer")
        else:
            return False
        return True

    def _skip(self, tally: Lines, line: int, what: str) -> None:
        if not self.dialect.keeps_bad_lines:
            raise DamageError(
                f"{self.name}, line {line} looks like {what}, and not like a row. Remove it, or {REMEDY} to skip "
                "such lines."
            )
        tally.add(line)

    def _is_comment(self, record: str, fields: list[str]) -> bool:
        if not asides.starts_with_hash(record) or "\n" in record[:-1]:
            return False
        usual, is_spaced = self.dialect.usual, asides.is_spaced_comment(record)
        if self._fits(fields):
            return is_spaced and not usual.has_hashes and usual.is_prose(fields)
        if usual.has_hashes:
            return is_spaced and len(fields) == 1
        if is_spaced:
            return not (2 * len(fields) > self.count and usual.suits(fields))
        return asides.may_be_tight_comment(fields)

    def _is_clients(self, record: str, fields: list[str]) -> bool:
        rule, is_footer = self.dialect.rule, asides.is_footer(record, self.delimiter)
        if any(map(NUMBER.fullmatch, fields[1:])):  # Such as `3 rows affected,Bonn,2.5`.
            is_footer = asides.is_prompt(record)
        if not self._fits(fields):
            return is_footer or asides.is_rule(record, self.delimiter)
        if rule and (is_footer or self._is_header(fields) or self.delimiter.join(fields) == rule):
            return True  # sqlplus repeats the header on each page.
        # In a column of text, a row may really say "3 rows selected".
        is_count = self.count > 1 and asides.ROW_COUNT.fullmatch(fields[0])
        return is_footer and extent_of(fields) == 1 and bool(is_count or 0 in self.dialect.usual.numeric)

    def _add_text(self, text: str, rows: int = 1) -> None:
        self.texts.append(text)
        self.rows += rows

    def _add_row(self, fields: list[str]) -> None:
        values = self.delimiter.join('"' + field.replace('"', '""') + '"' for field in fields or [""])
        self._add_text(values + self.delimiter * (self.dialect.width - max(len(fields), 1)) + "\n")

    def _add_malformed(self, record: str, row: Malformed) -> None:
        first = row.line - self.block.line
        text = "\n".join(self._written_lines[first : first + record.count("\n")])
        text = text.replace(STRAY, "") if self.dialect.has_stray_bytes else text
        row = row._replace(text=with_zeros_shown(text), member=self.member)
        self.malformed[self.rows] = row
        self.odd_lines.malformed.add(row)
        self._add_row([])

    @cached_property
    def _written_lines(self) -> list[str]:
        return self.block.written.split("\n")
