"""A line that is not a JSON object is kept in its place, with its text."""

import json
import random

import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import cloud
from tests.tables.mutating import mutated
from tests.tables.text.jsonlines.test_jsonlines import any_block_size  # noqa: F401
from tests.tables.text.packing.test_packing import zipped
from tests.tables.text.reading import inspect, notes, save, table_of, values
from typicality.errors import InputError
from typicality.tables.shards import Shard
from typicality.tables.table import Table
from typicality.tables.tasks import plan_tasks, read_marked

SOUND = [json.dumps({"n": n, "a": a, "b": b, "s": "é"}).encode() for n, (a, b, _) in enumerate(cloud(100))]
DEEP = '{"other": ' + "[" * 300 + "]" * 300 + "}"
#: By row: what is written, and what the output says of it.
BAD = {
    0: (b'0.25, "s": "x"}', "line 1 is not a whole JSON object"),
    7: (b"[1, 2]", "line 8 is not a whole JSON object"),
    8: (DEEP.encode(), "line 9 is nested more than 200 levels deep"),
    50: (b'{"s": "\xe9"}', "line 51 has a byte that is not valid in the file's encoding"),
    104: (b'{"n": 100, "a": 0.', "line 105 is not a whole JSON object"),
}


def with_bad_lines():
    lines = list(SOUND)
    for row, (text, _) in BAD.items():
        lines.insert(row, text)
    return b"\n".join(lines)


def malformed_rows(table):
    parts = (part for task in plan_tasks(table.shards, 1, 1) for part in read_marked(task, table.schema([]), 1000))
    return {start + k: row for start, _, malformed in parts for k, row in malformed.items()}


@pytest.mark.parametrize("name", ["t.jsonl", "t.json"])
def test_a_scan_keeps_flags_and_explains_each_bad_line(tmp_path, name):
    result = typicality.scan(save(tmp_path, {name: with_bad_lines()}) / name, out=tmp_path / "out")
    rows = pq.read_table(tmp_path / "out").to_pylist()
    assert [row["n"] for k, row in enumerate(rows) if k not in BAD] == list(range(100))
    for k, (text, note) in BAD.items():
        expected = None, True, text.decode(errors="backslashreplace"), note
        assert (rows[k]["n"], rows[k]["is_outlier"], rows[k]["malformed_text"], rows[k]["outlier_note"]) == expected
    assert any("5 rows are malformed" in warning for warning in result.warnings)


@pytest.mark.parametrize("line", [b"oops", b'{"s": "\xe9"}'])
def test_other_commands_stop_and_name_the_option(tmp_path, line):
    path = save(tmp_path, {"t.jsonl": b"\n".join([*SOUND, line])}) / "t.jsonl"
    with pytest.raises(InputError, match="--keep-bad-lines"):
        typicality.run(path, degree=1, out=tmp_path / "out")
    result = typicality.run(path, degree=1, out=tmp_path / "out", keep_bad_lines=True)
    assert (result.rows_read, result.rows_scored) == (101, 100)


def test_a_line_is_bad_whichever_keys_are_read(tmp_path):
    content = b"\n".join([SOUND[0], b'{"n": 1, "other": ' + b"[" * 100_000 + b"]" * 100_000 + b"}"])
    table = table_of(tmp_path, content, "t.jsonl", keep_bad_lines=True)
    assert values(table, ["n"]) == {"n": [0, None]} and list(malformed_rows(table)) == [1]


def test_a_bad_line_in_an_archive_is_placed_in_its_member(tmp_path):
    content = zipped({"1.jsonl": SOUND[0], "2.jsonl": b"\n".join([SOUND[1], b"", b"oops"])})
    table = table_of(tmp_path, content, "t.zip", keep_bad_lines=True)
    assert values(table)["n"] == [0, 1, None] and "t.zip/2.jsonl: 1 row is malformed" in notes(table)
    assert malformed_rows(table)[2].sentence() == "line 3 of 2.jsonl is not a whole JSON object"


@pytest.mark.parametrize(
    ("content", "remedy"),
    [(json.dumps({"a": [*range(9), {}]}, indent=1).encode(), "jq -c"), (b'{"s": "\xe9"}\n' * 9, "--csv-encoding")],
)
def test_a_file_of_bad_lines_is_refused_all_the_same(tmp_path, content, remedy):
    (found,) = inspect(save(tmp_path, {"t.jsonl": content}) / "t.jsonl", keep_bad_lines=True)
    assert "most lines" in found.reason and remedy in found.reason


def test_every_line_of_a_damaged_file_is_a_row_with_its_values_or_its_text(tmp_path, seeds=range(100)):
    for seed in seeds:
        content = mutated(b"\n".join(SOUND[:8]), random.Random(seed))
        (found,) = inspect(save(tmp_path, {"t.jsonl": content}) / "t.jsonl", keep_bad_lines=True)
        if not isinstance(found, Shard):
            assert b"\0" in content or b"\n" not in content or content.startswith(b"["), seed
            continue
        lines = [line for line in content.splitlines() if line.strip()]
        read, malformed = values(Table([found])), malformed_rows(Table([found]))
        assert found.rows >= len(lines), seed  # A lost line break leaves two rows on a line.
        for k, line in enumerate(lines if found.rows == len(lines) else ()):
            if k in malformed:
                assert malformed[k].text == line.replace(b"\0", rb"\x00").decode(errors="backslashreplace"), seed
            else:
                written = {key: value for key, value in json.loads(line).items() if value != ""}
                assert {key: read[key][k] for key in written} == written, seed


@pytest.mark.parametrize("line", [b"\0" * 4096, b'{"n": 7}\0{"n": 8}', b'{"n": 7, "s": "\0\0"}'])
@pytest.mark.parametrize("place", [2, 100])
def test_zero_bytes_spoil_only_their_row(tmp_path, line, place):
    table = table_of(tmp_path, b"\n".join([*SOUND[:place], line, *SOUND[place:]]), "t.jsonl", keep_bad_lines=True)
    assert values(table)["n"] == [*range(place), None, *range(place, 100)]
    assert malformed_rows(table)[place].sentence() == f"line {place + 1} has a zero byte"
