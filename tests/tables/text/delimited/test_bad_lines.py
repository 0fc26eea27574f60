"""Malformed rows, comments, a SQL client's lines and odd headers."""

import io
import zipfile

import pytest

from tests.tables.text.reading import inspect, notes, save, table_of, values
from typicality.tables.tasks import plan_tasks, read_marked
from typicality.tables.text.delimited import splitting

HEADER = "id,city,size\n"
ROWS = "1,Bonn,2.5\n2,Köln,3.5\n3,Bonn,4.5\n"
VALUES = {"id": [1, 2, 3], "city": ["Bonn", "Köln", "Bonn"], "size": [2.5, 3.5, 4.5]}


@pytest.fixture(autouse=True, params=[7, 1 << 20], ids=["many blocks", "one block"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", request.param)


def kept(folder, content, name="t.csv"):
    return table_of(folder, content, name, keep_bad_lines=True)


def malformed(table):
    """By row: its sentence and its text."""
    tables = (each for task in plan_tasks(table.shards, 1, 1) for each in read_marked(task, table.schema([]), 1000))
    return {start + k: (row.sentence(), row.text) for start, _, rows in tables for k, row in rows.items()}


def strict_refusal(folder, content):
    (found,) = inspect(save(folder, {"t.csv": content}) / "t.csv")
    return found.reason


@pytest.mark.parametrize(
    ("line", "sentence"),
    [
        ("9,Halle, Saale,7", "has 4 fields, where the header has 3"),
        ('9, "a \\"b\\"",x,7', "has 4 fields, where the header has 3"),
        ("9,7", "has 2 fields, where the header has 3"),
        ("garbage", "has 1 field, where the header has 3"),
        ("#9,Bonn,x,7", "has 4 fields, where the header has 3"),
        ('9,"two\nlines",x,7', "has 4 fields, where the header has 3"),
        ('9,"Bonn,7', "has a quote that does not close a value"),
        ('9,Bonn,"7', "has a quote that does not close a value"),
    ],
)
@pytest.mark.parametrize("place", [0, 2, 6])
def test_a_malformed_row_keeps_its_place_and_text_and_types_no_column(tmp_path, line, sentence, place):
    lines = ROWS.splitlines() * 2
    content = HEADER + "\n".join([*lines[:place], line, *lines[place:]])
    table = kept(tmp_path, content)
    assert malformed(table) == {place: (f"line {place + 2} {sentence}", line)}
    assert values(table) == {name: [*(v * 2)[:place], None, *(v * 2)[place:]] for name, v in VALUES.items()}
    assert f"line {place + 2} {sentence}" in notes(table)
    assert f"line {place + 2}" in (refusal := strict_refusal(tmp_path, content)) and "--keep-bad-lines" in refusal


def test_lines_are_counted_as_an_editor_counts_them(tmp_path):
    content = "# note\r\n" + HEADER + '1,"a\r\nb",2\r\n\r\n,,\r\n' + ROWS + "4,5\r\n"
    assert malformed(kept(tmp_path, content)) == {4: ("line 10 has 2 fields, where the header has 3", "4,5")}


def test_a_table_with_no_header_is_not_said_to_have_one(tmp_path):
    assert malformed(kept(tmp_path, ROWS + "4,5\n"))[3][0] == "line 4 has 2 fields, where the table has 3 columns"


def test_the_line_of_an_archive_names_its_file(tmp_path):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("1.csv", HEADER + ROWS)
        archive.writestr("2.csv", HEADER + ROWS + "4,5\n")
    assert malformed(kept(tmp_path, data.getvalue(), "t.zip"))[6][0].startswith("line 5 of 2.csv has 2 fields")


@pytest.mark.parametrize("closing", ['8,"Bonn",7', '8,Bonn,7"', '8,"Bonn,7', '8,Bonn",7'])
def test_a_stray_quote_swallows_no_rows_though_a_later_one_could_close_it(tmp_path, closing):
    table = kept(tmp_path, HEADER + ROWS + '9,"Bonn,7\n' + ROWS + closing + "\n" + ROWS)
    assert values(table)["id"][:7] == [1, 2, 3, None, 1, 2, 3] and table.rows == 11


def test_quotes_that_chain_many_lines_together_leave_each_a_row(tmp_path):
    table = kept(tmp_path, HEADER + ROWS + '9,Bonn,"7\n' + '9,Bonn","7\n' * 50 + '9,Bonn",7,8\n')
    assert (table.rows, list(malformed(table))) == (55, list(range(3, 55)))


def test_an_empty_last_field_does_not_hide_shifted_cells(tmp_path):
    table = kept(tmp_path, "id,city,size,note\n" + ROWS.replace("\n", ",ok\n") + "9,Halle, Saale,7,\n8,Ulm,6,ok,\n")
    assert list(malformed(table)) == [3] and values(table)["size"] == [2.5, 3.5, 4.5, None, 6]


@pytest.mark.parametrize(("rows", "byte"), [(ROWS, 0xE9), (ROWS.replace("ö", "o"), 0x81)])
def test_a_stray_byte_spoils_only_its_row(tmp_path, rows, byte):
    content = (HEADER + rows).encode() + b"4,caf" + bytes([byte]) + b",1\n" + rows.encode()
    table = kept(tmp_path, content)
    assert malformed(table) == {
        3: ("line 5 has a byte that is not valid in the file's encoding", rf"4,caf\x{byte:x},1")
    }
    assert values(table)["id"] == [1, 2, 3, None, 1, 2, 3] and "--keep-bad-lines" in strict_refusal(tmp_path, content)


def test_a_file_in_another_encoding_is_still_refused(tmp_path):
    (found,) = inspect(save(tmp_path, {"t.csv": ("a,b\n" + "1,、。\n" * 9).encode("sjis")}), keep_bad_lines=True)
    assert "--csv-encoding" in found.reason


COMMENTED = {
    "prose as wide as the table": "# Logger\n# As is, no warranty, for research\n#\n" + HEADER + ROWS,
    "a list of the names": "# columns: id, city, size\n" + HEADER + ROWS,
    "no space": "#made 2024-03-01\n#by: me,you,them\n" + HEADER + ROWS,
    "more than a sample": "# some, more, words\n" * 20_000 + HEADER + ROWS,
    "an odd quote": '# says,"hello\n' + HEADER + ROWS.replace("\n2", '\n# and,"again\n2'),
    "below the header": HEADER + "# in metres\n" + ROWS,
    "between": HEADER + ROWS.replace("\n2", "\n#restarted\n  # twice, sadly, today\n2"),
    "below": HEADER + ROWS + "#\n# 3 rows, 0 errors, 1 warning\n",
}


@pytest.mark.parametrize("form", COMMENTED)
def test_comments_are_skipped_with_a_warning(tmp_path, form):
    table = kept(tmp_path, COMMENTED[form])
    assert values(table) == VALUES and "comment" in notes(table)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("#,name\n1,a\n2,b\n", {"#": [1, 2], "name": ["a", "b"]}),
        ("# made today\n# of cats,name\n1,a\n2,b\n", {"# of cats": [1, 2], "name": ["a", "b"]}),
        ("#name,city\nAl,Rome\nBo,Oslo\n", {"#name": ["Al", "Bo"], "city": ["Rome", "Oslo"]}),
        ("hex,name\n#ff0000,red\n#00ff00,green\n", {"hex": ["#ff0000", "#00ff00"], "name": ["red", "green"]}),
        ("# palette\n#hex,n\n#f00,1\n#0f0,2\n", {"#hex": ["#f00", "#0f0"], "n": [1, 2]}),
        ("#f00,1\n#0f0,2\nnone,3\n", {"column_1": ["#f00", "#0f0", "none"], "column_2": [1, 2, 3]}),
        ("song,n\n" + "a,1\n" * 20 + "# 9 Dream,2\n", {"song": [*"a" * 20, "# 9 Dream"], "n": [1] * 20 + [2]}),
        ('n,text\n1,"a\n# b\n"\n2,c\n', {"n": [1, 2], "text": ["a\n# b", "c"]}),
        ("Pets\n# of cats,name\n1,a\n2,b\n", {"# of cats": [1, 2], "name": ["a", "b"]}),
        ("# id,name,,\nx,a\ny,b\n", {"# id": ["x", "y"], "name": ["a", "b"]}),
        ("# rank,name\n# 1,a\n# 2,b\n", {"# rank": ["# 1", "# 2"], "name": ["a", "b"]}),
        ('#hex,name\n#f00,"a\nb"\n#0f0,c\n', {"#hex": ["#f00", "#0f0"], "name": ["a\nb", "c"]}),
        ("a,b\n---,---\nx,---\n", {"a": ["---", "x"], "b": ["---", "---"]}),
        ("a,b\n1,2\n#N/A,#N/A\n", {"a": [1, None], "b": [2, None]}),
        ("a,b\n--,--\n1,2\n", {"a": [None, 1], "b": [None, 2]}),
        ("log\nbegun\n3 rows selected\n", {"log": ["begun", "3 rows selected"]}),
    ],
)
@pytest.mark.parametrize("keep", [True, False])
def test_a_row_or_header_that_only_looks_like_a_comment_or_a_footer_is_kept(tmp_path, content, columns, keep):
    assert values(table_of(tmp_path, content, keep_bad_lines=keep)) == columns


