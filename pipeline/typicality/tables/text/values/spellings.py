"""How values are spelled, and how each spelling becomes a typed value."""

import re
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from typicality.tables.text.values.letters import has_only_digits_and_points, may_end_in_word

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none", "nil"),
    *("missing", "\\n", "?", ".", "-", "--", "–", "—"),
)

_SPACERS = " \u00a0\u2009\u202f'’"
_SIGN = "[-+−]?"
_LEAD = _SIGN + r"[1-9]\d{0,2}"
_EXPONENT = rf"[eE]{_SIGN}\d+"
_SPACED = rf"{_LEAD}([{_SPACERS}]\d{{3}}){{1,5}}"
_AMOUNT = rf"{_SIGN}[.,]?\d[\d.,{_SPACERS}]*"
_SYMBOL = r"R?\p{Sc}|%|‰|USD|EUR|GBP|CHF|JPY"
_UNIT = rf"[{_SPACERS}]?({_SYMBOL})[{_SPACERS}]?"
_OCTET = r"(1\d\d|2[0-4]\d|25[0-5])"


class Spelling(NamedTuple):
    pattern: str
    number: bool = True
    decimal: str | None = None  # The decimal mark that this spelling proves.
    fraction: bool = False


# A value has the first spelling that matches it, so the common ones come early.
SPELLINGS = {
    "integer": Spelling(rf"{_SIGN}(0|[1-9]\d{{0,17}})"),
    "either .": Spelling(rf"{_LEAD}\.\d{{3}}"),
    "decimal .": Spelling(rf"{_SIGN}(\d+\.\d*|\.\d+)({_EXPONENT})?", decimal=".", fraction=True),
    "either ,": Spelling(rf"{_LEAD},\d{{3}}"),
    "decimal ,": Spelling(rf"{_SIGN}\d*,\d+({_EXPONENT})?", decimal=",", fraction=True),
    "time": Spelling(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[-+:.\dZ]*)?", number=False),
    "boolean": Spelling("(?i:true|false)", number=False),
    "float": Spelling(rf"{_SIGN}(\d+{_EXPONENT}|(?i:inf|infinity))", fraction=True),
    "zero-padded": Spelling(rf"{_SIGN}0\d+"),
    "long": Spelling(rf"{_SIGN}\d+"),
    "spaced": Spelling(_SPACED),
    "address": Spelling(rf"[1-9]\d{{0,2}}(\.{_OCTET}){{3}}", decimal=","),
    "grouped ,": Spelling(rf"{_LEAD}(,\d{{2,3}}){{1,4}},\d{{3}}", decimal="."),
    "grouped .": Spelling(rf"{_LEAD}(\.\d{{3}}){{2,5}}", decimal=","),
    "grouped decimal .": Spelling(rf"({_LEAD}(,\d{{2,3}})*,\d{{3}}|{_SPACED})\.\d+", decimal=".", fraction=True),
    "grouped decimal ,": Spelling(rf"({_LEAD}(\.\d{{3}})+|{_SPACED}),\d+", decimal=",", fraction=True),
    "adorned": Spelling(rf"\(?({_SIGN}{_UNIT}{_AMOUNT}|{_AMOUNT}{_UNIT})\)?|\({_AMOUNT}\)|{_AMOUNT}-"),
    "word": Spelling("", number=False),  # Whatever is left.
}


def quoted(value: str) -> str:
    """`value` as a message shows it: short, and on one line."""
    return '"' + " ".join(value[:60].splitlines()) + ('..."' if len(value) > 60 else '"')


def is_among(cells: pa.StringArray, words: tuple[str, ...]) -> pa.BooleanArray:
    """Which cells are one of the lower-case `words`, in any letter case."""
    lower = pc.ascii_lower if all(word.isascii() or word in MISSING for word in words) else pc.utf8_lower
    known = pa.array(words, pa.string())
    if cells.type != pa.string() or cells.null_count or not len(cells) or any(word[-1:].isdigit() for word in words):
        return pc.is_in(lower(cells), known)
    if (found := may_end_in_word(cells)).all():
        return pc.is_in(lower(cells), known)
    if found.any():
        found[found] = pc.is_in(lower(cells.filter(found)), known).to_numpy(zero_copy_only=False)
    return pa.array(found)


