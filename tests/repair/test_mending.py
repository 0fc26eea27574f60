"""What a repair does about each fault, and what it refuses."""

import json
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.repair.conftest import faults
from tests.rules.conftest import shop
from typicality import InputError


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """A sound table, a file of it with faults, and the scan of that file."""
    sound, folder = shop(), tmp_path_factory.mktemp("scanned")
    dirty = sound.astype({"quantity": object})
    dirty.loc[sound.index[sound.city == "Chicago"][5], "city"] = "Chicgao"
    dirty.loc[sound.index[sound.city == "Boston"][9], "state"] = "TX"
    dirty.loc[100, "total"] += 500
    dirty.loc[200, "height_cm"] *= 10
    dirty.loc[300:305, "height_cm"] = -999
    dirty.loc[400, "quantity"] = "unknown"
    lines = dirty.to_csv(index=False).splitlines()
    (folder / "shop.csv").write_text("\n".join([*lines, lines[51], "1,2,3,4,5,6,7,8,9,10,11,12", lines[61], ""]))
    sound.loc[300:305, "height_cm"] = None
    sound.loc[400, "quantity"] = None
    return sound, folder / "shop.csv", typicality.scan(folder / "shop.csv", out=folder / "scan")


def test_the_default_applies_what_is_known_and_records_it(scanned, repaired):
    sound, path, scan = scanned
    before, done = path.read_bytes(), repaired(path, scan.out)
    expected = pd.concat([sound, sound.loc[[50, 60]]], ignore_index=True)
    expected.loc[200, "height_cm"] *= 10
    pd.testing.assert_frame_equal(done.table.to_pandas(), expected, check_dtype=False)
    assert done.result.typed_columns == {"quantity": "int64"} and path.read_bytes() == before
    assert done.changes.query("kind == 'spelling'")[["column", "old", "new"]].values.tolist() == [
        ["city", "Chicgao", "Chicago"]
    ]
    assert {(each["kind"], each["why"], each["count"]) for each in done.result.left} == {
        ("range", "estimate", 1),
        ("duplicate", "copy", 2),
    }
    assert done.aside[["source_row", "malformed_text"]].values.tolist() == [[3001, "1,2,3,4,5,6,7,8,9,10,11,12"]]


def test_the_options_give_back_the_sound_table(scanned, repaired):
    sound, path, scan = scanned
    done = repaired(path, scan.faults, estimates=True, drop_duplicates=True)
    pd.testing.assert_frame_equal(done.table.to_pandas(), sound, check_dtype=False)
    dropped = done.changes[done.changes["column"].isna()]
    assert [json.loads(row)["order_id"] for row in dropped["old"]] == list(sound.order_id[[50, 60]])
    assert done.result.faults_left == 0


def test_rows_with_faults_left_are_set_aside_as_they_were_with_their_reasons(scanned, repaired):
    sound, path, scan = scanned
    done = repaired(path, scan.faults_path, set_aside=True)
    assert list(done.aside.source_row) == [200, 3000, 3001, 3002]
    assert done.aside.height_cm[0] == pytest.approx(10 * sound.height_cm[200])
    assert done.aside.reasons[0] == "range in height_cm: " + scan.faults.query("source_row == 200").note.item()
    assert done.table["order_id"].to_pylist() == list(sound.order_id.drop(200))


def test_the_command_line_says_what_was_done(scanned, cli):
    _, path, scan = scanned
    done = cli("repair", path, "--faults", scan.faults_path, "--out", "out", "--drop-duplicates")
    assert "3,003 read, 3,000 written, 1 set aside, 2 dropped" in done.stdout and "quantity (int64)" in done.stdout
    assert "1  range in height_cm: expected is an estimate" in done.stdout


def test_an_owner_corrects_approves_and_rejects(repaired):
    listed = faults(
        (0, "x", "10", "1", "range", 1),
        (1, "x", "20", "2", "range"),
        (2, "x", "30", None, "range", 1),
        (3, "x", "40", "4", "missing code"),
        (4, "x", "50", None, "missing code", 0),
        (5, "x", "60", None, "dependency"),
        (6, "X", "70", "7", None, None),
        (7, None, None, None, "malformed row", 1),
        (8, "x", "90", "9", "arithmetic"),
        (0, "x", "10", "1", "order"),
        (9, "x", "100", None, "duplicate"),
    )
    done = repaired({"x": range(10, 110, 10)}, listed, dismiss=[{"kind": "arithmetic"}], drop_duplicates=True)
    assert done.table["x"].to_pylist() == [1, 20, None, 4, 50, 60, 7, 90, 100]
    assert (done.result.faults_dismissed, done.result.faults_left, list(done.aside.x)) == (2, 3, [80])


