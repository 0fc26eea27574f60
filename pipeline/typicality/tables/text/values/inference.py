"""Settle the type of each column from every value in it."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.tables.text.values.letters import are_plain_integers, bytes_of, shapes_of
from typicality.tables.text.values.spellings import MISSING, SPELLINGS, convert, is_among, quoted, symbols_of, unadorned
from typicality.tables.text.values.time_columns import Meaning, TimeCounts, shared_order, trimmed

_TIME_TYPES = (pa.date32(), *(pa.timestamp(unit, zone) for zone in (None, "UTC") for unit in ("us", "ns")))
_KINDS, _ABSENT = list(SPELLINGS), -1
_KNOWN = "|".join(spelling.pattern for kind, spelling in SPELLINGS.items() if kind != "word")
_CODE = re.compile(r"(?=.*[0-9])(?=.*[A-Za-z])[\w./-]+")
_CODE_PROBES = 32
#: Words that are made of digits and the letters which look like them are slips, in up to this share of a column.
_MISTYPED, _MOST_MISTYPED = re.compile(r"[0-9Ool.]+|[0-9]+[ISB][0-9]+"), 0.03
#: Up to this share of a column may be in another notation, as slips, before the column has no one reading.
_SLIPS = 0.01
_FEWEST_AMOUNTS = 20
_DOUBLE_DIGITS = 16
#: Where these are the money, a comma sets off thousands.
_POINT_CURRENCIES = {"$", "£", "¥", "₹", "USD", "GBP", "JPY"}


class NotationDoubt(str):
    """A doubt about how surely meant numbers are written, and not about whether they are codes."""


class ColumnType(NamedTuple):
    dtype: pa.DataType
    decimal: str = "."
    doubt: str | None = None
    meaning: Meaning | None = None  # Of a column that stays text.


class SpellingCounts:
    """How many values of one column have each spelling, and where each was first seen."""

    def __init__(
        self, file: str, column: str, missing: tuple[str, ...], cell_of: Callable[[int], str] | None = None
    ) -> None:
        """`cell_of` names the cell of a row, counted from 0, if the file has a name for it."""
        self._cell_of = cell_of
        self.file, self.column, self.missing = file, column, MISSING + missing
        self._wordy_nulls = tuple(word for word in self.missing if not re.search("[0-9]", word))
        self._has_coded_nulls = self._wordy_nulls != self.missing
        self.rows = 0
        self.start = 0  # The rows of the earlier files of an archive.
        self.counts: Counter[str] = Counter()
        self.first: dict[str, tuple[int, str, str]] = {}  # The row, its place in words, and the value.
        self.time_types = list(_TIME_TYPES)
        self._opening_time_types: list[pa.DataType] | None = None  # That the first block with times left.
        self.times = TimeCounts()
        self.codes: set[str] = set()  # Some of the words that mix letters and digits.
        self._code_steps: list[set[str]] = []  # Those of each block that brought a new one.
        self.symbols: Counter[str] = Counter()
        self.amounts: SpellingCounts | None = None  # Of the adorned values, without their signs.

    def begin(self, file: str) -> None:
        self.file, self.start = file, self.rows

    def add(self, cells: pa.StringArray) -> None:
        if self._has_coded_nulls and (absent := is_among(cells, self.missing)).true_count:
            self._count_all(cells.filter(pc.invert(absent)), cells)
        else:
            self._count_all(cells, cells)
        self.rows += len(cells)

    def can_follow(self, time_types: Sequence[pa.DataType]) -> bool:
        """Whether these counts would be the same if earlier rows had left only those types of time possible."""
        return all(dtype in time_types for dtype in self._opening_time_types or ())

    def extend(self, later: "SpellingCounts") -> None:
        """Take in the next rows of the same text file, which were counted apart and `can_follow` these."""
        for kind, (row, _, value) in later.first.items():
            self.first.setdefault(kind, (self.rows + row, self._place(self.rows + row), value))
        self.rows += later.rows
        self.counts.update(later.counts)
        self.time_types = [dtype for dtype in self.time_types if dtype in later.time_types]
        self.times.extend(later.times)
        for codes in later._code_steps:
            self._add_codes(codes)
        self.symbols.update(later.symbols)
        if later.amounts:
            self.amounts = self.amounts or SpellingCounts(self.file, self.column, ())
            self.amounts.extend(later.amounts)

    def _count_all(self, values: pa.StringArray, cells: pa.StringArray) -> None:
        if not len(values):
            return
        if are_plain_integers(values):
            self._count("integer", values, cells)
            return
        shapes = shapes_of(values)
        kinds, codes = self._kinds_of(shapes.dictionary), shapes.indices.to_numpy()
        if _KINDS.index("address") in kinds:  # Only this spelling depends on which the digits are.
            kinds, codes = self._kinds_of(values), np.arange(len(values))
        found = np.unique(kinds).tolist()
        each = kinds.take(codes) if found[1:] else None
        for k in (k for k in found if k != _ABSENT):
            self._count(_KINDS[k], values if each is None else values.filter(each == k), cells)

    def _kinds_of(self, values: pa.StringArray) -> np.ndarray:
        """A word for "missing" that has no digit is its own shape."""
        kinds = _spellings_of(values, is_text="word" in self.counts)
        kinds[is_among(values, self._wordy_nulls).to_numpy(zero_copy_only=False)] = _ABSENT
        return kinds

    def _count(self, kind: str, values: pa.StringArray, cells: pa.StringArray) -> None:
        self.counts[kind] += len(values)
        self._remember(kind, values[0].as_py(), cells)
        if kind in ("integer", "long") and "wide" not in self.first and (wide := _first_beyond_doubles(values)):
            self._remember("wide", wide, cells)
        if kind == "time":
            self.time_types = [dtype for dtype in self.time_types if _converts(values, dtype)]
            if self._opening_time_types is None:
                self._opening_time_types = self.time_types
            if self.time_types:
                self.times.add_iso(values, self.time_types[0])
            else:
                self.times.add(values)
        elif kind == "word":
            self.times.add(values)
            if len(self.codes) < _CODE_PROBES:
                probes = pc.utf8_slice_codeunits(values[:_CODE_PROBES], 0, 40).tolist()
                self._add_codes(set(filter(_CODE.fullmatch, probes)))
        elif kind == "adorned":
            self.symbols.update(symbols_of(values))
            self.amounts = self.amounts or SpellingCounts(self.file, self.column, ())
            self.amounts.add(unadorned(values))
        elif kind == "long" and "huge" not in self.first and not _converts(values, pa.int64()):
            huge = next(value for value in values.to_pylist() if not _converts(pa.array([value]), pa.int64()))
            self._remember("huge", huge, cells)

    def _add_codes(self, codes: set[str]) -> None:
        if len(self.codes) < _CODE_PROBES and not codes <= self.codes:
            self.codes |= codes
            self._code_steps.append(codes)

    def _remember(self, kind: str, value: str, cells: pa.StringArray) -> None:
        if kind not in self.first:
            row = self.rows + pc.index(cells, value).as_py() + 1
            self.first[kind] = (row, self._place(row), value)

    def _place(self, row: int) -> str:
        place = self._cell_of(row - 1) if self._cell_of else f"data row {row - self.start}"
        return f"{self.file}, {place}"

    def rounding(self) -> str | None:
        """A warning, for a column that is read as doubles."""
        if "wide" not in self.first:
            return None
        _, place, value = self.first["wide"]
        return (
            f"{place}: column {quoted(self.column)} holds {quoted(value)} beside numbers that are not whole, so it is "
            "float64, which may change the last digits of so long a number."
        )

    def decimals(self) -> set[str]:
        """The decimal marks that this column proves, if it holds numbers only."""
        if self._addresses() or not all(SPELLINGS[kind].number for kind in self.counts):
            return set()
        return {mark for kind in self.counts if (mark := SPELLINGS[kind].decimal)}

    def verdict(self, decimal: str | None, fallback: str | None) -> ColumnType:
        """The column's type. Its decimal mark is `decimal`, or else its own, or else `fallback`."""
        verdict = self._type_verdict(decimal, fallback)
        if verdict.dtype != pa.string():
            return verdict
        if verdict.doubt and (mark := self._only_reading(decimal, fallback)):
            return verdict._replace(decimal=mark, meaning=Meaning(pa.float64()))
        if 2 * self.counts["boolean"] >= self.counts.total():
            return verdict._replace(meaning=Meaning(pa.bool_()))
        where = f"{self.file}: column {quoted(self.column)}"
        return verdict._replace(meaning=self.times.meaning(self.counts.total(), where))

    def _only_reading(self, decimal: str | None, fallback: str | None) -> str | None:
        """The decimal mark of doubtful numbers, if dropping their signs and the stray words leaves no doubt."""
        bare = SpellingCounts(self.file, self.column, ())
        for census in filter(None, (self, self.amounts)):
            bare.counts.update({k: n for k, n in census.counts.items() if SPELLINGS[k].number and k != "adorned"})
            bare.first |= census.first
        slips = _SLIPS * bare.counts.total()
        if 2 * bare.counts.total() < self.counts.total() or sum(sorted(self.symbols.values())[:-1]) > slips:
            return None
        marks = {mark: [kind for kind in bare.counts if SPELLINGS[kind].decimal == mark] for mark in ".,"}
        rarer = min(marks.values(), key=lambda kinds: sum(bare.counts[kind] for kind in kinds))
        for kinds in (rarer, ["zero-padded"]):
            if sum(bare.counts[kind] for kind in kinds) <= slips:
                bare.counts = Counter({kind: count for kind, count in bare.counts.items() if kind not in kinds})
        if "%" in self.symbols and 0.1 < self.counts["adorned"] / bare.counts.total() < 0.9:
            return None  # Beside 5%, a bare 0.05 may be the same share or a hundredth of it.
        verdict = bare._number_verdict(decimal, "." if self.symbols.keys() & _POINT_CURRENCIES else fallback)
        return None if verdict.doubt or (verdict.dtype == pa.int64() and self._has_codes()) else verdict.decimal

    def _has_codes(self) -> bool:
        """Whether the words among whole numbers, such as C700009, show that those are codes. 1O is only a slip."""
        slips = sum(bool(_MISTYPED.fullmatch(code)) for code in self.codes)
        if 2 * slips >= len(self.codes) and self.counts["word"] <= max(_MOST_MISTYPED * self.counts.total(), 1):
            return False
        return len(self.codes) > 2 or any(re.search("[0-9]{4}", code) for code in self.codes)

    def _type_verdict(self, decimal: str | None, fallback: str | None) -> ColumnType:
        kinds = set(self.counts)
        if not kinds:
            return ColumnType(pa.null())
        if kinds == {"boolean"}:
            return ColumnType(pa.bool_())
        if kinds == {"time"} and self.time_types:
            return ColumnType(self.time_types[0])
        if self._addresses():
            return ColumnType(pa.string())
        numbers = {kind for kind in kinds if SPELLINGS[kind].number}
        if kinds == numbers:
            return self._number_verdict(decimal, fallback)
        for what, usual in (("numbers", numbers), ("true or false", {"boolean"})):
            if 2 * sum(self.counts[kind] for kind in usual) >= self.counts.total():
                remedy = "Correct it, give it to --csv-missing if it means missing"
                return self._doubt(kinds - usual, f"among values that are mostly {what}", remedy)
        return ColumnType(pa.string())

    def _number_verdict(self, decimal: str | None, fallback: str | None) -> ColumnType:
        kinds = set(self.counts)
        if "adorned" in kinds:
            return self._doubt(
                {"adorned"}, "which has a currency, percent or accounting sign", "Remove the signs", NotationDoubt
            )
        if "zero-padded" in kinds:
            return self._doubt({"zero-padded"}, "whose leading zero suggests an identifier", "Remove the zeros")
        proofs = sorted((kind for kind in kinds if SPELLINGS[kind].decimal), key=self.first.__getitem__)
        decimal = decimal or (SPELLINGS[proofs[0]].decimal if proofs else fallback)
        if clashes := {kind for kind in proofs if SPELLINGS[kind].decimal != decimal}:
            remedy = "Write all numbers one way, name their mark with --csv-decimal"
            return self._doubt(clashes, f"but the decimal mark is {decimal!r}", remedy, NotationDoubt)
        if decimal is None and (either := kinds & {"either .", "either ,"}):
            remedy = "Give --csv-decimal '.' or --csv-decimal ','"
            return self._doubt(either, "whose mark may set off decimals or thousands", remedy, NotationDoubt)
        if f"either {decimal}" in kinds or any(SPELLINGS[kind].fraction for kind in kinds):
            return ColumnType(pa.float64(), decimal or ".")
        if "huge" in self.first:
            return self._doubt({"huge"}, "which is too large for a 64-bit integer", "Write it with an exponent")
        return ColumnType(pa.int64(), decimal or ".")

    def _addresses(self) -> bool:
        """192.168.100.200 is a number with thousands marks only in the company of other numbers."""
        return "address" in self.counts and set(self.counts) <= {"address", "word"}

    def _doubt(self, kinds: set[str], cause: str, remedy: str, sort: type[str] = str) -> ColumnType:
        _, place, value = min(self.first[kind] for kind in kinds)
        found = f"{place}: column {quoted(self.column)} holds {quoted(value)}, {cause}."
        return ColumnType(pa.string(), doubt=sort(f"{found} {remedy}, or leave the column out with --exclude."))