def convert(cells: pa.StringArray, dtype: pa.DataType, decimal: str, missing: tuple[str, ...]) -> pa.Array:
    """Type `cells`. The usual words for missing are values in a text column; the user's `missing` are not."""
    if pa.types.is_null(dtype):
        return pa.nulls(len(cells))
    absent = is_among(cells, ("", *missing) if pa.types.is_string(dtype) else MISSING + missing)
    if absent.true_count:
        cells = pc.if_else(absent, pa.scalar(None, pa.string()), cells)
    if dtype in (pa.int64(), pa.float64()):
        grouping = "," if decimal == "." else "."
        # Searching the bytes is far cheaper than a replacement that finds nothing.
        data = b"" if decimal == "." and has_only_digits_and_points(cells) else bytes(cells.buffers()[2] or b"")
        for old, new in (dict.fromkeys(_SPACERS + grouping + "+", "") | {"−": "-", decimal: "."}).items():
            if old != new and old.encode() in data:
                cells = pc.replace_substring(cells, old, new)
        return without_codes(cells.cast(dtype), missing)
    return cells.cast(dtype)


def without_codes(numbers: pa.Array, missing: tuple[str, ...]) -> pa.Array:
    """Null for each number that equals one of the `missing` words, however either is spelled."""
    plain = (word.replace("−", "-").replace(",", ".") for word in missing)
    codes = [Decimal(word) for word in plain if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", word)]
    if pa.types.is_integer(numbers.type):
        values: list[float] = [int(code) for code in codes if abs(code) < 2**63 and code == int(code)]
    else:
        values = [float(code) for code in codes]
    for value in values:
        numbers = pc.if_else(pc.equal(numbers, value), pa.scalar(None, numbers.type), numbers)
    return numbers


def symbols_of(adorned: pa.StringArray) -> dict[str, int]:
    """How often each currency or percent sign occurs among some values."""
    counts = pc.extract_regex(adorned, f"(?P<symbol>{_SYMBOL})").drop_null().field(0).value_counts()
    return dict(zip(counts.field(0).to_pylist(), counts.field(1).to_pylist(), strict=True))


def unadorned(adorned: pa.StringArray) -> pa.StringArray:
    """`$5` and `5%` as `5`, and the accountant's `(5)` and `5-` as `-5`."""
    bare = pc.replace_substring_regex(adorned, _UNIT, "")
    return pc.replace_substring_regex(bare, r"^\((.*)\)$|^(.*)-$", r"-\1\2")


def parse_booleans(cells: pa.StringArray) -> pa.BooleanArray:
    """Null for a cell that is neither true nor false, in any letter case."""
    return pc.equal(pc.index_in(pc.ascii_lower(cells), pa.array(["false", "true"])), 1)


def parse_numbers(cells: pa.StringArray, decimal: str, missing: tuple[str, ...]) -> pa.DoubleArray:
    """The number in each cell, without its signs, and null where there is none with that decimal mark."""
    adorned = pc.fill_null(pc.match_substring_regex(cells, f"^({SPELLINGS['adorned'].pattern})$"), False)
    if adorned.true_count:
        cells = pc.replace_with_mask(cells, adorned, unadorned(cells.filter(adorned)))
    usable = (s for kind, s in SPELLINGS.items() if s.number and kind != "adorned" and s.decimal in (None, decimal))
    numbers = pc.match_substring_regex(cells, f"^({'|'.join(spelling.pattern for spelling in usable)})$")
    return convert(pc.if_else(numbers, cells, pa.scalar(None, pa.string())), pa.float64(), decimal, missing)