@pytest.mark.parametrize(
    ("cells", "value", "expected", "right"),
    [
        (pa.array([2**62 + 1] * 2), str(2**62 + 1), str(2**62 + 3), 2**62 + 3),
        (pa.array([1, 1], pa.uint8()), "1.0", "2.0", 2),
        (pa.array([1.1, 1.1], pa.float32()), "1,1", "2,5", 2.5),
        (pa.array([Decimal("1.50")] * 2), "1.5", "2.25", Decimal("2.25")),
        (pa.array([True, True]), "TRUE", "FALSE", False),
        (pa.array([date(2026, 1, 13)] * 2), "1/13/2026", "25.03.2026", date(2026, 3, 25)),
        (pa.array([time(1, 2)] * 2), "01:02:00.000000", "2:30 PM", time(14, 30)),
        (pa.array([timedelta(seconds=1)] * 2), "1000000", "90.5", timedelta(seconds=90.5)),
        (
            pa.array([0, 0], pa.timestamp("ms", "Europe/Paris")),
            "1970-01-01 00:00:00+00:00",
            "2026-01-05 13:00",
            datetime(2026, 1, 5, 12, tzinfo=UTC),
        ),
        (pa.array(["a", "a"], pa.large_string()), "a", " b", " b"),
        (pa.array(["a", "a"], pa.string_view()), "a", "b", "b"),
        (pa.array(["z", "z"]).dictionary_encode().cast(pa.dictionary(pa.int8(), pa.string(), True)), "z", "b", "b"),
    ],
)
def test_a_column_keeps_its_type(repaired, cells, value, expected, right):
    cells = pa.concat_arrays([cells, cells])
    done = repaired(
        {"x": cells}, faults((1, "x", value, expected, "dependency"), (2, "x", value, None, "missing code"))
    )
    assert done.table["x"].to_pylist() == [cells[0].as_py(), right, None, cells[0].as_py()]
    assert done.table["x"].type == cells.type


def test_a_member_of_a_struct_is_mended(repaired):
    rows = [{"a": 1, "b": {"c": "x"}}, None, {"a": 3, "b": {"c": "y"}}]
    done = repaired({"s": rows}, faults((2, "s.b.c", "y", "z", "spelling"), (0, "s.a", "1", None, "missing code")))
    assert done.table["s"].to_pylist() == [{"a": None, "b": {"c": "x"}}, None, {"a": 3, "b": {"c": "z"}}]


def test_a_number_that_its_column_cannot_hold_is_left_unless_it_is_an_estimate(repaired):
    listed = faults(
        (0, "x", "1", "2.5", "arithmetic"), (1, "x", "1", "300", "dependency"), (2, "x", "1", "6.8", "range")
    )
    done = repaired({"x": pa.array([1, 1, 1], pa.int8())}, listed, estimates=True)
    assert done.table["x"].to_pylist() == [1, 1, 7] and {each["why"] for each in done.result.left} == {"unfit"}


