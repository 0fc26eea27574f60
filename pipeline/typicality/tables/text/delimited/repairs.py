"""Rewrite the habits of some writers as standard CSV, before the text is split."""

import re

import pyarrow as pa
import pyarrow.compute as pc

_DOUBLED = r'(?:[^"]|"")*'
_ESCAPED = r'(?:[^"\\]|\\(?s:.))*'


def is_tidy(text: str, delimiter: str) -> bool:
    """Whether every quote opens a value, closes one or is doubled inside one. Arrow sees that faster than Python."""
    ends = re.escape(delimiter) + r"\n"
    return _matches(text, rf'(?:(?:"{_DOUBLED}"|[^"{ends}]*)[{ends}])*')


def double_escaped_quotes(text: str, delimiter: str) -> tuple[str, str] | None:
    r"""Rewrite `\"` as `""`. Returns the whole records and the untouched rest, or None if that is not the habit.

    `"C:\temp\"` is standard CSV, so a backslash is an escape only where the text makes more sense that way.
    """
    if '\\"' not in text or is_tidy(text, delimiter):
        return None
    ends, pad = re.escape(delimiter) + r"\n", "" if delimiter == " " else " *"

    def field(inside: str) -> str:
        return rf'{pad}(?:"{inside}"{pad}|[^ "{ends}][^{ends}]*)?'

    def fits(inside: str, *, may_end_open: bool) -> bool:
        open_end = rf'(?:{pad}"{inside})?' if may_end_open else ""
        return _matches(text, rf"(?:{field(inside)}[{ends}])*{open_end}")

    end = len(text)
    if not fits(_ESCAPED, may_end_open=False):
        if fits(_DOUBLED, may_end_open=True) or not fits(_ESCAPED, may_end_open=True):
            return None
        value = field(_ESCAPED + "+")
        end = whole.end() if (whole := re.match(rf"(?:{value}(?:{re.escape(delimiter)}{value})*+\n)*+", text)) else 0
    return re.sub(rf'(?<![^{ends}]){pad}"{_ESCAPED}+"', _with_doubled_quotes, text[:end]), text[end:]


def _with_doubled_quotes(value: re.Match[str]) -> str:
    return "\\\\".join(run.replace('\\"', '""') for run in value[0].split("\\\\"))


def without_comma_padding(text: str) -> str:
    """A spreadsheet that opens `a;b` as a comma file saves every line with enough commas to match the longest."""
    return re.sub(r"(?<!,),++$", "", text, flags=re.MULTILINE)


def _matches(text: str, pattern: str) -> bool:
    return pc.match_substring_regex(pa.scalar(text), f"^{pattern}$").as_py()
