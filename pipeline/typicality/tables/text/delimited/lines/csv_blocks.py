"""Cut the text below the header into runs of whole records.

Arrow's streaming reader would read the file from its own threads, and let an unclosed quote swallow rows.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TextIO

from typicality.errors import DamageError
from typicality.progress import checkpoint
from typicality.tables.text.decoding import MAX_RECORD, read_block
from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines.grammar import end_of_records, grammar_of, without_quote_padding
from typicality.tables.text.delimited.repairs import double_escaped_quotes, is_tidy, without_comma_padding


class Span(NamedTuple):
    """All that is needed to make one block again, without reading those before it."""

    start: int  # In bytes.
    end: int  # Beyond the block's own lines if the next ones were looked at too, and left for the next block.
    line: int
    is_last: bool


class CsvBlock(NamedTuple):
    line: int  # The number of its first line.
    lines: int
    text: str  # As standard CSV.
    written: str  # The same lines as the file has them.
    has_open_quote: bool
    span: Span | None = None


def read_blocks(
    text: TextIO, name: str, dialect: Dialect, size: int, locate: Callable[[int, int], tuple[int, int]] | None = None
) -> Iterator[CsvBlock]:
    """`locate` gives the bytes from the start of one line to that of another. With it, each block has its span."""
    for _ in range(dialect.header_end):
        text.readline()
    line, pending, is_last = dialect.header_end + 1, "", False
    while not is_last:
        checkpoint()
        # Reading at least as much again keeps the time linear in the length of a value that spans many blocks.
        start, rest = read_block(text, max(size, len(pending))), text.readline(MAX_RECORD)
        if len(rest) == MAX_RECORD:
            raise DamageError(f"{name} has a line of over {MAX_RECORD:,} characters. Convert it to Parquet.")
        written, is_last = pending + start + rest, not rest.endswith("\n")
        if not written:
            return
        block, pending = whole_records(written, line, dialect, is_last)
        if block.text and locate:
            end_line = line + block.lines + pending.count("\n")
            block = block._replace(span=Span(*locate(line, end_line), line, is_last))
        if block.text:
            yield block
        line += block.lines


def whole_records(written: str, line: int, dialect: Dialect, is_last: bool) -> tuple[CsvBlock, str]:
    """A block, and the lines that must wait for more text because they end inside quotes."""
    delimiter, written = dialect.delimiter, written if written.endswith("\n") else written + "\n"
    text = without_comma_padding(written) if dialect.padded else written
    if '"' not in text or is_tidy(text, delimiter):
        return CsvBlock(line, text.count("\n"), text, written, False), ""
    text, rest = double_escaped_quotes(text, delimiter) or (text, "")
    if is_last or len(rest) >= MAX_RECORD:
        text, rest = text + rest, ""
    text = without_quote_padding(text, delimiter)
    end, has_open_quote = end_of_records(text, delimiter), False
    while end < len(text):
        if not is_last and len(text) - end < MAX_RECORD and grammar_of(delimiter).still_open.match(text, end):
            break
        end, has_open_quote = end_of_records(text, delimiter, text.index("\n", end) + 1), True
    waiting = text.count("\n", end) + rest.count("\n")
    cut = len(written)
    for _ in range(waiting):
        cut = written.rfind("\n", 0, cut - 1) + 1
    return CsvBlock(line, text.count("\n", 0, end), text[:end], written[:cut], has_open_quote), written[cut:]
