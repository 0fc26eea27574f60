"""The first records of a file, split by the delimiter that suits them best."""

import re
from collections import Counter
from itertools import islice, takewhile
from statistics import mode
from typing import NamedTuple, TextIO

from typicality.tables.delimited.decoding import STRAY
from typicality.tables.delimited.lines import asides
from typicality.tables.delimited.lines.profile import is_word
from typicality.tables.delimited.lines.records import (
    MAX_RECORD,
    NUMBER,
    Record,
    end_of_records,
    fields_of,
    grammar_of,
    split_records,
    without_quote_padding,
)
from typicality.tables.delimited.repairs import double_escaped_quotes, is_tidy, without_comma_padding

_CHARACTERS, _RECORDS = 1 << 18, 200
#: However wide the table is, so many lines are read that are no comments.
_LEAST_LINES = 4
# The comma loses ties: it is the one that also turns up inside numbers and names.
_DELIMITERS = "\t;|,"
#: R's write.table sets off its quoted names by spaces.
_SPACED_NAMES = re.compile(r'"[^"\n]*"( "[^"\n]*")+\n')


class Sample(NamedTuple):
    delimiter: str
    records: list[Record]
    set_aside: list[Record]  # Rules, footers and later comments, which would pass for rows of another width.
    padded: bool
    starts_quoted: bool
    comments: int = 0  # Above the first record.

    @property
    def width(self) -> int:
        """The usual number of fields."""
        return mode(len(r.fields) for r in self.records if len(r.fields) > 1) if _agreement(self.records) else 1


def sample_of(text: TextIO, delimiter: str | None) -> Sample:
    start, is_whole = _start_of(text)
    line = 1
    if declared := re.match(r'"?sep=([\t -!#-~])"?[,;\t ]*\n', start, re.IGNORECASE):
        start, line, delimiter = start[declared.end() :], 2, delimiter or declared[1]
    lines = start.split("\n")

    def without_first(count: int) -> Sample:
        sample = _split("\n".join(lines[count:]), delimiter, line + count, is_whole)
        return sample._replace(comments=sum(map(asides.starts_with_hash, lines[:count])))

    # If nothing is left without the lines that start with #, some of them are the table.
    for is_comment in (asides.starts_with_hash, asides.is_spaced_comment):
        above = list(takewhile(lambda each: is_comment(each) or not each.strip(), lines))  # noqa: B023
        if any(map(is_comment, above)) and (below := without_first(len(above))).records:
            comments = _count_comments(above, below)
            return below if comments == len(above) else without_first(comments)
    return without_first(0)


def _start_of(text: TextIO) -> tuple[str, bool]:
    """Whole lines, and whether they are all that there are."""
    start = text.read(_CHARACTERS) + text.readline(MAX_RECORD)
    pieces, size = [start], len(start)
    lacking = _LEAST_LINES - sum(not asides.is_spaced_comment(line) for line in start.split("\n")[:-1])
    while lacking > 0 and size < MAX_RECORD and (line := text.readline(MAX_RECORD)):
        pieces.append(line)
        size += len(line)
        if not asides.is_spaced_comment(line):
            lacking -= 1
    return "".join(pieces).replace(STRAY, ""), not text.read(1)


def _count_comments(above: list[str], below: Sample) -> int:
    """How many of the lines `above` a table are not part of it, though all are blank or start with #."""
    width, first = below.width, below.records[0].fields
    split = {k: fields_of(line, below.delimiter) for k, line in enumerate(above) if line.strip("# \t")}
    spanning = [k for k, fields in split.items() if len(fields) >= width and not any(fields[width:])]
    spanning = spanning or [k for k, fields in split.items() if len(fields) > 1 and all(map(_is_name, fields))]
    is_headed = _starts_with_names(below.records)
    for k in spanning:
        is_tight = not asides.is_spaced_comment(above[k])
        if is_tight and (not is_headed or (len(split[k]) == width > 1 and all(map(_is_name, split[k])))):
            return k
    if is_headed or not spanning:
        return len(above)
    # NumPy writes its header as a comment. Above words, it may as well be a sentence or a list of the names below.
    last = spanning[-1]
    is_sentence = width > 1 and above[last].count(", ") == width - 1
    if not any(map(NUMBER.fullmatch, first)) and (is_sentence or all(name in above[last] for name in first)):
        return len(above)
    return last if len(split[last]) >= width else len(above)


def _is_name(field: str) -> bool:
    return not NUMBER.fullmatch(field) and ":" not in field and "=" not in field and len(field.split()) <= 3


def _starts_with_names(records: list[Record]) -> bool:
    """Whether the first record has no number, and a word above one."""
    first = records[0].fields
    pairs = (pair for record in records[1:4] for pair in zip(first, record.fields, strict=False))
    return not any(map(NUMBER.fullmatch, first)) and any(is_word(a) and NUMBER.fullmatch(b) for a, b in pairs)


def _split(text: str, given: str | None, line: int, is_whole: bool) -> Sample:
    text = text.removesuffix("\n") + "\n"
    sample = _split_best(text, given, line)
    closed = _without_open_quotes(text, sample, is_whole)
    return sample if closed is None else _split_best(closed, given, line)


def _split_best(text: str, delimiter: str | None, line: int) -> Sample:
    if not delimiter and _SPACED_NAMES.match(text):
        delimiter = " "
    parses = {candidate: _first_records(text, candidate, line) for candidate in delimiter or _DELIMITERS}
    # max keeps the first of equals. A file that nothing splits is a single column of a comma file.
    best = max(parses, key=lambda candidate: _agreement(parses[candidate][0]))
    delimiter = delimiter or (best if _agreement(parses[best][0]) else ",")
    padded = delimiter != "," and text.partition("\n")[0].endswith((",,", delimiter + ","))
    records, set_aside = _first_records(without_comma_padding(text), delimiter, line) if padded else parses[delimiter]
    return Sample(delimiter, records, set_aside, padded, text.startswith('"'))


def _without_open_quotes(text: str, sample: Sample, is_whole: bool) -> str | None:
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
        is_comment = records and asides.is_spaced_comment(written) and len(record.fields) != len(records[-1].fields)
        if is_comment or asides.is_rule(written, delimiter) or asides.is_footer(written, delimiter):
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
