"""From the text of a fault to a value of its column's type, and that value into the column."""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, localcontext

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.christoffel.arrays import Ints
from typicality.tables.shards import is_text, plain_type
from typicality.tables.text.values.time_columns import parse_text_times, text_meaning

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
#: With three digits after it, a comma may set off thousands.
_DECIMAL_COMMA = re.compile(r"(?![-+]?[1-9][0-9]{0,2},[0-9]{3}$)[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]{1,3})?")
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


class UnreadableError(ValueError):
    """Some text is no value of a type. The message says what would be."""


class UnfitError(ValueError):
    """A number is too large or too fine for a type."""


def number_in(text: str) -> Decimal | None:
    """A plain number, with a point or with a comma that can only be a decimal mark."""
    text = text.strip().replace("−", "-")
    text = text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def value_of(text: str, dtype: pa.DataType, *, may_round: bool = False) -> pa.Scalar:
    dtype = plain_type(dtype)
    if is_text(dtype):
        return pa.scalar(text, dtype)
    if pa.types.is_boolean(dtype):
        if (truth := _TRUTHS.get(text.strip().lower())) is None:
            raise UnreadableError("true or false")
        return pa.scalar(truth)
    if pa.types.is_timestamp(dtype) or pa.types.is_date(dtype) or pa.types.is_time(dtype):
        return _time_of(text.strip(), dtype)
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration
    if not any(test(dtype) for test in tests):
        raise UnreadableError(f"blank, as repair cannot write a value of type {dtype}")
    if (number := number_in(text)) is None:
        raise UnreadableError("a number such as 1234.5")
    try:
        return _number_of(number, dtype, may_round)
    except (ArithmeticError, pa.ArrowException):
        raise UnfitError from None


def _number_of(number: Decimal, dtype: pa.DataType, may_round: bool) -> pa.Scalar:
    """A duration is in seconds."""
    if pa.types.is_floating(dtype):
        if not np.isfinite((value := pa.scalar(float(number)).cast(dtype)).as_py()):
            raise UnfitError
        return value
    with localcontext(prec=100):
        number *= _PER_SECOND[dtype.unit] if pa.types.is_duration(dtype) else 1
        rounded = round(number, dtype.scale if pa.types.is_decimal(dtype) else 0)
    if rounded != number and not may_round:
        raise UnfitError
    return pa.scalar(rounded if pa.types.is_decimal(dtype) else int(rounded), dtype)


def _time_of(text: str, dtype: pa.DataType) -> pa.Scalar:
    """In ISO 8601, or as a spreadsheet has rewritten it if that reads one way. It is in its column's zone."""
    cell, zone = pa.array([text]), getattr(dtype, "tz", None)
    with suppress(pa.ArrowException):
        return cell.cast(dtype)[0]
    meaning = text_meaning(cell)
    if meaning and meaning.dtype and not meaning.doubt and pa.types.is_time(meaning.dtype) == pa.types.is_time(dtype):
        with suppress(pa.ArrowException):
            time = parse_text_times(cell, meaning.dtype, meaning.order)
            if zone and not getattr(meaning.dtype, "tz", None):
                time = pc.assume_timezone(time.cast(pa.timestamp("us")), zone)
            return time.cast(dtype)[0]
    raise UnreadableError("a time such as 14:30:00" if pa.types.is_time(dtype) else "a date such as 2026-03-25")


def is_same_cell(value: str | None, cell: str | None, dtype: pa.DataType) -> bool:
    """Whether a fault's `value` is a cell, but for what a spreadsheet does to line ends, numbers and dates."""
    if not value or not cell:
        return not value and not cell
    if is_text(dtype):
        return value.replace("\r\n", "\n").replace("\r", "\n") == cell.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return value == cell or value_of(value, dtype).equals(value_of(cell, dtype))
    except (UnreadableError, UnfitError):
        return False


def with_values(cells: pa.Array, members: Sequence[str], rows: Ints, values: pa.Array, which: Ints) -> pa.Array:
    """`cells` with `values[which]` in some rows. `members` leads down to the member of a struct that gets them."""
    if members:
        k = cells.type.get_field_index(members[0])
        children = [cells.field(j) for j in range(cells.type.num_fields)]
        children[k] = with_values(children[k], members[1:], rows, values, which)
        return pa.StructArray.from_arrays(children, fields=list(cells.type), mask=cells.is_null())
    if cells.type == pa.string_view():  # Arrow cannot yet take from view types.
        plain = pa.large_string()
        return with_values(cells.cast(plain), (), rows, values.cast(plain), which).cast(cells.type)
    if pa.types.is_dictionary(cells.type):
        values = _in_dictionary(values, cells)
        cells = pa.DictionaryArray.from_arrays(cells.indices, values.dictionary, ordered=cells.type.ordered)
    sources = np.arange(len(cells))
    sources[rows] = len(cells) + which
    return pa.concat_arrays([cells, values]).take(sources)


def _in_dictionary(values: pa.Array, cells: pa.DictionaryArray) -> pa.DictionaryArray:
    """New labels go after the old ones, whose order may mean something."""
    distinct = values.unique().drop_null()
    labels = pa.concat_arrays([cells.dictionary, distinct.filter(pc.invert(pc.is_in(distinct, cells.dictionary)))])
    indices = pc.index_in(values, labels).cast(cells.type.index_type)
    return pa.DictionaryArray.from_arrays(indices, labels, ordered=cells.type.ordered)
