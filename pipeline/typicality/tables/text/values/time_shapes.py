"""Where the year, the hour and the rest stand in each spelling of a time.

The shape of a value is its text with every digit made 0: `00/00/0000 0:00 AM`. A column has few shapes, however
many values it has, so each shape is worked out here once, and `fields` then picks the digits from all rows together.
"""

import re
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

FIELDS = ("year", "month", "day", "hour", "minute", "second", "fraction", "zone_hour", "zone_minute")
FRACTION_DIGITS = 6
LONGEST = 96

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # It starts both juin and juillet.
} | {"mrz": 3}

#: Hours east of Greenwich. CST, IST and BST are each used in several places, and get their commonest meaning.
_ZONES_AT = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "EDT AST",
    -3.5: "NST",
    -3: "ADT BRT ART",
    -2.5: "NDT",
    0: "Z UT UTC GMT WET",
    1: "CET MEZ BST WEST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT",
    5: "PKT",
    5.5: "IST",
    7: "ICT WIB",
    8: "HKT SGT AWST PHT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_ZONE_MINUTES = {name: int(60 * hours) for hours, names in _ZONES_AT.items() for name in names.split()}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? +)?"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>0000|00)"
_HALF = r" ?(?P<half>[ap])\.? ?m\b\.?"
_SECONDS = r"(?P<second>00)(?:[.,:](?P<fraction>0+))?"
_CLOCK = rf"(?P<hour>00?)(?:[:.](?P<minute>00)(?:[:.]{_SECONDS})?|(?= ?[ap]\.? ?m))(?:{_HALF})?"
_OFFSET = r"(?:utc|gmt)?(?P<sign>[-+−])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
_REGION = r"[a-z]+(?:/[a-z_-]+){1,2}"
# A name that follows an offset only repeats it.
_ZONE = rf"(?: ?{_OFFSET}(?: ?(?:[a-z]{{3,5}}|\([a-z ]+\)|\[[\w/-]+\]))?| ?\[?(?P<zone>[a-z]{{1,5}}|{_REGION})\]?)?"
_THEN_CLOCK = rf"(?:(?:[T:_-]|,? +(?:at |- )?){_CLOCK}{_ZONE})?"


class Form(IntEnum):
    NONE = 0
    DATE = 1  # The spelling shows which number is the day.
    OPEN = 2  # As 01/02/2024. The first number is filed as the day, and the second as the month.
    CLOCK = 3  # A time of day alone.


_PATTERNS = (
    (Form.DATE, rf"(?P<year>0000)(?P<mark>[-/.])(?P<month>00?)(?P=mark)(?P<day>00?){_THEN_CLOCK}"),
    (Form.OPEN, rf"(?P<day>00?)(?P<mark>[-/])(?P<month>00?)(?P=mark){_YEAR}{_THEN_CLOCK}"),
    # With a short year the numbers must be padded, or 1.2.10, a version, would be a date.
    (Form.OPEN, rf"(?=00\.00|.*\.\ ?0000)(?P<day>00?)(?P<mark>\.) ?(?P<month>00?)\. ?{_YEAR}{_THEN_CLOCK}"),
    (Form.DATE, rf"{_DAY}(?:[-/]|\.? (?:of |de )?|\.)?{_NAME}(?:[-/]|,? (?:de )?)?{_YEAR}{_THEN_CLOCK}"),
    (Form.DATE, rf"{_NAME}[-/ ] ?{_DAY}(?:[-/]|, ?| ){_YEAR}{_THEN_CLOCK}"),
    (Form.DATE, rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}{_THEN_CLOCK}"),
    (Form.DATE, rf"{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)"),
    (Form.DATE, rf"(?P<year>0000)年(?P<month>00?)月(?P<day>00?)日{_THEN_CLOCK}"),
    (
        Form.DATE,
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)[T _-](?P<hour>00):?(?P<minute>00)(?::?{_SECONDS})?{_ZONE}",
    ),
    (Form.DATE, rf"{_NAME}[- ](?P<year>0000)"),
    (Form.CLOCK, rf"(?=00?:|.*m\.?$|00?\.00\.00){_CLOCK}{_ZONE}"),
)


class TimeShape(NamedTuple):
    form: Form = Form.NONE
    starts: tuple[int, ...] = (0,) * len(FIELDS)  # In bytes, for each of FIELDS.
    widths: tuple[int, ...] = (0,) * len(FIELDS)  # 0 for a field that is not written.
    month: int = 0  # If it is written as a name.
    half: int = -1  # 0 for AM and 12 for PM.
    dotted: bool = False
    zoned: bool = False
    sign: int = 1  # Of a written offset.
    minutes_east: int = 0  # Of an abbreviation such as EST.
    region: str = ""  # An IANA id, whose offset depends on the date.


@lru_cache(maxsize=4096)
def describe(shape: str) -> TimeShape:
    """What a value of this shape holds. Its form is NONE if it is no time."""
    text = re.sub(r"\s", " ", shape)
    for form, pattern in _PATTERNS:
        match = re.fullmatch(rf" *\[?{_WEEKDAY}{pattern}\]? *", text, re.IGNORECASE)
        if match and (found := _shape_of(form, match, shape)):
            return found
    return TimeShape()


def _shape_of(form: Form, match: re.Match[str], shape: str) -> TimeShape | None:
    parts = {group: text for group, text in match.groupdict().items() if text}
    month, zone = _MONTHS.get(parts.get("name", "").lower(), 0), parts.get("zone", "")
    region = "" if zone.upper() in _ZONE_MINUTES else zone
    if ("name" in parts and not month) or (region and not _is_region(region)):
        return None
    return TimeShape(
        form,
        starts=tuple(len(shape[: match.start(field)].encode()) if field in parts else 0 for field in FIELDS),
        widths=tuple(min(len(parts.get(field, "")), FRACTION_DIGITS) for field in FIELDS),
        month=month,
        half={"a": 0, "p": 12}.get(parts.get("half", "").lower(), -1),
        dotted=parts.get("mark") == ".",
        zoned=bool(zone) or "sign" in parts,
        sign=1 if parts.get("sign", "+") == "+" else -1,
        minutes_east=_ZONE_MINUTES.get(zone.upper(), 0),
        region=region,
    )


def _is_region(name: str) -> bool:
    try:
        pc.assume_timezone(pa.array([0], pa.timestamp("s")), name)
    except pa.ArrowInvalid:
        return False
    return "/" in name