BARS = (HEADER + ROWS).replace(",", " | ").splitlines()
BORDER = "+----+------+------+\n"
CLIENTS = {
    "psql unaligned": HEADER + ROWS + "(3 rows)\n",
    "psql": "\n".join([BARS[0], "---+------+-----", *BARS[1:], "(3 rows)", "", "Time: 0.412 ms"]),
    "psql in German": HEADER + ROWS + "(3 Zeilen)\n",
    "through a spreadsheet": HEADER + ROWS + "(3 rows),,\n",
    "sqlcmd": HEADER + "--,----,----\n" + ROWS + "\n(3 rows affected)\n\nCompletion time: 2024-03-01T10:00:00\n",
    "mysql": f"{BORDER}| {BARS[0]} |\n{BORDER}"
    + "".join(f"| {line} |\n" for line in BARS[1:])
    + f"{BORDER}3 rows in set (0.00 sec)\n",
    "sqlplus": "SQL> select id, city, size from t;\n\n"
    + "".join(f"{HEADER}---,----,----\n{line}\n\n" for line in ROWS.splitlines())
    + "3 rows selected.\n\nSQL> spool off\n",
    "pasted into Markdown": "```csv\n" + HEADER + ROWS + "```\n",
    "db2": HEADER + "--- ---- ----\n" + ROWS + "\n  3 record(s) selected.\n",
}