def _first_beyond_doubles(whole: pa.StringArray) -> str | None:
    """Doubles hold every whole number up to 2**53, which is just over 9e15."""
    if np.diff(bytes_of(whole)[1]).max() < _DOUBLE_DIGITS:
        return None
    found = whole.filter(pc.match_substring_regex(whole, r"9\d{15}|\d{17}"))
    return found[0].as_py() if len(found) else None


def _spellings_of(values: pa.StringArray, *, is_text: bool) -> np.ndarray:
    """For each value, the index in `_KINDS` of the first spelling that matches it."""
    kinds, rest = np.full(len(values), _KINDS.index("word"), np.int8), np.arange(len(values))
    if is_text:  # It is spared a pass for each spelling of a number.
        rest = rest[pc.match_substring_regex(values, f"^({_KNOWN})$").to_numpy(zero_copy_only=False)]
        values = values.take(rest)
    for k, spelling in enumerate(SPELLINGS.values()):
        if not len(rest):
            break
        matches = pc.match_substring_regex(values, f"^({spelling.pattern})$").to_numpy(zero_copy_only=False)
        kinds[rest[matches]] = k
        rest, values = rest[~matches], values.filter(~matches)
    return kinds


def amounts_meaning(values: pa.ChunkedArray) -> Meaning | None:
    """How to read text that is stored as such, if it holds amounts. Plain whole numbers were made text on purpose."""
    census, text = SpellingCounts("", "", ()), trimmed(values).drop_null()
    census.add(text)
    verdict = census.verdict(".", None)
    is_amount = verdict.dtype == pa.float64() or (verdict.meaning and verdict.meaning.dtype == pa.float64())
    return Meaning(pa.float64()) if is_amount and len(text.unique()) >= _FEWEST_AMOUNTS else None


