"""JSON Lines."""

import json
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from tests.tables.text.reading import parsed, refusal, save, table_at, table_of, values
from typicality.tables.text.jsonlines import json_reader


@pytest.fixture(autouse=True, params=[1, 1 << 20], ids=["many blocks", "one block"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(json_reader, "BLOCK_CHARACTERS", request.param)


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


@pytest.mark.parametrize("name", ["t.jsonl", "t.NDJSON", "t.json", "t.log", "t"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_are_columns_in_the_order_first_seen(tmp_path, name, encoding):
    content = '\r\n{"b": 1, "a": "é"}\r\n\r\n{}\r\n{"c": true, "b": 2}'.encode(encoding)
    table = table_of(tmp_path, content, name)
    assert list(values(table).items()) == [("b", [1, None, 2]), ("a", ["é", None, None]), ("c", [None, None, True])]
    assert values(table, []) == {}


@pytest.mark.parametrize(
    ("written", "dtype", "read"),
    [
        ([1, None, 2**53 + 1], pa.int64(), [1, None, 2**53 + 1]),
        ([1, 2, 0.5], pa.float64(), [1, 2, 0.5]),
        ([None, None], pa.null(), [None, None]),
        ([1.234, "N/A", "2"], pa.float64(), [1.234, None, 2]),
        (["007", "12"], pa.string(), ["007", "12"]),
        (["2024-03-01", "later"], pa.string(), ["2024-03-01", "later"]),
        (["2024-03-01", None], pa.date32(), [date(2024, 3, 1), None]),
        (["2024-03-01T12:00:00+02:00"], pa.timestamp("us", "UTC"), [datetime(2024, 3, 1, 10, tzinfo=UTC)]),
        ([[], [None], [1], [0.5]], pa.list_(pa.float64()), [[], [None], [1], [0.5]]),
        (
            [{"p": 1}, {"q": "2024-03-01"}],
            pa.struct({"p": pa.int64(), "q": pa.string()}),
            [{"p": 1, "q": None}, {"p": None, "q": "2024-03-01"}],
        ),
        ([[1], {"p": "é"}, "x"], pa.string(), ["[1]", '{"p": "é"}', "x"]),
        ([{}, {}], pa.string(), ["{}", "{}"]),
    ],
)
def test_the_whole_file_settles_a_type(tmp_path, written, dtype, read):
    table = table_of(tmp_path, lines(*({"n": 1, "x": value} for value in written)), "t.jsonl")
    assert (table.columns["x"].type(), values(table)["x"], table.columns["x"].doubt) == (dtype, read, None)


def test_strings_have_a_parsed_view_and_a_word_among_numbers_is_a_doubt(tmp_path):
    rows = {"t": "03/25/2017", "s": "1.5", "x": 1, "m": -200.0}, {"t": None, "s": "2", "x": "oops", "m": 3}
    table = table_of(tmp_path, lines(*rows), "t.jsonl", missing=("-200",))
    assert [parsed(table, name) for name in "tsx"] == [[date(2017, 3, 25), None], [1.5, 2], [1, None]]
    assert 'data row 2: column "x" holds "oops"' in table.columns["x"].doubt
    assert values(table)["m"] == [None, 3]


def test_shards_may_differ_in_their_types(tmp_path):
    files = {"1.jsonl": lines({"x": 1, "y": 1, "s": {"p": 1}}), "2.jsonl": lines({"x": 0.5, "y": "a", "s": {"q": 2}})}
    structs = [{"p": 1, "q": None}, {"p": None, "q": 2}]
    assert values(table_at(save(tmp_path, files))) == {"x": [1, 0.5], "y": ["1", "a"], "s": structs}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": 1}\n\n{"a": 2\n', "line 3:"),
        ('{"a": 1}\nnull\n', 'line 2: "null" is not a whole JSON object'),
        ('{\n  "a": [1, 2]\n}\n', "one JSON document"),
        ('{"a": {"0": 1, "1": 2}}', "one JSON document"),
        (b'{"a": 1}\n{"a": "\xe9"}\n', "not valid utf-8"),
    ],
)
def test_what_is_not_json_lines_is_named(tmp_path, content, cause):
    assert cause in refusal(tmp_path, content, "t.json")
