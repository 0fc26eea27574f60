"""Recognise a last row that is the sum of the others."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from typicality.tables.text.values.inference import ColumnType
from typicality.tables.text.values.spellings import convert, parse_numbers

#: So many rows at the end of a file show whether it is worth reading again to add up its columns.
TAIL_ROWS = 32
_LABEL = re.compile(
    r"\W*((grand |overall )?(total(s|e|es)?|sum)|totaal|summe|summa|somme|gesamt\w*|all|overall|合計|合计|итого)\b",
    re.IGNORECASE,
)
_AMOUNT = re.compile(r"[^\w.,]*([0-9.,][0-9.,\s'’]*(?:[eE][-+]?[0-9]+)?)\W*")
#: Without a label, 1, 2, 3, 6 may be chance. So many rows must then add up in several columns, or in the only one.
_LEAST_ROWS, _LEAST_ROWS_ALONE = 4, 10
_MOST_ROUNDING = 1e-3


@dataclass
class _Sum:
    total: float = 0
    terms: int = 0  # That are not zero.


def may_end_in_total(tail: Sequence[list[str]]) -> bool:
    """Whether the last row has a label, or most of its numbers outweigh those above. `tail` is by column."""
    if len(tail[0]) < 3:
        return False
    if _is_labelled(tail):
        return True
    for decimal in ".,":
        filled = [(size, cells) for cells in tail if (size := _size(cells[-1], decimal))]
        large = sum(_outweighs(size, cells[:-1], decimal) for size, cells in filled)
        if large and 2 * large >= len(filled):
            return True
    return False


def ends_in_total(
    tail: Sequence[list[str]],
    blocks_above: Iterable[list[pa.StringArray]],
    verdicts: Sequence[ColumnType],
    missing: tuple[str, ...],
) -> bool:
    """Whether the last row of `tail` is the sum of all the rows above it, whose columns have the `verdicts`."""
    numeric = {at: verdict for at, verdict in enumerate(verdicts) if _is_numeric(verdict)}
    last = {at: parse_numbers(pa.array(tail[at][-1:]), numeric[at].decimal, missing)[0].as_py() for at in numeric}
    sums = _add_up(blocks_above, {at: numeric[at] for at in numeric if last[at]}, missing)
    matched = [each.terms for at, each in sums.items() if _agrees(last[at], tail[at][-1], each, numeric[at])]
    if _is_labelled(tail):  # Its other cells may be averages.
        return max(matched, default=0) >= 2
    if len(matched) == 1:
        return len(sums) == 1 and matched[0] >= _LEAST_ROWS_ALONE
    return 2 * len(matched) >= len(sums) and max(matched, default=0) >= _LEAST_ROWS


def _outweighs(size: float, above: list[str], decimal: str) -> bool:
    total = 0.0
    for cell in above:
        total += _size(cell, decimal)
        if size < 0.99 * total:
            return False
    return total > 0


def _is_labelled(tail: Sequence[list[str]]) -> bool:
    return any(_LABEL.match(cells[-1]) and cells[-1] not in cells[:-1] for cells in tail)


def _size(cell: str, decimal: str) -> float:
    """Roughly the magnitude of a cell, or 0 if it is no number."""
    if not (amount := _AMOUNT.fullmatch(cell)):
        return 0
    try:
        return float(re.sub(rf"[^-+0-9eE{decimal}]", "", amount[1]).replace(",", "."))
    except ValueError:
        return 0


def _is_numeric(verdict: ColumnType) -> bool:
    return (verdict.meaning.dtype if verdict.meaning else verdict.dtype) in (pa.int64(), pa.float64())


def _add_up(
    blocks: Iterable[list[pa.StringArray]], columns: Mapping[int, ColumnType], missing: tuple[str, ...]
) -> dict[int, _Sum]:
    sums = {at: _Sum() for at in columns}
    for cells in blocks if columns else ():
        for at, verdict in columns.items():
            if verdict.meaning:
                numbers = parse_numbers(cells[at], verdict.decimal, missing)
            else:
                numbers = convert(cells[at], pa.float64(), verdict.decimal, missing)
            sums[at].total += pc.sum(numbers, min_count=0).as_py()
            sums[at].terms += pc.not_equal(numbers, 0).true_count
    return sums


def _agrees(value: float, written: str, above: _Sum, verdict: ColumnType) -> bool:
    """A spreadsheet adds the exact numbers and then rounds each, so the errors grow as the root of their count."""
    decimals = re.search(rf"\{verdict.decimal}([0-9]*)", written)
    step = 10.0 ** -len(decimals[1]) if decimals else 1.0
    rounding = 0 if verdict.dtype == pa.int64() else step * (0.5 + math.sqrt(above.terms))
    return math.isclose(value, above.total, abs_tol=min(rounding, _MOST_ROUNDING * abs(value)))
