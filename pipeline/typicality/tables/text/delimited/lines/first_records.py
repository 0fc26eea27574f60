"""The first records of a file, split by the delimiter that suits them best."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, takewhile
from statistics import mode
from typing import NamedTuple, TextIO

from typicality.tables.text.decoding import MAX_RECORD, STRAY
from typicality.tables.text.delimited.lines import asides
from typicality.tables.text.delimited.lines.grammar import (
    NUMBER,
    Record,
    end_of_records,
    extent_of,
    fields_of,
    grammar_of,
    split_records,
    without_quote_padding,
)
from typicality.tables.text.delimited.lines.usual_cells import UsualCells, is_word
from typicality.tables.text.delimited.repairs import double_escaped_quotes, is_tidy, without_comma_padding

_CHARACTERS, _RECORDS = 1 << 18, 200
#: However wide the table is, so many lines are read that are neither blank nor comments.
_LEAST_LINES = 4
# The comma loses ties: it is the one that also turns up inside numbers and names.
_DELIMITERS = "\t;|,"
#: R's write.table sets off its quoted names by spaces.
_SPACED_NAMES = re.compile(r'"[^"\n]*"( "[^"\n]*")+\n')


class FirstRecords(NamedTuple):
    delimiter: str
    records: list[Record]
    set_aside: list[Record]  # Rules and footers, which would pass for a header or for rows.
    padded: bool  # Whether lines end in commas that belong to no value.
    lines: Sequence[str] = ()  # From the top of the file.
    given: str | None = None  # The delimiter, if the user or the file has named it.
    comments: int = 0  # Above the first record.

    @property
    def width(self) -> int:
        """The usual number of fields."""
        return mode(len(r.fields) for r in self.records if len(r.fields) > 1) if _agreement(self.records) else 1

    @property
    def pads_with_zeros(self) -> bool:
        """Whether zero bytes fill up the values, as some exports of fixed width do, and so are no damage."""
        return sum("\0" in line for line in self.lines) > max(len(self.lines) / 2, 2)

    def starts_quoted(self, record: Record) -> bool:
        return self.lines[record.line - 1].startswith('"')

    def above(self, end: int, start: int = 1) -> "FirstRecords":
        """The lines from `start` to the one before `end`, split as if the file had no others."""
        lines = [""] * (start - 1) + list(self.lines[start - 1 : end - 1])
        return _records_of(lines, self.given, is_whole=True)


def first_records_of(text: TextIO, delimiter: str | None) -> FirstRecords:
    start, is_whole = _start_of(text)
    if declared := re.match(r'"?sep=([\t -!#-~])"?[,;\t ]*(?=\n)', start, re.IGNORECASE):
        start, delimiter = start[declared.end() :], delimiter or declared[1]
    return _records_of(start.split("\n"), delimiter, is_whole=is_whole)


def _records_of(lines: list[str], delimiter: str | None, *, is_whole: bool) -> FirstRecords:
    """Split the lines below any comments at the top."""

    def without_first(count: int) -> FirstRecords:
        sample = _split("\n".join(lines[count:]).replace("\0", ""), delimiter, 1 + count, is_whole)
        return sample._replace(lines=lines, given=delimiter, comments=sum(map(asides.starts_with_hash, lines[:count])))

    above = list(takewhile(_may_be_comment, lines))
    if not any(map(str.strip, above)):
        return without_first(len(above))
    below = table = without_first(len(above))
    # If the rows start with # too, there may be none below them to show the table's delimiter and width.
    if below.width == 1 and len(below.records) < _LEAST_LINES:
        whole = without_first(0)
        if not below.records or (whole.width > 1 and not starts_with_names(below.records)):
            table = whole
    comments = _count_comments(above, table, below.records)
    return below if comments == len(above) else without_first(comments)


def _may_be_comment(line: str) -> bool:
    """Unless it is plainly a comment, a line with an open quote goes on in the next one."""
    is_closed = line.count('"') % 2 == 0
    return not line.strip() or asides.is_spaced_comment(line) or (asides.starts_with_hash(line) and is_closed)


def _start_of(text: TextIO) -> tuple[str, bool]:
    """Whole lines, and whether they are all that there are."""
    start = text.read(_CHARACTERS) + text.readline(MAX_RECORD)
    pieces, size = [start], len(start)
    lacking = _LEAST_LINES - sum(_is_filled(line) for line in start.split("\n")[:-1])
    while lacking > 0 and size < MAX_RECORD and (line := text.readline(MAX_RECORD)):
        pieces.append(line)
        size += len(line)
        if _is_filled(line):
            lacking -= 1
    return "".join(pieces).replace(STRAY, ""), not text.read(1)


def _is_filled(line: str) -> bool:
    return bool(line.strip()) and not asides.is_spaced_comment(line)


def _count_comments(above: list[str], table: FirstRecords, below: list[Record]) -> int:
    """How many of the lines `above` some records are no part of the `table`, though all are blank or start with #."""
    width = table.width
    split = {k: fields_of(line, table.delimiter) for k, line in enumerate(above) if line.strip()}
    usual = mode([record.extent for record in table.records] or [width])

    def spans_table(fields: list[str]) -> bool:
        return extent_of(fields) <= width and len(fields) >= min(usual, width) and (len(fields) > 1 or width == 1)

    # Two signs that a line is a header after all: it is as wide as the table, or it is like `#id,name`.
    spanning = [k for k, fields in split.items() if spans_table(fields)]
    unspaced = [k for k in split if not asides.is_spaced_comment(above[k])]
    named = [k for k in unspaced if len(split[k]) > 1 and all(map(_is_name, split[k]))]
    if starts_with_names(below):
        return min(set(named).intersection(spanning), default=len(above))
    # NumPy writes its header as a comment. Such a line may as well be a sentence, or a list of the names below it.
    first = below[0].fields if below else []
    others = [k for k in spanning if not _is_sentence(above[k], width) and not _lists(split[k], first)]
    if others or named:
        return (others or named)[0]
    has_values = not below or any(map(NUMBER.fullmatch, first))
    return spanning[-1] if spanning and has_values else len(above)


