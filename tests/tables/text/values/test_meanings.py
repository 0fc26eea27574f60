"""Columns that keep their text, and the times and numbers that it stands for."""

from datetime import UTC, date, datetime, time, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tables.text.reading import column_file, parsed, save, table_at, table_of, values
from typicality.errors import InputError
from typicality.tables.text.delimited import splitting
from typicality.tables.text.parsed import parsed_name
from typicality.tables.text.values.time_columns import parse_text_times, text_meaning

DAY, MOMENT = date(2017, 3, 25), datetime(2017, 3, 25, 8, 55, 43)
INSTANT = MOMENT.replace(tzinfo=UTC)
SPELT = {
    "03/25/2017 8:55:43 AM": MOMENT,
    "3/25/17 8:55:43\u202fp.m.": MOMENT.replace(hour=20),
    "03/25/2017 12:05 AM": datetime(2017, 3, 25, 0, 5),
    "03/25/2017 12:05 PM": datetime(2017, 3, 25, 12, 5),
    "25.03.2017": DAY,
    "25.03.17": DAY,
    "5.3.2017": date(2017, 3, 5),
    "25-03-2017 08:55:43,25": MOMENT.replace(microsecond=250_000),
    "25-Mar-17": DAY,
    "25-Mar-69": date(1969, 3, 25),
    "25-MAR-17 08.55.43.123456789 AM": MOMENT.replace(microsecond=123_456),
    "25MAR2017:08:55:43": MOMENT,
    "Mar 25, 2017": DAY,
    "Saturday, March 25th, 2017 at 8 PM": datetime(2017, 3, 25, 20),
    "25. März 2017": DAY,
    "March 2017": date(2017, 3, 1),
    "2017/03/25": DAY,
    "2017/03/24 24:00": datetime(2017, 3, 25),
    "2017年3月25日": DAY,
    "12/31/9999": date(9999, 12, 31),
    "20170325T085543": MOMENT,
    "20170325T085543Z": INSTANT,
    "25/Mar/2017:08:55:43 +0000": INSTANT,
    "[25/Mar/2017:01:55:43 -0700]": INSTANT,
    "Sat, 25 Mar 2017 14:25:43 +0530": INSTANT,
    "Sat, 25 Mar 2017 08:55:43 GMT": INSTANT,
    "Sat Mar 25 09:55:43 CET 2017": INSTANT,
    "Sat Mar 25 2017 09:55:43 GMT+0100 (Central European Standard Time)": INSTANT,
    "2017-03-25 08:55:43 UTC": INSTANT,
    "2017-03-25 08:55:43 +0000 UTC": INSTANT,
    "2017-03-25 04:55:43 EDT": INSTANT,
    "2017-03-25 04:55:43 America/New_York": INSTANT,
    "2017-03-25T09:55:43+01:00[Europe/Paris]": INSTANT,
    "18:00:00": time(18),
    "18.00.00": time(18),
    "6:30 PM": time(18, 30),
}


@pytest.mark.parametrize("text", SPELT)
def test_a_time_keeps_its_text_and_is_parsed_beside_it(tmp_path, text):
    table = table_of(tmp_path, column_file(text, "", "NA"))
    assert values(table)["x"] == [text, None, "NA"]
    assert parsed(table, "x") == [SPELT[text], None, None]
    assert table.columns["x"].doubt is None
    dtype, order, doubt = text_meaning(cells := pa.array([None, text]))
    assert doubt is None and parse_text_times(cells, dtype, order).to_pylist() == [None, SPELT[text]]


@pytest.mark.parametrize("spelling", ["%m/%d/%Y %I:%M:%S %p", "%d/%m/%y %H:%M:%S", "%a %b %d %H:%M:%S %Y"])
def test_years_of_times_come_back_as_python_wrote_them(tmp_path, monkeypatch, spelling):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 10_000)
    times = [datetime(1999, 1, 1) + timedelta(seconds=98_765 * k) for k in range(2000)]
    assert parsed(table_of(tmp_path, column_file(*(t.strftime(spelling) for t in times))), "x") == times


def test_precisions_and_spellings_may_mix_with_a_stray_word(tmp_path):
    written = ["03/25/2017 8:55:43 AM", "04/11/2017 14:53", "2017-05-01", "2017-05-02 01:00", "soon", "02/30/2017"]
    expected = [MOMENT, datetime(2017, 4, 11, 14, 53), datetime(2017, 5, 1), datetime(2017, 5, 2, 1), None, None]
    assert parsed(table_of(tmp_path, column_file(*written)), "x") == expected


def test_one_late_date_settles_the_whole_column(tmp_path, monkeypatch):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 100)
    table = table_of(tmp_path, column_file(*["10/03/2004"] * 50, "13/03/2004"))
    assert parsed(table, "x")[0] == date(2004, 3, 10)


