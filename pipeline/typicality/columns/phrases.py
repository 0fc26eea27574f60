"""A column's values as a person reads them in a sentence, and as a program parses them."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from typicality.columns.feature import Feature
from typicality.columns.profile import ColumnProfile

_SPANS = ((31_556_952, "y"), (86_400, "d"), (3600, "h"), (60, "min"), (1, "s"))
_QUOTED_CHARACTERS = 60
#: Smaller numbers get no comma, as four digits may be a year.
_LONG = 10_000


@dataclass(frozen=True)
class Phrasing:
    """Writes the values of one column that is not text."""

    feature: Feature
    profile: ColumnProfile

    def parsable(self, value: float, width: float = 0.0) -> str:
        """An estimate that lies in a range of some width. A time is in ISO 8601, and a duration in seconds."""
        return self._parsable(value, self.profile.decimals, width)

    def spoken(self, value: float, width: float = 0.0) -> str:
        """The same estimate in a sentence."""
        return self._spoken(value, self.profile.decimals, width)

    def seen(self, value: float) -> str:
        """A value of the table: to seven digits, or more if the column is written to more or varies in later ones."""
        usual, decimals = self.profile.usual, self.profile.decimals
        width = min(
            abs(value) / 1e4 if abs(value) < 1e15 else 0.0,
            math.inf if decimals is None else 2 * 10.0 ** (2 - decimals),
            (usual and usual.high - usual.low) or math.inf,
        )
        return self._spoken(value, None, width)

    def exact(self, value: float) -> str:
        """A value that a reader may search for, such as a code."""
        text = self._parsable(value, None, 0.0)
        if self.feature.kind != "number" or float(text) == value:
            return text
        with np.errstate(over="ignore"):
            single = np.float32(value)
        return str(single) if float(single) == value and not value.is_integer() else repr(value).removesuffix(".0")

    def between(self, low: float, high: float) -> str:
        """An estimated range, as "3 to 5", or as one value if its ends read alike."""
        return " to ".join(dict.fromkeys(self.spoken(end, high - low) for end in (low, high)))

    def _parsable(self, value: float, decimals: int | None, width: float) -> str:
        if self.feature.is_time:
            return _moment(value, self.feature)
        if self.feature.kind == "boolean":
            return "true" if value > 0.5 else "false"
        return plain_number(value, decimals, width)

    def _spoken(self, value: float, decimals: int | None, width: float) -> str:
        notation = self.feature.notation
        if self.feature.kind == "duration":
            return _two_fields(value) if notation and notation.two_fields else span(value)
        text = self._parsable(value, decimals, width)
        if self.feature.kind != "number" or self.profile.role != "quantity":
            return text
        usual = self.profile.usual
        if abs(value) >= _LONG or (usual and max(-usual.low, usual.high) >= _LONG):
            text = _with_commas(text)
        return text


def plain_number(value: float, decimals: int | None, width: float = 0.0) -> str:
    """Rounded to `decimals`, or to a thousandth of the width of the range that it lies in if that is coarser."""
    if not math.isfinite(value):
        return str(value)
    if 0 < width < math.inf:
        useful = max(2 - math.floor(math.log10(width)), 0)
        decimals = useful if decimals is None else min(decimals, useful)
    if decimals is None and 1e7 <= abs(value) < 1e15:
        decimals = 0
    rounded = float(f"{value:.7g}") if decimals is None else round(value, decimals)
    return str(int(rounded)) if rounded.is_integer() and abs(rounded) < 1e15 else repr(rounded)


def _with_commas(number: str) -> str:
    whole, point, fraction = number.partition(".")
    if "e" in number or not whole.removeprefix("-").isdigit() or len(whole) <= 3:
        return number
    return f"{int(whole):,}{point}{fraction}"


def span(seconds: float) -> str:
    """A length of time in its two largest units."""
    if not 10 <= abs(seconds) < 1e15:
        return f"{seconds + 0.0:.3g} s"  # Adding zero takes the sign from -0.
    rest = round(abs(seconds))
    largest = next(k for k, (size, _) in enumerate(_SPANS) if rest >= size)
    parts = []
    for size, unit in _SPANS[largest : largest + 2]:
        count, rest = divmod(rest, size)
        if count:
            parts.append(f"{count:,} {unit}")
    return ("-" if seconds < 0 else "") + " ".join(parts)


def _two_fields(value: float) -> str:
    if not math.isfinite(value):
        return str(value)
    first, second = divmod(round(abs(value)), 60)
    return f"{'-' if value < 0 else ''}{first}:{second:02}"


def _moment(seconds: float, feature: Feature) -> str:
    try:
        moment = datetime(1970, 1, 1) + timedelta(seconds=round(seconds))
    except (OverflowError, ValueError):
        return f"{seconds:.6g}"
    if feature.zoned:
        return moment.isoformat(" ") + "+00:00"
    if feature.kind == "clock":
        return moment.time().isoformat()
    return moment.date().isoformat() if feature.kind == "date" else moment.isoformat(" ")


def quoted(text: str) -> str:
    return f'"{text}"' if len(text) <= _QUOTED_CHARACTERS else f'"{text[: _QUOTED_CHARACTERS - 1]}…"'


def joined(words: list[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)
