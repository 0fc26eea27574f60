"""The faults on their way through a spreadsheet or a DataFrame, and back."""

import csv
import shutil
import subprocess

import pandas as pd
import pyarrow as pa
import pytest

from tests.repair.conftest import faults
from typicality import InputError
from typicality.tables.faults.faults_file import CSV_HEADER, SCHEMA, write_part
from typicality.tables.storage.place import Place

TEXTS = [
    *("=1+1", "007", "+33 1 23", "-x", "@a", "'quoted", "''", "1.234", "10.2", "1,234", "1,5", "1.10", "1e5", "12"),
    *("12345678901234567890", "2026-03-01", "1/2", "3-4", "SEPT2", "1 Mar", "12:30", "5%", "$5", "(5)", "TRUE", "WAHR"),
    *("#N/A", " 12", " lead", "trail ", "two\nlines", 'a "b"', "a;b", "Zürich", "1 Okt", "5 €", "1 1/2", "-0", "1E"),
]
HEADER = "source_row,column,value,expected,kind\n"


@pytest.fixture
def written(tmp_path):
    """A CSV file of faults, as scan writes it, that moves each of the texts one row up."""
    listed = faults(*((k, "x", text, TEXTS[(k + 1) % len(TEXTS)], "spelling") for k, text in enumerate(TEXTS)))
    table = pa.Table.from_pandas(listed.assign(note="A note, in words."), SCHEMA)
    write_part(Place.of(str(path := tmp_path / "faults.csv")), iter([table]), as_csv=True)
    path.write_bytes(CSV_HEADER + path.read_bytes())
    return path


def check_moved_up(done):
    assert done.table["x"].to_pylist() == [*TEXTS[1:], TEXTS[0]]


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
@pytest.mark.parametrize(("language", "saving"), [(1033, "44,34,76"), (1031, "59,34,1")])
def test_every_text_survives_libreoffice(written, repaired, tmp_path, language, saving):
    """It opens the file in English or German, looking for dates and formulas. 76 is UTF-8, and 1 is Windows-1252."""
    command = ["soffice", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}", "--headless"]
    command += [f"--infilter=CSV:44,34,76,1,,{language},false,true,false,false,false,-1,true"]
    command += ["--convert-to", f"csv:Text - txt - csv (StarCalc):{saving}", "--outdir", tmp_path / "saved", written]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    check_moved_up(repaired({"x": TEXTS}, tmp_path / "saved/faults.csv"))


@pytest.mark.parametrize(
    ("delimiter", "encoding", "start"), [(";", "cp1252", ""), ("\t", "utf-16", ""), (",", "utf-8-sig", "sep=,\r\n")]
)
def test_a_sheet_may_be_saved_in_any_usual_way(written, repaired, delimiter, encoding, start):
    with written.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    rows = [[*row[:-1], "90%" if k % 2 else "0,9", "seen"] for k, row in enumerate(rows)]
    with written.open("w", newline="", encoding=encoding) as file:
        file.write(start)
        lines = [[*map(str.title, header), "mine"], [""] * 9, *reversed(rows), []]
        csv.writer(file, delimiter=delimiter).writerows(line[::-1] for line in lines)
    check_moved_up(repaired({"x": TEXTS}, written))


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_dataframe_may_be_saved_as_it_is(repaired, tmp_path, save):
    listed = faults((0, "x", "'s-Hertogenbosh", "'s-Hertogenbosch", "spelling"), (1, "x", "07", "007", "format"))
    save(listed, tmp_path / "saved")
    done = repaired({"x": ["'s-Hertogenbosh", "07"]}, tmp_path / "saved")
    assert done.table["x"].to_pylist() == ["'s-Hertogenbosch", "007"]


def test_a_number_may_be_put_into_a_dataframe(repaired):
    done = repaired({"x": [1, 2]}, faults((0, "x", "1", "5", "order"), (1, "x", "2", 6.0, "order")))
    assert done.table["x"].to_pylist() == [5, 6]


def test_with_no_faults_the_table_is_written_as_it_is(repaired, tmp_path):
    (tmp_path / "faults.csv").write_text(HEADER)
    assert repaired({"x": TEXTS}, tmp_path / "faults.csv").table["x"].to_pylist() == TEXTS
    assert repaired({"x": TEXTS}, faults()).table["x"].to_pylist() == TEXTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "zero bytes"),
        ("a,b\n1,2\n", 'no column "source_row"'),
        ("PK\x03\x04", "are a workbook"),
        ("PAR1 and no more", "cannot read the faults"),
        (HEADER + "0,x,Lodz,?ód?,spelling\n", "a letter that its encoding lacks"),
        (HEADER + "0,x,Lodz,1,5,spelling\n", "row 2 of .* has 6 fields"),
        (HEADER + '0,x,Lodz,"open,spelling\n', "cannot read the faults"),
        ("value," + HEADER, 'two columns called "value"'),
    ],
)
def test_a_spoilt_file_is_refused(repaired, tmp_path, text, message):
    (tmp_path / "faults.csv").write_text(text, encoding="cp1252")
    with pytest.raises(InputError, match=message):
        repaired({"x": ["Lodz"]}, tmp_path / "faults.csv")
