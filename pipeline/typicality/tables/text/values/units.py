"""Numbers that are written with a unit or a currency, such as "12.5 kg" and "NGN 1,200"."""

import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

_SPACE = "[ \u00a0\u2009\u202f]?"
_NUMBER = "[-+−]?[.,]?\\d(?:[\\d.,'’ \u00a0\u2009\u202f]*\\d)?"
#: Such as kg, °C, m2, km/h, mg/dL, sq ft and fl. oz.
_AFTER = r"[\pL°℃℉\"'′″][\pL°²³/·. ]{0,14}[23]?"
_BEFORE = r"\pL{1,3}[.$]?"
_CELL = f"^(?P<sign>[-−]?)(?P<before>{_BEFORE})?{_SPACE}(?P<number>{_NUMBER}){_SPACE}(?P<after>{_AFTER})?$"
#: What stands before a number is mostly the start of a code, as in "INV 1200", unless it is a currency.
_CURRENCY = re.compile(
    "AED|AFN|ARS|AUD|AZN|BDT|BGN|BHD|BOB|BRL|BTC|BWP|BYN|CAD|CHF|CLP|CNY|COP|CRC|CZK|DKK|DOP|DZD|EGP|ETB|EUR|GBP|GEL|GHS|"
    "GTQ|HKD|HRK|HUF|IDR|ILS|INR|IQD|IRR|ISK|JMD|JOD|JPY|KES|KRW|KWD|KZT|LBP|LKR|MAD|MMK|MUR|MXN|MYR|NGN|NOK|NPR|NZD|OMR|"
    "PEN|PHP|PKR|PLN|QAR|RMB|RON|RSD|RUB|RWF|SAR|SEK|SGD|THB|TND|TRY|TWD|TZS|UAH|UGX|USD|UYU|UZS|VND|XAF|XOF|ZAR|ZMW|"
    r"(Rs|Rp|RM|Fr|kr|Kr|Kč|zł|Ft|KSh|Ksh|Tk|Dh|lei)\.?|\w+\$"
)
#: These follow the hour of a time, or the number of a place in a race.
_NO_UNITS = {"am", "pm", "a.m", "p.m", "th", "st", "nd", "rd"}
#: 12A is more often a seat or a room than a current.
_SEAT = r"^\d+[A-F]$"
#: This share of a column has its unit, and no more than the second has another one.
_MOST, _SLIPS = 0.9, 0.01


def unit_of(cells: pa.StringArray, *, is_quantity: bool) -> str | None:
    """The one unit that nearly all the cells have. `is_quantity` says that the user knows them to be amounts."""
    parts = pc.extract_regex(cells, _CELL).drop_null()
    if len(parts) < _MOST * len(cells) or not len(parts):
        return None
    spellings = Counter(zip(parts.field("before").to_pylist(), parts.field("after").to_pylist(), strict=True))
    (before, after), _ = spellings.most_common(1)[0]
    unit = (before or after).strip()
    if not unit or (before and after) or unit.lower().rstrip(".") in _NO_UNITS:
        return None
    if not is_quantity and pc.match_substring_regex(cells, _SEAT).true_count >= _MOST * len(cells):
        return None
    with_any = sum(count for spelling, count in spellings.items() if any(spelling))
    with_this = sum(count for spelling, count in spellings.items() if _key("".join(spelling)) == _key(unit))
    if with_this < _MOST * len(cells) or with_any - with_this > max(_SLIPS * len(cells), 1):
        return None
    has_cents = pc.match_substring_regex(parts.field("number"), r"[.,]\d\d$").true_count >= _MOST * len(parts)
    is_money = bool(_CURRENCY.fullmatch(unit)) or (has_cents and len(unit) == 3)
    return unit if after or is_money or is_quantity else None


def without_unit(cells: pa.StringArray, unit: str) -> pa.StringArray:
    """The number in each cell that has this unit or none, still as text. Null for any other cell."""
    parts = pc.extract_regex(cells, _CELL)
    sign, before, number, after = parts.flatten()
    written = pc.binary_join_element_wise(before, after, "").dictionary_encode()
    fitting = pa.array([_key(each) in ("", _key(unit)) for each in written.dictionary.to_pylist()], pa.bool_())
    numbers = pc.binary_join_element_wise(sign, number, "")
    return pc.if_else(fitting.take(written.indices), numbers, pa.scalar(None, pa.string()))


def _key(unit: str) -> str:
    """ "Day", "days" and "days." are one unit. "m" and "M" are not, nor are "m" and "ms"."""
    unit = unit.strip(" .")
    if len(unit) < 2:
        return unit
    return unit.casefold().removesuffix("s") if len(unit) > 2 else unit.casefold()