@pytest.mark.parametrize("client", CLIENTS)
def test_a_sql_clients_rules_and_footers_are_skipped_with_a_warning(tmp_path, client):
    table = kept(tmp_path, CLIENTS[client])
    assert values(table) == VALUES and "SQL client" in notes(table)


def test_the_footer_of_a_single_column_is_skipped(tmp_path):
    assert values(kept(tmp_path, "n\n1\n2\n(2 rows)\n")) == {"n": [1, 2]}


@pytest.mark.parametrize("line", ["# restarted", "(3 rows)"])
def test_without_the_option_such_a_line_is_refused_for_what_it_is(tmp_path, line):
    refusal = strict_refusal(tmp_path, f"{HEADER}{ROWS}{line}\n")
    assert "line 5 looks like" in refusal and "--keep-bad-lines" in refusal


def test_last_fields_that_a_writer_leaves_off_are_missing_values(tmp_path):
    rows = "1,Bonn,2.5,wet\n" + "2,Köln,3.5\n" * 60 + "3,Ulm\n" * 60 + "4,5.5,dry\n5\n" + "6,Ulm,1.5,dry\n" * 2
    table = kept(tmp_path, "id,city,size,note\n" + rows)
    assert values(table)["size"] == [2.5, *[3.5] * 60, *[None] * 62, 1.5, 1.5]
    assert list(malformed(table)) == [121, 122] and "left off in 120 rows" in notes(table)


def test_short_rows_are_malformed_if_their_writer_does_write_empty_last_fields(tmp_path):
    assert len(malformed(kept(tmp_path, HEADER + (ROWS + "4,Ulm,\n5,Ulm\n") * 5))) == 5


def test_a_short_row_of_words_is_not_taken_for_the_header(tmp_path):
    table = kept(tmp_path, "name,city,age\nAl,Rome\nBo,Oslo\nCy,Bern\nDi,Riga,33\n")
    assert values(table)["age"] == [None, None, None, 33]


