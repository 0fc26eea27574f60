"""Match the lines that need no closer look, which nearly all are, many times faster than splitting them would."""

import re

from typicality.tables.text.decoding import STRAY
from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines.usual_cells import is_word


def plain_rows(dialect: Dialect) -> re.Pattern[str]:
    """A run of rows that each have the usual number of fields on one line."""
    mark, barred = re.escape(dialect.delimiter), _barred(dialect)
    field = rf'(?:"[^"{barred}]*+")*+[^"{mark}{barred}]*+'
    count, spare = len(dialect.names), dialect.width - len(dialect.names)
    row = rf"{field}(?:{mark}{field}){{{count - 1}}}(?:{mark}{_spaces(dialect)}){{{spare}}}\n"
    return re.compile(rf"(?:{_not_aside(dialect)}{row})++")


def short_row(dialect: Dialect) -> re.Pattern[str]:
    """A row without quotes whose last fields are left off, and whose cells plainly suit their columns."""
    assert dialect.shortest is not None
    mark, usual = re.escape(dialect.delimiter), dialect.usual
    anything = rf'[^"{mark}{_barred(dialect)}]*+'
    number = r"(?:-?\d++(?:\.\d++)?+)?+" if dialect.delimiter in ",;|\t" else ""
    word = rf"(?![-+−.,\d\s]){anything}|"
    fields = [
        number if at in usual.numeric else f"(?:{word})" if at in usual.wordy else anything
        for at in range(dialect.required - 1)
    ]
    first = mark.join(fields[: dialect.shortest])
    others = "".join(rf"(?:{mark}{field}|(?=\n))" for field in fields[dialect.shortest :])
    return re.compile(rf"{_not_aside(dialect)}(?=[^\s{mark}]){first}{others}\n")


def repeated_header(dialect: Dialect) -> str | None:
    """How the header starts, from its first name to its second. None if a row could well say the same."""
    names = list(filter(None, dialect.written_names))
    if not any(map(is_word, names)) or (len(names) == 1 and not dialect.usual.numeric):
        return None
    written = (re.escape(name).replace('"', r'[\\"]+') for name in names[:2])
    return f"{_between_names(dialect)}+".join(written)


def _between_names(dialect: Dialect) -> str:
    """Files that were joined leave their byte-order marks at the starts of their headers."""
    return f'[\ufeff "\t{re.escape(dialect.delimiter)}]'


def _not_aside(dialect: Dialect) -> str:
    """What a line must not start with, if it is surely no comment, rule or repeated header."""
    starts = [r"\n", r"[ |]*+[-=+:](?![\d.])", r" *+#++\s" if dialect.usual.has_hashes else r" *+#"]
    if header := repeated_header(dialect):
        starts.append(f"{_between_names(dialect)}*+{header}")
    return f"(?!{'|'.join(starts)})"


def _barred(dialect: Dialect) -> str:
    """The characters that no field of such a line has."""
    return r"\n" + ("" if dialect.pads_with_zeros else r"\x00") + (STRAY if dialect.has_stray_bytes else "")


def _spaces(dialect: Dialect) -> str:
    return "" if dialect.delimiter == " " else " *+"
