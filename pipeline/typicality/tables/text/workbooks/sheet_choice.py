"""Which sheet of a workbook is the table."""

from statistics import median

from typicality.errors import DamageError, InputError, listing
from typicality.tables.names import match_name
from typicality.tables.text.values.spellings import quoted
from typicality.tables.text.workbooks.grid import Grid, read_grids

_FIRST_ROWS = 200
#: A table has a header and two rows, and two columns.
_LEAST_ROWS, _LEAST_COLUMNS = 3, 2


def choose_sheet(workbook: bytes, name: str, wanted: str | None) -> tuple[str, list[str]]:
    """The sheet's own name, and a warning if others that hold something are passed over."""
    if wanted is not None:
        return _named([grid.sheet for grid in read_grids(workbook, name, None, 0)], name, wanted), []
    grids = read_grids(workbook, name, None, _FIRST_ROWS)
    visible = [grid for grid in grids if not grid.is_hidden]
    filled = visible if len(visible) == 1 else [grid for grid in visible if len(grid.rows)]
    if not filled:
        remedy = "Name a hidden one with --sheet." if len(visible) < len(grids) else "Leave it out."
        raise DamageError(f"{name} has no visible sheet that holds anything. {remedy}")
    tables = list(filter(_is_table, filled)) or filled
    if len(tables) > 1:
        sheets = listing(quoted(grid.sheet) for grid in tables)
        raise InputError(f"{name} has several sheets that may be the table: {sheets}. Name one with --sheet.")
    (chosen,) = tables
    others = [quoted(grid.sheet) for grid in grids if grid is not chosen and (grid.is_hidden or len(grid.rows))]
    note = f"{name}: read the sheet {quoted(chosen.sheet)}, and not {listing(others, 5)}. --sheet names another."
    return chosen.sheet, [note] if others else []


def _named(sheets: list[str], name: str, wanted: str) -> str:
    """By its name in any letter case, or else by its place from 1."""
    trimmed = {sheet.strip(): sheet for sheet in sheets}
    if wanted in sheets:
        return wanted
    if (found := match_name(wanted.strip(), trimmed)) is not None:
        return trimmed[found]
    if by_place := {str(place): sheet for place, sheet in enumerate(sheets, 1)}.get(wanted):
        return by_place
    raise DamageError(
        f"{name} has no sheet {quoted(wanted)} (it has {listing(map(quoted, sheets))}). Give --sheet one of those."
    )


def _is_table(grid: Grid) -> bool:
    """A cover or a page of notes has one cell in most of its rows."""
    counts = [sum(map(bool, fields)) for fields in grid.fields(0, _FIRST_ROWS)]
    return len(counts) >= _LEAST_ROWS and median(counts) >= _LEAST_COLUMNS