def test_repeated_names_are_numbered(tmp_path):
    table = kept(tmp_path, "a,b,a,A_2,a\n1,2,3,4,5\n")
    assert values(table) == {"a": [1], "b": [2], "a_3": [3], "A_2": [4], "a_4": [5]}
    assert 'column 3 is called "a_3"' in notes(table)
    assert "--keep-bad-lines" in strict_refusal(tmp_path, "a,b,a\n1,2,3\n")


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize(
    ("rows", "third"), [("1,2,,\n" * 3 + "3,4,x,\n", [None, None, None, "x"]), ("1,2,5,\n3,4,6,\n", [5, 6])]
)
def test_values_under_blank_names_at_the_end_are_a_column(tmp_path, rows, third, keep):
    table = table_of(tmp_path, "a,b,,\n" + rows, keep_bad_lines=keep)
    assert list(table.columns) == ["a", "b", "column_3"] and values(table)["column_3"] == third


def test_blank_names_at_the_end_are_counted_as_the_rows_count_them(tmp_path):
    assert "expected 4 fields, found 5" in strict_refusal(tmp_path, "a,b,,\n1,2,,\n1,2,,\n1,2,3,,\n")


def test_a_header_with_an_open_quote_swallows_no_rows(tmp_path):
    assert values(table_of(tmp_path, 'id,"city,size\n' + ROWS)) == VALUES


def numbered_rows(start, count, form):
    return "".join(form.format(k=k, x=k % 7 + 0.5) + "\n" for k in range(start, start + count))


