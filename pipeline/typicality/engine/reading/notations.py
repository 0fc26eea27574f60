"""Text that stands for something else: see that from a column's first rows, and then read all of its rows so."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.columns import hints
from typicality.columns.feature import Notation
from typicality.tables.convert import to_arrow
from typicality.tables.text.values.durations import TWO_FIELDS, parse_durations
from typicality.tables.text.values.inference import amounts_meaning, decimal_mark_of
from typicality.tables.text.values.spellings import MISSING, is_among, parse_booleans, parse_numbers
from typicality.tables.text.values.time_columns import looks_like_time, parse_times, text_meaning, trimmed
from typicality.tables.text.values.time_fields import Order
from typicality.tables.text.values.units import unit_of, without_unit

#: What text is parsed as, for a feature of each kind of time.
PARSED_AS = {"timestamp": pa.timestamp("us"), "date": pa.timestamp("us"), "clock": pa.time64("us")}
#: With fewer distinct values, as "36 months" and "60 months" are, a column is better taken for a category.
_FEWEST_VALUES = 20
#: A word in this share of a column, such as "not yet" among dates, is set aside before the rest is judged.
_DOMINANT = 0.2
_MOSTLY = 0.97
_HOUR = 3600


class Reading(NamedTuple):
    """What a column of text stands for."""

    dtype: pa.DataType
    order: Order | None = None
    notation: Notation | None = None


class Clues(NamedTuple):
    """What is known of a column besides its text."""

    name: str
    role: str | None = None  # that the user gave
    missing: tuple[str, ...] = ()  # the values of --missing
    given_decimal: str | None = None  # by --csv-decimal
    usual_decimal: str | None = "."  # of the table's other numbers


def plain_reading(text: pa.ChunkedArray) -> Reading | None:
    """Times or amounts, in text whose reader has not looked for them itself."""
    meaning = text_meaning(text) or amounts_meaning(text)
    return Reading(meaning.dtype, meaning.order) if meaning and not meaning.doubt else None


def boolean_reading(text: pa.ChunkedArray) -> Reading | None:
    """True or false, with a few words among them that have made the column text."""
    cells = trimmed(text).drop_null()
    words = parse_booleans(cells).null_count
    return Reading(pa.bool_()) if 0 < words <= (1 - _MOSTLY) * len(cells) else None


def special_reading(text: pa.ChunkedArray, clues: Clues) -> Reading | None:
    """Numbers with a unit, durations, and times or numbers that are outnumbered by a word for "missing"."""
    present = trimmed(text).drop_null()
    present = present.filter(pc.invert(is_among(present, MISSING)))
    cells = _without_codes(present, clues.missing)
    if not len(cells):
        return None
    is_quantity = clues.role == "quantity"
    is_varied = is_quantity or len(cells.unique()) >= min(_FEWEST_VALUES, max(len(cells) // 2, 5))
    if is_varied and (unit := unit_of(cells, is_quantity=is_quantity)):
        return _as_numbers(without_unit(cells, unit).drop_null(), unit, clues)
    if is_varied and _are_durations(cells, clues):
        two_fields = pc.match_substring_regex(cells, f"^{TWO_FIELDS}$").true_count == _count_durations(cells)
        return Reading(pa.duration("us"), notation=Notation(two_fields=two_fields))
    if len(cells) == len(present):
        return None
    if (meaning := text_meaning(cells)) and not meaning.doubt:
        return Reading(meaning.dtype, meaning.order)
    return _as_numbers(cells, "", clues) if is_varied else None


def _without_codes(cells: pa.StringArray, declared: tuple[str, ...]) -> pa.StringArray:
    if declared:
        cells = cells.filter(pc.invert(is_among(cells, tuple(map(str.lower, declared)))))
    if not len(cells):
        return cells
    words, counts = cells.value_counts().flatten()
    commonest = words[int(np.argmax(counts.to_numpy()))].as_py()
    is_word = not looks_like_time(commonest) and not commonest.lstrip("-+")[:1].isdigit()
    others = cells.filter(pc.not_equal(cells, commonest))
    return others if is_word and len(others) <= (1 - _DOMINANT) * len(cells) else cells


def _as_numbers(numbers: pa.StringArray, unit: str, clues: Clues) -> Reading | None:
    mark = decimal_mark_of(numbers, clues.given_decimal, clues.usual_decimal or _mark_beside_thousands(numbers))
    return Reading(pa.float64(), notation=Notation(unit, mark)) if mark else None


def _mark_beside_thousands(numbers: pa.StringArray) -> str | None:
    """Beside 850 and 975, the comma of 2,475 sets off thousands, and so the decimal mark is a point."""
    if pc.match_substring_regex(numbers, r"^\d{3}$").true_count < 0.1 * len(numbers):
        return None
    return "," if pc.match_substring(numbers, ".").true_count else "."


def _count_durations(cells: pa.StringArray) -> int:
    return int(np.count_nonzero(~np.isnan(parse_durations(cells))))


def _are_durations(cells: pa.StringArray, clues: Clues) -> bool:
    """00:21:40 may be a time of day. It is a length of time if some pass 24 hours, or nearly all are in the night."""
    if clues.role == "time" or _count_durations(cells[:100]) < 0.5 * len(cells[:100]):
        return False
    if _count_durations(cells) < _MOSTLY * len(cells):
        return False
    if pc.match_substring_regex(cells, r"^([01]?\d|2[0-3])h\d\d$").true_count >= _MOSTLY * len(cells):
        return clues.role == "quantity" or hints.names_a_duration(clues.name)  # 14h30 is also a French time of day.
    clock = parse_times(cells, PARSED_AS["clock"], "hms").drop_null().cast(pa.int64()).to_numpy() / 1e6
    if _count_durations(cells) - len(clock) >= max(3, 0.01 * len(cells)):
        return True
    if clues.role == "quantity" or hints.names_a_duration(clues.name):
        return True
    return not hints.names_an_instant(clues.name) and bool(np.mean(clock < 3 * _HOUR) > 0.95 and np.ptp(clock) > 0)


def parse_column(text: pa.ChunkedArray, kind: str, notation: Notation | None, order: Order | None) -> pa.ChunkedArray:
    """The numbers or times of a feature of some kind, with null wherever its text is not one."""
    cells = trimmed(text)
    if kind in PARSED_AS:
        parsed = parse_times(cells, PARSED_AS[kind], order)
    elif kind == "boolean":
        parsed = pc.coalesce(parse_booleans(cells).cast(pa.float64()), parse_numbers(cells, ".", ()))
    elif notation is None:
        parsed = parse_numbers(cells, ".", ())
    elif kind == "duration":
        seconds = parse_durations(cells)
        parsed = to_arrow(seconds, ~np.isnan(seconds))
    else:
        parsed = parse_numbers(without_unit(cells, notation.unit) if notation.unit else cells, notation.decimal, ())
    return pa.chunked_array([parsed])