def _is_sentence(line: str, width: int) -> bool:
    return width > 1 and asides.is_spaced_comment(line) and line.count(", ") == width - 1


def _lists(fields: list[str], names: list[str]) -> bool:
    """Such as `# columns: id,city` above `id,city`."""
    return bool(names) and fields[0].endswith(f" {names[0]}") and fields[1:] == names[1:]


def _is_name(field: str) -> bool:
    return not NUMBER.fullmatch(field) and ":" not in field and "=" not in field and len(field.split()) <= 3


def starts_with_names(records: list[Record]) -> bool:
    """Whether the first record has no number, and a word above a column of numbers."""
    if not records or any(map(NUMBER.fullmatch, records[0].fields)):
        return False
    first, *rows = (record.fields for record in records)
    return any(is_word(first[at]) for at in UsualCells.of(rows, len(first), len(first)).numeric)


def _split(text: str, given: str | None, line: int, is_whole: bool) -> FirstRecords:
    text = text.removesuffix("\n") + "\n"
    sample = _split_best(text, given, line)
    closed = _without_open_quotes(text, sample, is_whole)
    return sample if closed is None else _split_best(closed, given, line)


def _split_best(text: str, delimiter: str | None, line: int) -> FirstRecords:
    if not delimiter and _SPACED_NAMES.match(text):
        delimiter = " "
    parses = {candidate: _first_records(text, candidate, line) for candidate in delimiter or _DELIMITERS}
    # max keeps the first of equals. A file that nothing splits is a single column of a comma file.
    best = max(parses, key=lambda candidate: _agreement(parses[candidate][0]))
    delimiter = delimiter or (best if _agreement(parses[best][0]) else ",")
    padded = delimiter != "," and text.partition("\n")[0].endswith((",,", delimiter + ","))
    records, set_aside = _first_records(without_comma_padding(text), delimiter, line) if padded else parses[delimiter]
    return FirstRecords(delimiter, records, set_aside, padded)


def _without_open_quotes(text: str, sample: FirstRecords, is_whole: bool) -> str | None:
    """The text without the quotes of each line that would swallow those below it. None if there is no such line."""
    delimiter = sample.delimiter
    text = without_comma_padding(text) if sample.padded else text
    if '"' not in text or is_tidy(text, delimiter):
        return None
    text = without_quote_padding("".join(double_escaped_quotes(text, delimiter) or [text]), delimiter)
    pieces, start = [], 0
    while (end := end_of_records(text, delimiter, start)) < len(text):
        if not is_whole and (start or end) and grammar_of(delimiter).still_open.match(text, end):
            break
        after = text.index("\n", end) + 1
        pieces += [text[start:end], text[end:after].replace('"', "")]
        start = after
    return "".join(pieces) + text[start:] if pieces else None


def _first_records(text: str, delimiter: str, line: int) -> tuple[list[Record], list[Record]]:
    """Those that may be the header and its rows, and those that are set aside."""
    if rewritten := double_escaped_quotes(text, delimiter):
        text = "".join(rewritten)
    records, set_aside = list[Record](), list[Record]()
    for record in islice((r for r in split_records(text, delimiter, line) if r.extent), _RECORDS):
        written = delimiter.join(record.fields)
        if asides.is_rule(written, delimiter) or asides.is_footer(written, delimiter):
            set_aside.append(record)
        else:
            records.append(record)
    return (records, set_aside) if records else (set_aside, [])


def _agreement(records: list[Record]) -> int:
    """How many records split into the same number of fields; 0 if the delimiter is only incidental."""
    split = [index for index, record in enumerate(records) if len(record.fields) > 1]
    if not split or (split[0] > 0 and 2 * len(split) <= max(2, len(records) - split[0])):
        return 0
    # Rows agree in length even if some end in a missing value, and in extent even if some end in a delimiter.
    lengths = Counter(len(records[index].fields) for index in split)
    extents = Counter(records[index].extent for index in split)
    return max((lengths | extents).values())
