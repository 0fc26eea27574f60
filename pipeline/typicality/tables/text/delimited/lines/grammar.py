"""Split text into records and fields in Python. Slower than Arrow, but rows may differ in length."""

import csv
import io
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from typicality.tables.text.decoding import MAX_RECORD

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class Record(NamedTuple):
    line: int
    last_line: int
    fields: list[str]

    @property
    def extent(self) -> int:
        return extent_of(self.fields)


def extent_of(fields: list[str]) -> int:
    """The number of fields up to the last one that holds something."""
    return next((n for n in range(len(fields), 0, -1) if fields[n - 1]), 0)


def split_records(text: str, delimiter: str, line: int) -> Iterator[Record]:
    """Parse `text`, which starts on `line`."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_RECORD))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ")
    done = 0
    for fields in reader:
        if fields:
            yield Record(line + done, line + reader.line_num - 1, [field.strip() for field in fields])
        done = reader.line_num


def fields_of(record: str, delimiter: str) -> list[str]:
    if '"' not in record:
        return [field.strip() for field in record.removesuffix("\n").split(delimiter)]
    return next(split_records(record, delimiter, 1)).fields


class Grammar(NamedTuple):
    """Patterns for text whose every line ends in a line feed."""

    record: re.Pattern[str]
    records: re.Pattern[str]  # As many whole ones as there are in a row.
    still_open: re.Pattern[str]  # A record that ends inside a quoted value, which more text might close.
    padded_quote: re.Pattern[str]  # A quoted value with the spaces before it.


@cache
def grammar_of(delimiter: str) -> Grammar:
    ends = re.escape(delimiter) + r"\n"
    inside = r'(?>[^"]*+(?:""[^"]*+)*+)'
    inside_line = r'(?>[^"\n]*+(?:""[^"\n]*+)*+)'
    # A quote opens a value only at the start of a field. One that spans lines must close at the end of it.
    value = rf'"{inside_line}"|"{inside}"(?= *[{ends}])'
    body = rf'(?>[^"\n]++|(?<=[^{ends}])"|{value})*+'
    return Grammar(
        record=re.compile(rf"{body}\n"),
        records=re.compile(rf"(?:{body}\n)*+"),
        still_open=re.compile(rf'{body}"{inside}\Z'),
        padded_quote=re.compile(rf'(?<![^{ends}]) *+("{inside}"?)'),
    )


def without_quote_padding(text: str, delimiter: str) -> str:
    """Arrow takes a quote that follows a space for part of the value."""
    if delimiter == " " or not re.search(rf' "(?![{re.escape(delimiter)}\n])', text):
        return text
    return grammar_of(delimiter).padded_quote.sub(r"\1", text)


def end_of_records(text: str, delimiter: str, start: int = 0) -> int:
    """Where the whole records from `start` on end. Any text after that begins with a line whose quote is open."""
    whole = grammar_of(delimiter).records.match(text, start)
    assert whole is not None
    return whole.end()