@pytest.mark.parametrize(
    ("pattern", "expected", "right"),
    [
        ("${}.50", "-7.25", "-$7.25"),
        ("{},5 kg", "7.25", "7,25 kg"),
        ("{}/03/2026", "2025-11-04", "04/11/2025"),
        ("3/{}/26 1:05 PM", "2025-11-04 00:30:00", "11/4/25 12:30 AM"),
        ("March {}, 2026", "2025-11-04", "November 04, 2025"),
        ("7:{} a.m.", "14:30:00", "2:30 p.m."),
        ("{}:10:00", "3725", "01:02:05"),
        ("A{}", "12", "12"),
    ],
)
def test_a_fix_is_written_as_its_column_of_text_is(repaired, pattern, expected, right):
    cells = [pattern.format(k) for k in range(10, 32)]
    done = repaired(
        "n;x\n" + "".join(f"1;{cell}\n" for cell in cells), faults((3, "x", cells[3], expected, "dependency"))
    )
    assert done.table["x"].to_pylist() == [*cells[:3], right, *cells[4:]]


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        (["1", "bad", "NA", "3"], [1, None, None, 3]),
        (["1,5", "bad", "2", "1.234,5"], [1.5, None, 2.0, 1234.5]),
        (["true", "bad", "FALSE"], [True, None, False]),
        (["2026-01-31", "2026-02-30", "2026-03-01"], [date(2026, 1, 31), None, date(2026, 3, 1)]),
        (["1", "bad", "worse", "3"], ["1", None, "worse", "3"]),
        (["007", "bad", "12"], ["007", None, "12"]),
        (["0.5", "bad", "9007199254740993"], ["0.5", None, "9007199254740993"]),
    ],
)
def test_a_column_becomes_typed_only_if_nothing_is_lost(repaired, cells, right):
    text = "n;x\n" + "".join(f"1;{cell}\n" for cell in cells)
    found = repaired(text, faults((1, "x", cells[1], None, "missing code"))).table["x"].to_pylist()
    assert found == right and list(map(type, found)) == list(map(type, right))


def test_digits_that_were_stored_as_text_on_purpose_stay_text(repaired):
    done = repaired({"x": ["60614", "6061"]}, faults((1, "x", "6061", "60615", "dependency")))
    assert done.table["x"].to_pylist() == ["60614", "60615"]


def test_setting_a_row_aside_can_type_a_column(repaired):
    done = repaired("reasons,x\na,1\nb,bad\nc,2.5\n", faults((1, "x", "bad", None, "format")), set_aside=True)
    assert done.table["x"].to_pylist() == [1, 2.5]
    assert done.aside[["reasons", "x", "reasons_"]].values.tolist() == [["b", "bad", "format in x"]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, "x", "7", "1", "range")], r'"x" in row 1 of .*in.parquet is "7", but it is "2"'),
        ([(1, "t", "7", "b", "spelling")], r'is "7", but it is "007"'),
        ([(3, "x", "7", "1", "range")], "row 3, and the input has 3 rows"),
        ([(1, "y", "2", "1", "range")], 'no column "y"'),
        ([(1, "x", "2", "many", "dependency")], r'expect "many" .* must be a number'),
        ([(1, "x", "2", "1,234", "dependency")], "must be a number"),
        ([(1, "x", "2", "1", "order"), (1, "x", "2", "3", "order")], "two faults expect different values"),
        ([(1, "x", "2", "1", "rnage")], 'kind is "rnage"'),
        ([(1, "x", "2", "1", "range", 95)], 'confidence is "95"'),
        ([(-1, "x", "2", "1", "range")], 'source_row is "-1"'),
        ([(1, None, "a,b,c", None, "malformed row")], "but it is sound"),
        ([(1, None, None, "2,a", "duplicate")], "names no column"),
        ([(1, None, None, None, "duplicate", 1)], "row 1 of .* a duplicate, but no row like it would be left"),
        ([(k, None, None, None, "duplicate", 1) for k in (0, 2)], "no row like it would be left"),
    ],
)
def test_faults_that_do_not_fit_the_input_are_refused_and_nothing_is_written(repaired, tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        repaired({"x": [1, 2, 1], "t": ["a", "007", "a"]}, faults(*rows))
    assert [path.name for path in tmp_path.iterdir()] == ["in.parquet"]


def test_a_row_is_set_aside_as_a_duplicate_only_if_it_has_a_twin(repaired):
    with pytest.raises(InputError, match="no row like it would be left"):
        repaired({"x": [1, 2, 1], "t": ["a", "007", "a"]}, faults((1, None, None, None, "duplicate")), set_aside=True)


def test_a_copy_with_an_id_of_its_own_is_dropped(repaired, tmp_path):
    sound = shop(1000)
    pd.concat([sound, sound.loc[[5]].assign(order_id="AB-999999")]).to_parquet(tmp_path / "in.parquet", index=False)
    done = repaired(tmp_path / "in.parquet", typicality.scan(tmp_path / "in.parquet").faults, drop_duplicates=True)
    assert done.table.equals(pq.read_table(tmp_path / "in.parquet")[:1000])