def test_another_column_settles_the_order(tmp_path):
    assert parsed(table_of(tmp_path, "a,b\n01/02/2024,01/13/2024\n"), "a") == [date(2024, 1, 2)]


def test_a_year_that_comes_first_settles_no_other_column(tmp_path):
    table = table_of(tmp_path, "a,b\n01/02/2024,99/03/25\n")
    assert parsed(table, "b") == [date(1999, 3, 25)] and table.columns["a"].time_doubt


def test_another_shard_settles_the_order(tmp_path):
    table = table_at(save(tmp_path, {"1.csv": column_file("01/02/2024"), "2.csv": column_file("01/13/2024")}))
    assert parsed(table, "x") == [date(2024, 1, 2), date(2024, 1, 13)]


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (["01/02/2024", "03/04/2024"], '"01/02/2024", and no date shows whether the day or the month comes first'),
        (["13/02/2024", "02/13/2024"], '"13/02/2024", with the day first, and "02/13/2024", with the month first'),
        (["17/03/01", "17/03/25"], "may start or end with the year"),
        (["2024-03-01 12:00+02:00", "2024-03-01 12:00"], "with a time zone"),
    ],
)
def test_ambiguous_times_trouble_only_those_who_ask_for_them(tmp_path, written, cause):
    table = table_of(tmp_path, column_file(*written))
    column = table.columns["x"]
    assert (column.meaning, column.doubt, values(table)["x"]) == (None, None, written)
    assert cause in column.time_doubt
    assert (meaning := text_meaning(pa.array(written))) is None or meaning.doubt
    with pytest.raises(InputError, match='column "x" holds'):
        table.schema([parsed_name("x")])


@pytest.mark.parametrize(
    ("written", "numbers"),
    [
        (["1", "oops", "3"], [1, None, 3]),
        (["1,5", "1O", "1.234,5"], [1.5, None, 1234.5]),
        (["$5", "$1,200", "-$3", "($4)"], [5, 1200, -3, -4]),
        (["1.200,50 €", "3 €"], [1200.5, 3]),
        (["5%", "12.5 %"], [5, 12.5]),
        (["(5)", "5-", "7"], [-5, -5, 7]),
    ],
)
def test_doubtful_numbers_with_one_reading_are_parsed(tmp_path, written, numbers):
    table = table_of(tmp_path, column_file(*written))
    assert (values(table)["x"], parsed(table, "x")) == (written, numbers)
    assert table.columns["x"].doubt and table.columns["x"].meaning == pa.float64()


@pytest.mark.parametrize(
    "written",
    [
        ["red", "green"],
        ["007", "12"],
        ["700008", "C700009", "700010"],
        ["40000A", "40001", "40002"],
        ["1,234", "7"],
        ["0.5", "0,5"],
        ["$5", "€5"],
        ["5%", "0.05"],
        ["true", "maybe", "perhaps"],
        ["1.2.10", "1.3.11"],
        ["45-67-89", "10-11-12", "98-76-54"],
        ["see 03/25/2017", "Room 12"],
    ],
)
def test_text_codes_and_ambiguous_numbers_have_no_meaning(tmp_path, written):
    column = table_of(tmp_path, column_file(*written)).columns["x"]
    assert (column.meaning, column.time_doubt) == (None, None)


def test_shards_that_are_typed_or_empty_fill_the_view_too(tmp_path):
    files = {"1.csv": "t;x\n03/25/2017;$5\n", "2.csv": "T;x\n2017-03-25 08:55:43;0,5\n", "3.csv": "t;x;n\n;;1\n"}
    pq.write_table(pa.table({"t": [DAY], "x": [7]}), save(tmp_path, files) / "4.parquet")
    table = table_at(tmp_path)
    assert parsed(table, "t") == [datetime(2017, 3, 25), MOMENT, None, datetime(2017, 3, 25)]
    assert parsed(table, "x") == [5, 0.5, None, 7]


def test_real_text_in_one_shard_leaves_no_meaning(tmp_path):
    table = table_at(save(tmp_path, {"1.csv": column_file("03/25/2017"), "2.csv": column_file("red")}))
    assert table.columns["x"].meaning is None


def test_a_missing_number_is_matched_by_value(tmp_path):
    table = table_of(tmp_path, "a;b;c;d\n-200;-200,0;-200,00 €;x\n-2000;-2e2;1 €;y\n5;0,5;2 €;z\n", missing=("-200.0",))
    assert values(table, ["a", "b"]) == {"a": [None, -2000, 5], "b": [None, None, 0.5]}
    assert parsed(table, "c") == [None, 1, 2]


def test_thousands_are_not_taken_for_a_missing_number(tmp_path):
    assert values(table_of(tmp_path, column_file("999,000", "999.0"), missing=("999",)))["x"] == [999_000, None]
