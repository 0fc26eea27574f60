"""Which columns were text only because of their faults, and what they are without them."""

from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa

from typicality.engine.repair.mending import MendedBlock, rows_of
from typicality.tables.text.values.inference import SpellingCounts
from typicality.tables.text.values.spellings import convert
from typicality.tables.text.values.time_columns import trimmed

_PROBED_ROWS = 100
#: Each holds the values of those before it.
_WIDENINGS = ([pa.int64(), pa.float64()], [pa.date32(), pa.timestamp("us"), pa.timestamp("ns")],
              [pa.timestamp("us", "UTC"), pa.timestamp("ns", "UTC")])  # fmt: skip


class Typing(NamedTuple):
    """What some rows show of a column of text."""

    dtype: pa.DataType = pa.null()  # that holds every cell that stays
    was_spoilt: bool = False  # whether a cell that is gone was not of any type
    has_long_numbers: bool = False  # which a double would change

    def joined(self, other: "Typing") -> "Typing":
        kinds = {self.dtype, other.dtype} - {pa.null()} or {pa.null()}
        ladder = next((each for each in _WIDENINGS if kinds <= set(each)), None)
        dtype = max(kinds, key=ladder.index) if ladder else kinds.pop() if len(kinds) == 1 else pa.string()
        return Typing(dtype, self.was_spoilt or other.was_spoilt, self.has_long_numbers or other.has_long_numbers)

    def verdict(self) -> pa.DataType | None:
        loses_digits = self.has_long_numbers and self.dtype == pa.float64()
        return (
            self.dtype if self.was_spoilt and self.dtype not in (pa.null(), pa.string()) and not loses_digits else None
        )


def typing_of(block: MendedBlock, name: str) -> Typing:
    cells = trimmed(block.table[name]).filter(block.stays).drop_null()
    if _census(block, name, cells[:_PROBED_ROWS])[1] == pa.string():
        return Typing(pa.string())
    census, dtype = _census(block, name, cells)
    is_gone = ~block.stays
    is_gone[rows_of([change for change in block.changes if change.column == name])[0]] = True
    gone = trimmed(block.original[name]).filter(is_gone)
    old, old_type = _census(block, name, gone.drop_null())
    was_spoilt = old_type == pa.string() or old.counts.total() < old.rows
    was_spoilt |= Typing(dtype).joined(Typing(old_type)).dtype == pa.string()
    return Typing(dtype, was_spoilt, census.rounding() is not None)


def _census(block: MendedBlock, name: str, cells: pa.StringArray) -> tuple[SpellingCounts, pa.DataType]:
    """As the reader of a text file would type the cells."""
    census, mark = SpellingCounts("", name, _missing(block)), block.decimal_mark(name)
    census.add(cells)
    style = block.mending.styles.get(name)
    verdict = census.verdict(mark if style and style.feature.kind == "number" else None, None)
    is_ambiguous = (verdict.decimal != mark and verdict.dtype == pa.float64()) or census.decimals() - {mark}
    return census, pa.string() if is_ambiguous else verdict.dtype


def _missing(block: MendedBlock) -> tuple[str, ...]:
    return block.shard.csv.missing if block.shard.csv else ()


def typed(block: MendedBlock, table: pa.Table, members: Iterable[pa.Field]) -> pa.Table:
    """Some of a block's rows, with some columns of text in their new types."""
    for member in members:
        cells = convert(trimmed(table[member.name]), member.type, block.decimal_mark(member.name), _missing(block))
        table = table.set_column(table.schema.get_field_index(member.name), member, cells)
    return table
