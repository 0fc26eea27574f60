"""A JSON array of objects is read as its items would be, one on each line."""

import gzip
import json
import random

import pytest

from tests.tables.mutating import mutated, outcome
from tests.tables.text.jsonlines.test_bad_json_lines import malformed_rows
from tests.tables.text.jsonlines.test_json_values import random_rows
from tests.tables.text.jsonlines.test_jsonlines import any_block_size, lines  # noqa: F401
from tests.tables.text.reading import refusal, save, table_at, table_of, values

ITEMS = [{"n": 1, "s": 'é"],\\', "p": [{"q": 1}]}, {"n": 2, "s": "{\n"}, {"n": 3}]
VALUES = {"n": [1, 2, 3], "s": ['é"],\\', "{\n", None], "p": [[{"q": 1}], None, None]}
SAVED_AS = {
    "one line": json.dumps(ITEMS),
    "indented": json.dumps(ITEMS, indent=2, ensure_ascii=False).replace("\n", "\r\n") + "\r\n",
    "utf-16": json.dumps(ITEMS, ensure_ascii=False).encode("utf-16"),
    "gzip": gzip.compress(json.dumps(ITEMS).encode()),
    "a last comma": json.dumps(ITEMS)[:-1] + ",\n]",
    "two arrays": json.dumps(ITEMS[:2]) + "\n" + json.dumps(ITEMS[2:]),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_table(tmp_path, form):
    assert values(table_of(tmp_path, SAVED_AS[form], "t.json")) == VALUES


def test_any_values_come_back_as_from_json_lines(tmp_path, seeds=range(25)):
    for seed in seeds:
        rows = random_rows(random.Random(seed))
        array = table_of(tmp_path, json.dumps(rows, indent=seed % 2 or None), "t.json")
        assert values(array) == values(table_of(tmp_path, lines(*rows), "t.jsonl")), seed


def test_an_item_that_is_no_object_is_a_malformed_row(tmp_path):
    content = '[\n{"n": 1},\n\nnull,\n{"n": oops},\n{"n": 4}]'
    table = table_of(tmp_path, content, "t.json", keep_bad_lines=True)
    assert values(table) == {"n": [1, None, None, 4]}
    assert [(row.sentence(), row.text) for row in malformed_rows(table).values()] == [
        ("item 2 is not a whole JSON object", "null"),
        ("item 3 is not a whole JSON object", '{"n": oops}'),
    ]
    assert 'item 2: "null" is not a whole JSON object' in refusal(tmp_path, content, "t.json")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"n": 1},\n{"n": 2}', "ends inside its JSON array"),
        ('[{"n": 1},\n{"n: 2},\n{"n": 3}]', "line 2: a string is not closed"),
        ('[{"n": 1},\n{"n": 2}},\n{"n": 3}]', "line 2: the brackets do not match"),
        ('[{"n": 1}]\n\ndone', "line 3: text follows the array"),
        ('{"data": [{"n": 1}]}', "jq -c '.data[]'"),
        ('```json\n[{"n": 1}]\n```', "does not start with a JSON object"),
        ("[[1, 2], [3, 4]]", "neither JSON Lines nor an array of objects"),
    ],
)
def test_an_array_whose_items_cannot_be_told_apart_is_refused(tmp_path, content, cause):
    assert cause in refusal(tmp_path, content, "t.json")


def test_a_folder_of_arrays_is_read_but_one_beside_json_lines_is_taken_for_their_schema(tmp_path):
    assert table_at(save(tmp_path, {"1.json": json.dumps(ITEMS), "2.json": json.dumps(ITEMS)})).rows == 6
    assert table_at(save(tmp_path, {"3.json": lines(*ITEMS[:2])})).rows == 2


def test_a_damaged_array_gives_every_row_or_is_refused(tmp_path, seeds=range(100)):
    sound = json.dumps([{"n": n, "s": "a"} for n in range(6)], indent=1).encode()
    for seed in seeds:
        content = mutated(sound, random.Random(seed))
        found = outcome(tmp_path / "t.json", content)
        assert found.refusal or found.rows == content.count(b"{"), seed
