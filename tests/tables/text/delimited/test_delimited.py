"""CSV and TSV files as people save them."""

import gzip
import io
import math
import pickle
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from typicality.errors import InputError, RunError
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited import splitting
from typicality.tables.text.delimited.csv_batches import batches
from typicality.tables.text.delimited.csv_reader import scan
from typicality.tables.text.packing.signatures import is_text_table_name

CLEAN = "id,city,size\n1,Zürich,1234.5\n2,Köln,\n3,Málaga,-0.25\n"
VALUES = {"id": [1, 2, 3], "city": ["Zürich", "Köln", "Málaga"], "size": [1234.5, None, -0.25]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def opener(content):
    return lambda: io.BytesIO(content.encode() if isinstance(content, str) else content)


def read(content, **options):
    layout = pickle.loads(pickle.dumps(scan(opener(content), "t.csv", CsvOptions(**options))))
    parts = batches(opener(content), "t.csv", layout, layout.schema.names)
    table = pa.Table.from_batches(parts, layout.schema)
    assert table.num_rows == layout.rows
    return layout, table.to_pydict()


def column(*values, delimiter=";", **options):
    """The type, values and doubt of a column that stands beside one of plain integers."""
    text = f"n{delimiter}x\n" + "".join(f'1{delimiter}"{value}"\n' for value in values)
    layout, table = read(text, **options)
    return str(layout.schema.field("x").type), table["x"], layout.doubts.get("x")


@pytest.fixture(params=[7, 1 << 20], ids=["many blocks", "one block"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", request.param)


def test_files_are_recognised_by_extension_in_any_case():
    assert all(map(is_text_table_name, ["a.csv", "a.TSV", "d/a.tab", "a.Csv.GZ"]))
    assert not any(map(is_text_table_name, ["a.parquet", "a.gz", "csv", "a.csv.crc"]))


SAVED_AS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Sizes\n\n" + CLEAN,
    "padded title": "Sizes,,\nMade,today,\n,,\n" + CLEAN,
    "wide title": "Sizes, by city, by id, in full\n" + CLEAN,
    "title with comma": "Sizes, 2024\n" + GERMAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n,,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces round quotes": CLEAN.replace("Köln", ' "Köln" ').replace("city", ' "city"'),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing in rows": CLEAN.replace("\n", ",\n").replace("size,", "size"),
    "trailing in header": CLEAN.replace("size", "size,"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    **{word: CLEAN.replace("Köln,", f"Köln,{word}") for word in ("NA", "n/a", "NULL", "#N/A", "NaN", "-", r"\N")},
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_table(form, any_block_size):
    layout, table = read(SAVED_AS[form])
    assert table == VALUES
    assert layout.schema.types == [pa.int64(), pa.string(), pa.float64()]
    assert layout.doubts == {}


def test_whatever_is_assumed_or_skipped_is_noted():
    assert read(CLEAN)[0].notes == ()
    assert read("Title\n,é,b\n0,1,2\n,,\n".encode("cp1252"))[0].notes == (
        "t.csv is not UTF-8 and was read as Windows-1252. If that is wrong, give --csv-encoding.",
        "t.csv: skipped the text above the header on line 2.",
        "t.csv: skipped 1 empty row.",
        't.csv: column 1 has no name and is called "column_1".',
    )


def test_options_override_detection():
    content = "имя:x\nюг:1.234\n?:-999\n".encode("cp1251")
    _, table = read(content, encoding="cp1251", delimiter=":", decimal=",", missing=("-999",))
    assert table == {"имя": ["юг", "?"], "x": [1234, None]}


def test_quoted_values_keep_delimiters_newlines_and_quotes(any_block_size):
    _, table = read('n,"a\nb"\n1,"x,\n\n ""y"", ""z"""\n2,5" disk\n3, "p, q"\n')
    assert table == {"n": [1, 2, 3], "a\nb": ['x,\n\n "y", "z"', '5" disk', "p, q"]}


@pytest.mark.parametrize(
    ("written", "dtype", "values"),
    [
        (["+1", "−2", "9223372036854775807"], "int64", [1, -2, 9223372036854775807]),
        (["1", "1e+3", "-Inf", ".5"], "double", [1.0, 1000.0, -math.inf, 0.5]),
        (["9007199254740993.0000001", "5e-324"], "double", [9007199254740994.0, 5e-324]),
        (["100000000000000000000", "0.5"], "double", [1e20, 0.5]),
        (["1,234", "0,5"], "double", [1.234, 0.5]),
        (["1,234", "0.5"], "double", [1234.0, 0.5]),
        (["1.234", "1.234.567", "1.200.150.180"], "int64", [1234, 1234567, 1200150180]),
        (["1 234,5", "1'000"], "double", [1234.5, 1000.0]),
        (["TRUE", "false", "NA"], "bool", [True, False, None]),
        (["2024-02-29", ""], "date32[day]", [date(2024, 2, 29), None]),
        (
            ["2024-02-29", "2024-03-01 12:30"],
            "timestamp[us]",
            [datetime(2024, 2, 29), datetime(2024, 3, 1, 12, 30)],
        ),
        (["2024-03-01T12:00:00+02:00"], "timestamp[us, tz=UTC]", [datetime(2024, 3, 1, 10, tzinfo=UTC)]),
        (["", "NA"], "null", [None, None]),
        (["NA", "EU", ""], "string", ["NA", "EU", None]),
        (["2023-02-29"], "string", ["2023-02-29"]),
        (["0x10"], "string", ["0x10"]),
        (["192.168.100.200"], "string", ["192.168.100.200"]),
        (["a", "b", "3"], "string", ["a", "b", "3"]),
    ],
)
def test_a_column_takes_the_type_that_fits_all_its_values(written, dtype, values, any_block_size):
    assert column(*written) == (dtype, values, None)


def test_a_quoted_value_may_span_blocks(any_block_size):
    assert read('n,s\n1,"first line\nsecond"\n2,z\n')[1] == {"n": [1, 2], "s": ["first line\nsecond", "z"]}


def test_nanoseconds_are_kept():
    content = opener("t\n1970-01-01T00:00:01.000000001\n")
    (batch,) = batches(content, "t.csv", scan(content, "t.csv", CsvOptions()), ["t"])
    assert batch["t"].cast(pa.int64()).to_pylist() == [1_000_000_001]


@pytest.mark.parametrize(
    ("written", "remedy"),
    [
        (["1", "oops", "3"], "--csv-missing"),
        (["true", "maybe"], "--csv-missing"),
        (["7", "1,234"], "--csv-decimal"),
        (["7", "1.234"], "--csv-decimal"),
        (["0.5", "0,5"], "--csv-decimal"),
        (["7", "$1,200.50"], "Remove the signs"),
        (["7", "12 %"], "Remove the signs"),
        (["7", "007"], "Remove the zeros"),
        (["7", "9223372036854775808"], "64-bit"),
    ],
)
def test_doubtful_numbers_stay_text_with_a_remedy(written, remedy, any_block_size):
    dtype, values, doubt = column(*written)
    assert (dtype, values) == ("string", written)
    assert doubt.startswith(f't.csv, data row 2: column "x" holds "{written[1]}"')
    assert remedy in doubt and "--exclude" in doubt


def test_the_rest_of_the_file_settles_a_decimal_mark():
    assert read("a;b\n1.234;0,5\n")[1] == {"a": [1234], "b": [0.5]}
    assert read("a;b\n1.234;0.5\n")[1] == {"a": [1.234], "b": [0.5]}
    assert column("1.234", delimiter=",") == ("double", [1.234], None)


def test_quoted_commas_in_a_comma_file_change_no_number_silently():
    assert list(read('a,b\n"1,234",5\n')[0].doubts) == ["a"]
    assert list(read('a,b\n"1,2",0.5\n')[0].doubts) == ["a"]
    assert list(read('a,b\n"1,2",1.234\n')[0].doubts) == ["b"]


def test_a_change_a_million_rows_in_is_seen():
    content = b"a,b,c\n" + b"1,2,x\n" * 1_000_000 + "0.5,oops,é\n".encode("cp1252")
    layout = scan(opener(content), "t.csv", CsvOptions())
    assert layout.schema.types == [pa.float64(), pa.string(), pa.string()]
    assert (layout.rows, layout.parts[0].encoding) == (1_000_001, "cp1252")
    assert layout.doubts["b"].startswith('t.csv, data row 1000001: column "b" holds "oops"')


@pytest.mark.parametrize("gap", ["", ",\n"])
def test_any_selection_of_columns_has_every_row(gap, any_block_size):
    content = opener(f"a,b\n1,\n{gap},2\nNA,NA\n")
    layout = scan(content, "t.csv", CsvOptions())
    assert sum(batch.num_rows for batch in batches(content, "t.csv", layout, [])) == 3
    table = pa.Table.from_batches(batches(content, "t.csv", layout, ["b"]))
    assert table.to_pydict() == {"b": [None, 2, None]}


def test_a_header_alone_is_an_empty_table():
    layout, table = read("a,b\n")
    assert (table, layout.schema.types) == ({"a": [], "b": []}, [pa.null(), pa.null()])


def test_a_single_column_is_not_split_by_a_stray_delimiter():
    assert read("x\na\nb;c\nd\n")[1] == {"x": ["a", "b;c", "d"]}


def test_a_first_row_of_values_is_no_header():
    assert read("1.5,NA,x\n2.5,3,y\n")[1] == {"column_1": [1.5, 2.5], "column_2": [None, 3], "column_3": ["x", "y"]}


def test_a_header_that_is_one_short_stands_beside_row_names():
    assert read("a,b\nr,1,2\ns,3,4\n")[1] == {"column_1": ["r", "s"], "a": [1, 3], "b": [2, 4]}


@pytest.mark.parametrize("header", ["0,1,2", "land,2020,2021"])
def test_positions_and_years_can_be_names(header):
    assert read(f"{header}\nx,5,6\n")[0].schema.names == header.split(",")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "is empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "truncated or damaged gzip"),
        (b"PK\x03\x04rest", {}, "truncated or damaged zip"),
        (bytes(range(256)) + bytes(8), {}, "binary data"),
        (b"a,b\n\x81,1\n", {}, "not valid utf-8 or cp1252"),
        (CLEAN.encode() + b"4,caf\xe9,1\n", {}, "UTF-8 but for the byte 0xe9"),
        ('a,b\n1,"x\ny"\n\n2,3,4\n5,6\n', {}, "line 5: expected 2 fields, found 3"),
        ("a,b\n1,2\n3\n", {}, "line 3: expected 2 fields, found 1"),
        ('a,b\n1,2\n3,"x\n4,y\n', {}, "line 3: a quoted value is never closed"),
        ('a,b\n1,"x\n2,"y"\n', {}, "line 2: a quoted value is never closed"),
        ("a,b, a\n1,2,3\n", {}, '2 columns named "a"'),
        ("a,b\nr,1,2\nr,3,4\n", {}, "line 1 has too few names"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
        (CLEAN, {"delimiter": "::"}, "--csv-delimiter"),
        (CLEAN, {"decimal": ";"}, "--csv-decimal"),
    ],
)
def test_a_bad_file_is_refused_in_one_line(content, options, message, any_block_size):
    with pytest.raises(InputError, match=rf"\At\.csv.*{message}.*\Z"):
        read(content, **options)


@pytest.mark.parametrize("later", ["a\n", "a\n1\n2\n", "a\nx\n"])
def test_a_file_that_changes_after_the_scan_is_refused(later):
    layout = scan(opener("a\n1\n"), "t.csv", CsvOptions())
    with pytest.raises(RunError, match="changed while"):
        list(batches(opener(later), "t.csv", layout, ["a"]))