def decimal_mark_of(numbers: pa.StringArray, given: str | None, fallback: str | None) -> str | None:
    """The mark with which some cells can be read as numbers, if there is just one."""
    census = SpellingCounts("", "", ())
    census.add(numbers)
    verdict = census.verdict(given, fallback)
    dtype = verdict.meaning.dtype if verdict.meaning else verdict.dtype
    return verdict.decimal if dtype in (pa.int64(), pa.float64()) else None


def settle(censuses: Sequence[SpellingCounts], delimiter: str, decimal: str | None) -> list[ColumnType]:
    """Type the columns of one file. One that leaves its decimal mark or its order of dates open follows the others."""
    verdicts = _settle_marks(censuses, delimiter, decimal)
    order = shared_order([verdict.meaning for verdict in verdicts if verdict.meaning])
    return [
        verdict._replace(meaning=Meaning(verdict.meaning.dtype, order))
        if order and verdict.meaning and verdict.meaning.is_open
        else verdict
        for verdict in verdicts
    ]


def _settle_marks(censuses: Sequence[SpellingCounts], delimiter: str, decimal: str | None) -> list[ColumnType]:
    proved = set().union(*(census.decimals() for census in censuses))
    shared = min(proved) if len(proved) == 1 else None
    if delimiter != "," or len(censuses) == 1:
        return [census.verdict(decimal, shared) for census in censuses]
    # Between commas the mark is a point unless shown otherwise, and a quoted "1,2" may well be a list.
    if "." in proved:
        return [census.verdict(decimal or ".", None) for census in censuses]
    if proved:
        return [census.verdict(decimal, None if "either ." in census.counts else ",") for census in censuses]
    return [census.verdict(decimal, None if "either ," in census.counts else ".") for census in censuses]


def _converts(values: pa.StringArray, dtype: pa.DataType) -> bool:
    try:
        convert(values, dtype, ".", ())
    except pa.ArrowInvalid:
        return False
    return True
