"""Numbers and values as a problem's sentence has them."""

import json
import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from typicality.batches.outline import ColumnOutline


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def rough(value: float) -> str:
    return number(float(f"{value:.2g}"))


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 0 < share < 0.01 else f"{share:.0%}"


def shown(value: object) -> str:
    return number(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def span(values: Sequence[float], form: Callable[[float], str] = number) -> str:
    """Such as "0 to 1%"."""
    low, high = form(min(values)), form(max(values))
    return low if low == high else f"{low.removesuffix('%')} to {high}"


def rows_of(count: int, column: ColumnOutline, rows: int) -> str:
    """A count is exact only if the sample is the whole batch."""
    if column.rows == rows:
        return f"{count:,} of {rows:,} rows"
    return f"about {percent(count / column.rows)} of {rows:,} rows"


def moment(seconds: float) -> str:
    try:
        return (datetime(1970, 1, 1) + timedelta(seconds=seconds)).isoformat(" ", "minutes").removesuffix(" 00:00")
    except OverflowError:
        return f"{seconds:.3g} seconds from 1970"


def duration(days: float) -> str:
    amount, unit = next(((n, u) for n, u in ((days, "day"), (24 * days, "hour")) if n >= 0.95), (1440 * days, "minute"))
    return f"{amount:,.0f} {unit}{'' if round(amount) == 1 else 's'}"


def factor(ratio: float) -> str:
    """Such as "about 100 times" or "about 1/60 of". Near a power of ten, that is the likely cause."""
    times = max(ratio, 1 / ratio)
    power = 10.0 ** round(min(math.log10(times), 300))
    times = power if power > 1 and 0.75 < times / power < 1.33 else times
    return f"about {rough(times)} times" if ratio > 1 else f"about 1/{rough(times)} of"
