"""Match the lines that need no closer look, which nearly all are, many times faster than splitting them would."""

import re

from typicality.tables.text.decoding import STRAY
from typicality.tables.text.delimited.dialect import Dialect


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
    mark, profile = re.escape(dialect.delimiter), dialect.profile
    anything = rf'[^"{mark}{_barred(dialect)}]*+'
    number = r"(?:-?\d++(?:\.\d++)?+)?+" if dialect.delimiter in ",;|\t" else ""
    word = rf"(?![-+−.,\d\s]){anything}|"
    fields = [
        number if at in profile.numeric else f"(?:{word})" if at in profile.wordy else anything
        for at in range(dialect.required - 1)
    ]
    first = mark.join(fields[: dialect.shortest])
    others = "".join(rf"(?:{mark}{field}|(?=\n))" for field in fields[dialect.shortest :])
    return re.compile(rf"{_not_aside(dialect)}(?=[^\s{mark}]){first}{others}\n")


def _not_aside(dialect: Dialect) -> str:
    """What a line must not start with, if it is surely no comment, rule or repeated header."""
    starts = [r"\n", r"[ |]*+[-=+:](?![\d.])", r" *+#++\s" if dialect.profile.has_hashes else r" *+#"]
    if dialect.rule:
        starts.append(rf'[ "|]*+{re.escape(next(filter(None, dialect.written_names)))}')
    return f"(?!{'|'.join(starts)})"


def _barred(dialect: Dialect) -> str:
    return r"\n" + STRAY if dialect.has_stray_bytes else r"\n"


def _spaces(dialect: Dialect) -> str:
    return "" if dialect.delimiter == " " else " *+"
