"""Sheets as people lay them out, and workbooks that cannot be read."""

import gzip
import io
import random
import zipfile
from datetime import date, datetime, time, timedelta

import pytest

from tests.conftest import ROOT
from tests.tables.mutating import mutated, outcome
from tests.tables.text.packing.test_packing import zipped
from tests.tables.text.reading import inspect, notes, parsed, refusal, save, table_at, table_of, values
from tests.tables.text.workbooks.writing import workbook
from typicality.errors import InputError, RunError
from typicality.tables.tasks import cell_address, plan_tasks
from typicality.tables.text.workbooks import container, grid

HEADER = ["id", "city", "day", "net"]
ROWS = [[k, ["Köln", "Bonn"][k % 2], date(2024, 3, k), k + 0.125] for k in range(1, 6)]
VALUES = dict(zip(HEADER, map(list, zip(*ROWS, strict=True)), strict=True))
TABLE = [HEADER, *ROWS]


def read(folder, sheets, corner=(0, 0), **options):
    return table_of(folder, workbook(sheets, corner=corner), "t.xlsx", **options)


def address(table, row, column):
    (task,) = plan_tasks(table.shards, 1, 1)
    return cell_address(task, row, column)


def rezipped(data, old, new):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


#: The rows of a sheet, the cell of the last net amount, and a warning.
LAYOUTS = {
    "plain": (TABLE, "D6", ""),
    "title": ([["Sales"], [], *TABLE], "D8", "skipped the text above row 3"),
    "title on the right": ([[None, None, None, "Draft"], *TABLE], "D7", "above row 2"),
    "spread title": ([["Sales"], ["Shop", "North", None, "Draft"], *TABLE], "D8", "above row 3"),
    "settings": ([["Made", date(2024, 4, 1)], ["By", "Al"], *TABLE], "D8", "above row 3"),
    "margin": ([["Sales"], *([None, *row] for row in TABLE)], "E7", "above row 2"),
    "empty rows": ([HEADER, *ROWS[:2], [], [" "], *ROWS[2:]], "D8", ""),
    "total": ([*TABLE, ["Total", None, None, 15.625]], "D6", "row 7 is the sum of the others"),
    "notes": ([*TABLE, [], ["Source: the till"], ["* net of tax"]], "D6", "2 rows of notes, from row 8"),
    "total and notes": ([*TABLE, [], [None, "Sum", None, 15.625], [], ["Checked"]], "D6", "row 8 is the sum"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found_and_its_cells_are_placed(tmp_path, layout):
    rows, cell, warning = LAYOUTS[layout]
    table = read(tmp_path, rows)
    assert values(table) == VALUES and address(table, 4, "net") == f"Sales!{cell}"
    assert warning in notes(table) if warning else not notes(table)


def test_an_address_counts_from_the_corner_of_the_sheet(tmp_path):
    table = read(tmp_path, {"Al's Q1": TABLE}, corner=(14, 25))
    assert [address(table, 1, name) for name in ("id", "NET", None)] == [
        f"'Al''s Q1'!{cell}" for cell in ("Z17", "AC17", "17:17")
    ]


def test_only_the_rows_of_a_workbook_have_addresses(tmp_path):
    save(tmp_path, {"a.csv": "id\n1\n2\n", "b.xlsx": workbook(TABLE)})
    table = table_at(tmp_path / "a.csv")
    assert address(table, 0, "id") is None
    table.shards.extend(table_at(tmp_path / "b.xlsx").shards)
    assert [address(table, row, "id") for row in (1, 2)] == [None, "Sales!A2"]


@pytest.mark.parametrize("date_1904", [False, True])
def test_cells_keep_their_values(tmp_path, date_1904):
    columns = {
        "whole": [1, -(2**53)],
        "fraction": [1.234, 1e-300],
        "large": [1e20, 2.0],
        "flag": [True, False],
        "moment": [datetime(2024, 3, 1), datetime(2024, 3, 1, 8, 30, 15)],
        "text": ['a,\n"b"', "007"],
    }
    content = workbook([list(columns), *zip(*columns.values(), strict=True)], date_1904=date_1904)
    assert values(table_of(tmp_path, content, "t.xlsx")) == columns


def test_times_of_day_and_lengths_of_time_are_read_as_in_csv(tmp_path):
    table = read(tmp_path, [["at", "took"], [time(8, 30), timedelta(hours=26)], [time(9), timedelta(seconds=90)]])
    assert parsed(table, "at") == [time(8, 30), time(9)] and values(table)["took"] == ["26:00:00", "0:01:30"]


def test_numbers_that_were_typed_as_text_have_their_own_decimal_mark(tmp_path):
    assert values(read(tmp_path, [["a", "b"], ["1,5", 1.234], ["2", 2.5]], decimal=",")) == {
        "a": [1.5, 2],
        "b": [1.234, 2.5],
    }


@pytest.mark.parametrize("stray", ["#DIV/0!", "#REF!", "about 3"])
def test_an_error_or_a_word_among_numbers_is_named_by_its_cell(tmp_path, stray):
    table = read(tmp_path, [*TABLE, [6, "Ulm", None, stray], [7, "Ulm", None, "#N/A"]])
    assert f't.xlsx, Sales!D7: column "net" holds "{stray}"' in table.columns["net"].doubt
    assert parsed(table, "net") == [*VALUES["net"], None, None]


@pytest.mark.parametrize(("name", "error"), [("sales.ods", "#DIV/0!"), ("sales.xls", None)])
def test_what_libreoffice_saves_is_read(name, error):
    table = table_at(ROOT / "tests/fixtures" / name)
    assert values(table) == VALUES | {"ratio": [error, None, None, None, None]}
    assert address(table, 0, "ratio") == "Sales!F4"


def test_a_formula_that_was_never_computed_draws_a_warning(tmp_path):
    content = rezipped(workbook([["a", "b"], [1, "=A2"], [2, 5]]), b"</f><v>0</v>", b"</f><v></v>")
    table = table_of(tmp_path, content, "t.xlsx")
    assert values(table)["b"] == [None, 5] and "no saved result for 1 of its formulas" in notes(table)


def test_a_sheet_may_have_no_header_and_a_column_no_name(tmp_path):
    assert values(read(tmp_path, [[1, 2.5], [3, 4.5]], (2, 2))) == {"column_1": [1, 3], "column_2": [2.5, 4.5]}
    table = read(tmp_path, [*TABLE[:-1], [*TABLE[-1], None, "late"]])
    assert values(table)["column_6"][-2:] == [None, "late"] and "column F has no name" in notes(table)


def test_a_repeated_header_is_a_malformed_row(tmp_path):
    table = read(tmp_path, [*TABLE, *TABLE], keep_bad_lines=True)
    assert values(table) == {name: [*column, None, *column] for name, column in VALUES.items()}
    assert table.malformed == 1 and "row 7 repeats the header" in notes(table)


def test_the_one_sheet_that_is_a_table_is_taken(tmp_path):
    sheets = {"Cover": [["Sales"], ["By Al"], ["2024"]], "Data": TABLE, "Lists": TABLE[:4], "Sheet3": []}
    table = table_of(tmp_path, workbook(sheets, hidden=["Lists"]), "t.xlsx")
    assert values(table) == VALUES and 'read the sheet "Data", and not "Cover", "Lists".' in notes(table)


def test_of_several_tables_one_must_be_named(tmp_path):
    sheets = {"March": TABLE, "April": TABLE[:4], "1": TABLE[:3]}
    with pytest.raises(InputError, match=r'"March", "April", "1"\. Name one with --sheet'):
        read(tmp_path, sheets)
    assert [table_at(tmp_path / "t.xlsx", sheet=sheet).rows for sheet in ("april", "2", "1")] == [3, 3, 2]
    assert 'no sheet "May" (it has "March", "April", "1")' in inspect(tmp_path / "t.xlsx", sheet="May")[0].reason


def test_a_folder_of_workbooks_is_read_unless_it_has_other_tables(tmp_path):
    save(tmp_path, {"1.xlsx": workbook(TABLE), "2.XLSX": workbook(TABLE), "~$1.xlsx": b"Al", "about.json": "[{}]"})
    assert table_at(tmp_path).rows == 10
    assert table_at(save(tmp_path, {"3.csv.xz": b"id\n1\n"})).rows == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (workbook([]), "is empty"),
        (workbook(TABLE)[:-40], "truncated or damaged"),
        (rezipped(workbook(TABLE), b"</sheetData>", b"<row"), "cannot be read as a workbook"),
        (gzip.compress((ROOT / "tests/fixtures/sales.xls").read_bytes()), "Unpack it first"),
        (zipped({"t.xlsx": workbook(TABLE)}), "Unpack it first"),
        (b"<html><table></table></html>", "named as a workbook but is none"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_workbook_is_refused_with_the_cause(tmp_path, content, cause):
    assert cause in refusal(tmp_path, content, "t.xlsx")


def test_a_workbook_that_unpacks_to_too_much_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "MOST_BYTES", 2**20)
    monkeypatch.setattr(container, "_pieces", None)
    content = rezipped(workbook(TABLE), b"<sheetData>", b" " * 2**20 + b"<sheetData>")
    assert len(content) < 2**20 + 2**16 and "unpacks to over 1 MiB" in refusal(tmp_path, content, "t.xlsx")


@pytest.mark.parametrize(("row", "cell"), [(1048576, "XFD1048576"), (5000, "XFD5000")])
def test_a_cell_in_the_far_corner_does_not_abort_the_process(tmp_path, monkeypatch, row, cell):
    monkeypatch.setattr(grid, "MOST_MEMORY", 2**30)
    far = f'<row r="{row}"><c r="{cell}"><v>1</v></c></row></sheetData>'
    content = rezipped(workbook(TABLE), b"</sheetData>", far.encode())
    assert "Clear any cell that lies far from the table" in refusal(tmp_path, content, "t.xlsx")


def test_without_calamine_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "find_spec", lambda name: None)
    with pytest.raises(InputError, match='"excel" extra'):
        read(tmp_path, TABLE)


def test_a_workbook_that_changes_after_the_scan_is_refused(tmp_path):
    table = read(tmp_path, TABLE)
    save(tmp_path, {"t.xlsx": workbook([*TABLE, ROWS[0]])})
    with pytest.raises(RunError, match="changed while"):
        values(table)


def test_a_damaged_workbook_gives_every_row_or_is_refused(tmp_path, seeds=range(30)):
    sound = workbook(TABLE)
    for seed in seeds:
        found = outcome(tmp_path / "t.xlsx", mutated(sound, random.Random(seed)))
        assert found.refusal or found.columns == VALUES, seed