#: A header of the later rows, and their form.
CHANGES = {
    "a field more": ("", "{k},Bonn,{x},7"),
    "a word more": ("", "{k},Bonn,{x},new"),
    "a field in the middle": ("", "{k},Bonn,NRW,{x}"),
    "a field fewer": ("", "{k},{x}"),
    "a wider export": ("id,city,size,age\n", "{k},Bonn,{x},7"),
    "a narrower export": ("id,size\n", "{k},{x}"),
    "another delimiter": ("", "{k};Bonn;{x}"),
    "an export with another delimiter": ("id;city;size\n", "{k};Bonn;{x}"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("early", [3, 60])
@pytest.mark.parametrize("title", ["", "Sizes\n\n"])
def test_the_header_and_first_rows_are_no_title_of_later_rows_of_another_shape(tmp_path, change, early, title):
    header, form = CHANGES[change]
    later = header + numbered_rows(early, 90, form)
    content = title + HEADER + numbered_rows(0, early, "{k},Bonn,{x}") + later
    table = kept(tmp_path, content)
    assert list(table.columns) == ["id", "city", "size"] and values(table)["id"][:early] == list(range(early))
    assert [text for _, text in malformed(table).values()] == later.splitlines()
    assert "no header" not in notes(table)
    assert f"line {title.count(chr(10)) + early + 2}: expected 3 fields" in strict_refusal(tmp_path, content)


@pytest.mark.parametrize(
    ("early", "later", "first"),
    [
        ("{k},{x}", "{k},{x},7", "column_1"),
        ("name,city,state\nn{k},Bonn,NRW", "n{k},Bonn,NRW,new", "name"),
        ("name,city\nn{k},Bonn", "n{k},Bonn,NRW", "name"),
        ("x\n{k}", "{k},5", "x"),
    ],
)
def test_nor_are_those_of_a_table_with_no_header_no_numbers_or_one_column(tmp_path, early, later, first):
    header, _, form = early.rpartition("\n")
    table = kept(tmp_path, f"{header}\n" + numbered_rows(0, 30, form) + numbered_rows(30, 60, later))
    assert (next(iter(table.columns)), table.rows, list(malformed(table))) == (first, 90, list(range(30, 90)))


@pytest.mark.parametrize(
    "title",
    [
        "".join(f"Setting {k},{'on' if k % 2 else k}\n" for k in range(40)),
        "Station,Bonn\nLatitude,50.7\nLongitude,7.1\n",
        "latitude,longitude,height,zone\n50.7,7.1,60,CET\n\n",
    ],
)
def test_settings_above_a_header_are_still_a_title(tmp_path, title):
    table = kept(tmp_path, title + HEADER + ROWS * 20)
    assert values(table) == {name: column * 20 for name, column in VALUES.items()} and "text above" in notes(table)


def test_a_header_may_have_another_delimiter_than_the_rows(tmp_path):
    table = kept(tmp_path, HEADER + ROWS.replace(",", ";"))
    assert values(table) == VALUES and "the header is split at ','" in notes(table)


@pytest.mark.parametrize("header", [HEADER, '"id","city","size"\n'])
def test_an_extra_last_field_does_not_make_the_first_a_row_name(tmp_path, header):
    long = "7,Ulm,1.5,x\n8,Ulm,2.5,x\n9,Ulm,3.5,x\n"
    table = kept(tmp_path, header + long + "10,Bonn,4.5\n")
    assert values(table)["id"] == [None, None, None, 10] and list(malformed(table)) == [0, 1, 2]
    (found,) = inspect(save(tmp_path, {"t.csv": header + long}), keep_bad_lines=True)
    assert "too few names for a header: 3 fields, where the rows below have 4" in found.reason


def test_row_names_are_said_to_be_a_guess(tmp_path):
    assert "taken for a row name" in notes(kept(tmp_path, "x,y\n1,5,6\n2,7,8\n"))


@pytest.mark.parametrize("line", ["5,3 rows affected", "5,300 rows affected", "Time: 12,noon", "#1 Field,Austin"])
@pytest.mark.parametrize("place", [0, 3])
def test_a_row_that_starts_like_a_footer_or_a_comment_is_never_dropped(tmp_path, line, place):
    lines = ["1,done", "2,done", "3,done"]
    table = kept(tmp_path, "\n".join(["id,message", *lines[:place], line, *lines[place:]]))
    assert values(table)["message"][place] == line.split(",")[1] and table.rows == 4


@pytest.mark.parametrize("line", ["5,3 rows affected", "#1 Field,Austin", "#1 Field", "3 rows affected,Ulm,1,2"])
def test_such_a_row_with_other_fields_than_the_header_is_malformed(tmp_path, line):
    assert malformed(kept(tmp_path, f"{HEADER}{ROWS}{line}\n"))[3][1] == line


@pytest.mark.parametrize("line", ["4,Ul\0m,1", "4,Ul\0\0m,1", "4,Ul" + "\0" * 5000 + "1", "\0" * 512, "\0# x"])
def test_zero_bytes_spoil_only_their_row(tmp_path, line):
    table = kept(tmp_path, f"{HEADER}{ROWS}{line}\n{ROWS}")
    assert malformed(table) == {3: ("line 5 has a zero byte", line.replace("\0", r"\x00"))}
    assert values(table)["id"] == [1, 2, 3, None, 1, 2, 3]


def test_without_the_option_a_line_of_zero_bytes_is_refused_for_what_it_is(tmp_path):
    assert "line 5 has a zero byte" in strict_refusal(tmp_path, HEADER + ROWS + "\0" * 512)


@pytest.mark.parametrize(
    ("end", "line", "sentence"),
    [
        (",,,", "9,Halle,Saale,7,", "has 5 fields, where the header names 3 columns"),
        (",,,", "9,Ulm,1,,,,x", "has 7 fields, where the header has 6"),
        ("", "9,Ulm,1,,,,x", "has 7 fields, where the header names 3 columns"),
        ("", "9,Ulm", "has 2 fields, where the header names 3 columns"),
    ],
)
def test_blank_names_at_the_end_never_make_a_long_row_seem_short(tmp_path, end, line, sentence):
    table = kept(tmp_path, "id,city,size,,,\n" + ROWS.replace("\n", end + "\n") + line)
    assert malformed(table) == {3: (f"line 5 {sentence}", line)}


@pytest.mark.parametrize("again", ["id,city,size", '"id", "city", "size",', "\ufeffid,city,size"])
def test_a_repeated_header_is_a_malformed_row(tmp_path, again):
    table = kept(tmp_path, f"{HEADER}{ROWS}{again}\n{ROWS * 30}")
    assert malformed(table) == {3: ("line 5 repeats the header", again)}
    assert values(table)["size"][2:5] == [4.5, None, 2.5]


@pytest.mark.parametrize("content", ["word\nname\nword\n", "0,1,2\n5,6,7\n0,1,2\n"])
def test_a_row_may_equal_a_header_of_one_word_or_of_numbers(tmp_path, content):
    assert malformed(kept(tmp_path, content)) == {}


def test_zero_bytes_that_pad_the_values_of_most_rows_are_no_damage(tmp_path):
    table = kept(tmp_path, HEADER + "1,Bonn am Rhein\0,2.5\n" * 9)
    assert malformed(table) == {} and values(table)["size"] == [2.5] * 9
