"""Files with no header, a total, row names, escaped quotes or padding."""

from datetime import date

import pytest

from tests.tables.text.reading import notes, refusal, table_of, values
from typicality.tables.text.delimited import splitting


@pytest.fixture(autouse=True, params=[7, 1 << 20], ids=["many blocks", "one block"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", request.param)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("1.5,2\n3.5,4\n", [[1.5, 3.5], [2, 4]]),
        ("1,5;2;\n3,5;4;\n", [[1.5, 3.5], [2, 4]]),
        ("7\n8\n", [[7, 8]]),
        ("5,x,\n6,y,2\n7,z,3\n", [[5, 6, 7], ["x", "y", "z"], [None, 2, 3]]),
        ("Readings\n\n5,5,5\n6,7,8\n", [[5, 6], [5, 7], [5, 8]]),
        ("2024-03-01,on\n2024-03-02,off\n", [[date(2024, 3, 1), date(2024, 3, 2)], ["on", "off"]]),
    ],
)
def test_a_file_with_no_header_loses_no_row(tmp_path, content, columns):
    table = table_of(tmp_path, content)
    assert values(table) == {f"column_{k}": column for k, column in enumerate(columns, 1)}
    assert "has no header" in notes(table) and "column_1" in notes(table)


def test_dates_above_numbers_are_names(tmp_path):
    assert values(table_of(tmp_path, "shop,2024-03-01\nx,5\n")) == {"shop": ["x"], "2024-03-01": [5]}


def test_a_name_above_split_numbers_is_not_taken_for_a_title_or_row_names(tmp_path):
    assert "line 1 has too few names" in refusal(tmp_path, "x\n1,5\n2,5\n3,5\n", "t.csv")


SALES = "id,day,net,units\n1,2024-03-01,10.25,3\n2,2024-03-02,-4.5,1\n3,2024-03-03,7,2\n4,2024-03-04,8,9\n"


@pytest.mark.parametrize(
    "last", ["Total,,20.75,15", ",Grand total:,20.75,3.75", ",,20.75,15", "5,,20.75,15", ",Summe,20.76,\n,,,"]
)
def test_a_total_row_is_left_out_with_a_warning(tmp_path, last):
    content = SALES.replace("-4.5", "4.5").replace("10.25", "1.25") if last[0] == "5" else SALES
    table = table_of(tmp_path, f"{content}{last}\n")
    assert values(table) == values(table_of(tmp_path, content, "clean.csv"))
    assert "the last row is the sum of the others" in notes(table)


def test_a_total_of_amounts_with_signs_is_left_out(tmp_path):
    table = table_of(tmp_path, "item;net\na;600,50 €\nb;700,00 €\nTOTAL;1.300,50 €\n")
    assert values(table)["item"] == ["a", "b"]


@pytest.mark.parametrize(
    "content",
    [
        SALES + "Total Recall,,99,98\n",
        SALES + "5,2024-03-05,9000,9000\n",
        "x\n1\n2\n3\n6\n",
        "x,flag\n" + "5,0\n" * 20 + "5,1\n,1\n",
        "x,y,z\n" + "1,2,3\n" * 20 + "20,2,3\n",
    ],
)
def test_a_last_row_that_is_merely_large_or_a_sum_by_chance_is_kept(tmp_path, content):
    table = table_of(tmp_path, content)
    assert (len(next(iter(values(table).values()))), notes(table)) == (content.count("\n") - 1, "")


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_the_defaults_of_r_are_read(tmp_path, delimiter):
    content = '"mpg"|"note"\n"Mazda RX4"|21|"a \\"fast\\", red car"\n"Valiant"|NA|"15\\""\n'.replace("|", delimiter)
    expected = {"column_1": ["Mazda RX4", "Valiant"], "mpg": [21, None], "note": ['a "fast", red car', '15"']}
    assert values(table_of(tmp_path, content)) == expected


def test_one_column_may_have_row_names(tmp_path):
    assert values(table_of(tmp_path, '"x"\n"1",5\n"2",6\n')) == {"column_1": [1, 2], "x": [5, 6]}


def test_an_escaped_quote_may_come_late_and_span_lines(tmp_path):
    content = "n,s\n" + "1,x\n" * 300 + '2,"say \\"a\nb\\" \\\\"\n3,"z"\n'
    assert values(table_of(tmp_path, content))["s"][-2:] == ['say "a\nb" \\\\', "z"]


def test_a_backslash_before_a_closing_quote_is_kept(tmp_path):
    content = 'n,s,t\n1,"C:\\temp\\","a ""b"""\n2,"D:\\",5" disk\n'
    assert values(table_of(tmp_path, content)) == {"n": [1, 2], "s": ["C:\\temp\\", "D:\\"], "t": ['a "b"', '5" disk']}


def test_commas_that_a_spreadsheet_added_to_each_line_are_no_column(tmp_path):
    table = table_of(tmp_path, "a;b;;,,\n2,5;1,5;;\n2;0,5;;,\n;;;,,\n")
    assert values(table) == {"a": [2.5, 2], "b": [1.5, 0.5]}


@pytest.mark.parametrize(
    ("whole", "other", "warned"),
    [
        (2**53 + 1, "0.5", True),
        (-(2**53) - 1, "1.2e17", True),
        (10**25 + 1, "0.5", True),
        (2**53 + 1, "7", False),
        (1_700_000_000_000_001, "0.5", False),
    ],
)
def test_long_whole_numbers_that_become_doubles_draw_a_warning(tmp_path, whole, other, warned):
    (shard,) = table_of(tmp_path, f"id,a\n1,1\n{whole},2\n{other},3\n").shards
    said = [note for note in shard.csv.notes if f'data row 2: column "id" holds "{whole}"' in note]
    assert len(said) == len(shard.csv.notes) == warned


@pytest.mark.parametrize("sound_first", [True, False])
def test_a_stray_byte_is_refused_though_the_sound_accents_are_far_from_it(tmp_path, monkeypatch, sound_first):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 2**22)
    filler, ends = b"plain,1\n" * 60_000, ["Köln,1\nNîmes,2\n".encode(), b"Li\xe8ge,3\n"]
    content = b"city,n\n" + filler + filler.join(ends if sound_first else ends[::-1]) + filler
    assert "is UTF-8 but for the byte 0xe8 after" in refusal(tmp_path, content, "t.csv")
