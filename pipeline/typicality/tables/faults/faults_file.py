"""The table of faults, as Parquet or as a CSV file that a spreadsheet opens and saves without changing it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator

import pyarrow as pa

from typicality.tables.parquet.writing import write_tables
from typicality.tables.storage.place import Place

SCHEMA = pa.schema(
    [
        ("source_shard", pa.string()),
        ("source_row", pa.int64()),
        *((name, pa.string()) for name in ("column", "value", "expected", "kind", "note")),
        ("confidence", pa.float64()),
    ]
)
CSV_HEADER = (",".join(SCHEMA.names) + "\r\n").encode()
#: A spreadsheet saves such a number as it found it, and rounds a longer one. One with a point is not safe: where the
#: decimal mark is a comma, 1.234 is taken for 1234, and 10.2 for a day in February.
_PLAIN_NUMBER = re.compile(r"(?=.{1,11}$)(0|-?[1-9][0-9]*)")
#: A spreadsheet knows these words in its own language. They are here in those of western Europe.
_MONTH = (
    "(jan|ene|gen|f[eé][bv]|m[aä]r|mrt|a[bpv]r|ma[giy]|mei|ju[iln]|giu|lug|aug|ago|août|se[pt]|o[cktu]t|d[eéi][cz])"
    "[a-zéûç]*"
)
_TRUTH = "true|false|wahr|falsch|vrai|faux|verdadero|verdadeiro|vero|falso|waar|onwaar"
#: What it would take for a formula, a number, a date, a time, a truth value or an error. An apostrophe keeps it text.
_CONVERTED = re.compile(
    rf"(?is)\s*[-=+@'#].*|[\t\r\n].*|\s*({_TRUTH})?\s*|(?=.*\d)([-+\d\s.,:/%$€£¥()et]|[ap]m?|{_MONTH})+"
)


def guarded(text: str) -> str:
    return f"'{text}" if _CONVERTED.fullmatch(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def unguarded(text: str) -> str | None:
    """An apostrophe that guards nothing is the text's own, as in a file that pandas wrote."""
    if text.startswith("'") and _CONVERTED.fullmatch(text[1:]):
        return text[1:]
    return text or None


def write_part(part: Place, tables: Iterator[pa.Table], *, as_csv: bool) -> None:
    """A part of a CSV file has no header."""
    with part.writing(durable=False) as scratch:
        if not as_csv:
            write_tables(scratch, SCHEMA, tables, [], int96=False)
            return
        with open(scratch, "wb") as file:
            for batch in (batch for table in tables for batch in table.to_batches(2**14)):
                file.write(csv_lines(zip(*map(_cells, batch.columns), strict=True)))


def csv_lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def _cells(column: pa.Array) -> list[object]:
    values = column.to_pylist()
    if column.type != pa.string():
        return values
    safe = {text: text if text is None else guarded(text) for text in set(values)}
    return [safe[text] for text in values]
