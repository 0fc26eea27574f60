"""Whatever a line of JSON holds comes back, is named in a warning, or is refused with its line."""

import json
import math
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.tables.mutating import mutated, outcome
from tests.tables.text.jsonlines.test_jsonlines import any_block_size, lines  # noqa: F401
from tests.tables.text.reading import notes, refusal, save, table_of, values
from typicality.tables.text.jsonlines import json_blocks, json_reader

LONG = 2**63 + 1


def table_with(folder, *written):
    return table_of(folder, lines(*({"n": 1, "x": value} for value in written)), "t.jsonl")


@pytest.mark.parametrize(
    ("written", "read", "path"),
    [
        ([1, LONG, None], ["1", str(LONG), None], "x"),
        ([1, -LONG], ["1", str(-LONG)], "x"),
        ([1, 10**400], ["1", str(10**400)], "x"),
        ([[1], [2, LONG]], [["1"], ["2", str(LONG)]], "x"),
        ([{"p": 1, "q": [1]}, {"p": 2, "q": [LONG]}], [{"p": 1, "q": ["1"]}, {"p": 2, "q": [str(LONG)]}], "x.q"),
    ],
)
def test_integers_beyond_64_bits_keep_their_digits(tmp_path, written, read, path):
    table = table_with(tmp_path, *written)
    assert values(table)["x"] == read and f'"{path}" holds whole numbers beyond 64 bits' in notes(table)


def test_the_ends_of_int64_stay_numbers(tmp_path):
    table = table_with(tmp_path, 0, 2**63 - 1, -(2**63))
    assert (values(table)["x"], notes(table)) == ([0, 2**63 - 1, -(2**63)], "")


@pytest.mark.parametrize("long", [2**53 + 1, -(2**53) - 1, LONG])
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: [{"p": x}]], ids=["flat", "nested"])
def test_a_long_integer_beside_fractions_is_rounded_with_a_warning(tmp_path, wrap, long):
    for written in ([0.5, long], [1, long, 0.5]):
        table = table_with(tmp_path, *map(wrap, written))
        assert values(table)["x"] == [wrap(float(x)) for x in written]
        assert "may change their last digits" in notes(table)


def test_large_floats_and_digits_in_text_draw_no_warning(tmp_path):
    table = table_of(tmp_path, lines({"x": 0.5, "s": "a"}, {"x": 1e300, "s": f"a {LONG} b"}), "t.jsonl")
    assert (values(table)["x"], notes(table)) == ([0.5, 1e300], "")


def test_long_integers_can_still_be_a_feature(tmp_path):
    amounts = [k * 10**19 for k in (1, 2, 3, 6)]
    save(tmp_path, {"t.jsonl": lines(*({"x": x} for x in amounts))})
    typicality.run(tmp_path / "t.jsonl", features=["x"], degree=1, out=tmp_path / "out")
    written = pq.read_table(tmp_path / "out").to_pydict()
    assert written["x"] == list(map(str, amounts))
    assert written["outlier_score"] == pytest.approx([1 + (k - 3) ** 2 / 3.5 for k in (1, 2, 3, 6)])


@pytest.mark.parametrize(
    ("written", "read", "warning"),
    [
        (
            [{"p": 1, "q": 2}, {"p": "?", "q": 3}],
            [{"p": "1", "q": 2}, {"p": "?", "q": 3}],
            '"x.p" holds numbers',
        ),
        ([{"p": [1], "q": 2}, {"p": True, "q": 3}], [{"p": "[1]", "q": 2}, {"p": "true", "q": 3}], '"x.p" holds bool'),
        ([[1], [0.5, "a"]], [["1"], ["0.5", "a"]], '"x" holds numbers and strings'),
        ([{"p": 1}, "none"], ['{"p": 1}', "none"], '"x" holds objects and strings'),
        ([{"p": 1, "q": {}}, {"p": 2}], [{"p": 1, "q": "{}"}, {"p": 2, "q": None}], ""),
    ],
)
def test_a_stray_value_makes_only_its_own_place_text_and_says_so(tmp_path, written, read, warning):
    table = table_with(tmp_path, *written)
    assert values(table)["x"] == read and (warning in notes(table) if warning else not notes(table))


def test_a_scan_finds_the_stray_member(tmp_path):
    rows = [{"box": {"w": "heavy" if k == 70 else k % 17 + 0.5, "h": k % 5 + k / 99}} for k in range(200)]
    result = typicality.scan(save(tmp_path, {"t.jsonl": lines(*rows)}) / "t.jsonl")
    assert (result.suspects.row[0], result.suspects.reason[0]) == (70, "box.w")


def nested(brackets, depth):
    return brackets[0] * depth + "1" + brackets[1] * depth


@pytest.mark.parametrize("brackets", [("[", "]"), ('{"a": ', "}")])
def test_deep_values_are_written_as_they_are_or_as_text(tmp_path, brackets):
    deep, deeper = nested(brackets, 48), nested(brackets, 49)
    save(tmp_path, {"t.jsonl": f'{{"x": 1}}\n{{"x": 2}}\n{{"x": 4, "p": {deep}, "q": {deeper}}}\n'})
    typicality.run(tmp_path / "t.jsonl", degree=1, out=tmp_path / "out")
    last = pq.read_table(tmp_path / "out").to_pylist()[-1]
    assert (last["p"], last["q"]) == (json.loads(deep), deeper)


@pytest.mark.parametrize("depth", [200, 100_000])
@pytest.mark.parametrize("brackets", [("[", "]"), ('{"a": ', "}"), ('["]\\"]", ', "]")])
def test_a_value_that_is_too_deep_is_refused_with_its_line(tmp_path, brackets, depth):
    reason = refusal(tmp_path, f'{{"x": 1}}\n{{"x": 2, "p": {nested(brackets, depth)}}}\n', "t.jsonl")
    assert "line 2" in reason and "more than 200 levels" in reason


def test_brackets_in_text_and_side_by_side_are_not_depth(tmp_path):
    for value in ("[" * 500, [[1]] * 500):
        assert values(table_with(tmp_path, value, value))["x"] == [value, value]


@pytest.mark.parametrize(
    ("line", "read", "warning"),
    [
        ('{"x": "b", "x": "c"}', ["c"], 'line 2: the key "x" is repeated'),
        (r'{"x": "b\ud83d"}', ["b\ufffd"], r"line 2: \ud83d is half of a character"),
        (r'{"x": "b", "\uDE00": 1}', ["b"], r"line 2: \uDE00 is half of a character"),
        (r'{"x": "\ud83d\ude00 \\ud83d"}', ["😀 \\ud83d"], ""),
        ('\ufeff{"x": "b"}', ["b"], ""),
        ('{"x": "b"}{"x": "c"} {"x": "d"}', ["b", "c", "d"], ""),
    ],
)
def test_an_odd_line_is_read(tmp_path, line, read, warning):
    table = table_of(tmp_path, f'{{"x": "a"}}\n{line}\n{{"x": "z"}}\n', "t.jsonl")
    assert values(table)["x"] == ["a", *read, "z"]
    assert warning in notes(table) if warning else not notes(table)


def test_every_spelling_of_infinity_is_read(tmp_path):
    table = table_of(tmp_path, '{"x": Inf, "s": "Inf"}\n{"x": -Infinity}\n{"x": -Inf}\n', "t.jsonl")
    assert values(table) == {"x": [math.inf, -math.inf, -math.inf], "s": ["Inf", None, None]}


@pytest.mark.parametrize("line", ['{"x": 2} null', '{"x": 2} null {"x": 3}', '{"x":\n{"y": 1}}', '{"x": 2},'])
def test_a_line_with_more_or_less_than_objects_is_refused(tmp_path, line):
    assert "line 2" in refusal(tmp_path, f'{{"x": 1}}\n{line}\n', "t.jsonl")


def test_a_key_cannot_pass_for_the_parsed_view_of_another(tmp_path):
    assert "zero byte in the key" in refusal(tmp_path, lines({"x": "1", "x\0parsed": "a"}), "t.jsonl")


def test_keys_that_are_data_do_not_become_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(json_reader, "BLOCK_CHARACTERS", 2**20)
    keyed = [{f"k{k}": k} for k in range(10_001)]
    assert "over 10,000 different keys" in refusal(tmp_path, lines(*keyed), "t.jsonl")
    for written in (keyed, [[each] for each in keyed]):
        assert list(map(json.loads, values(table_with(tmp_path, *written))["x"])) == written


def test_a_block_is_cut_up_where_its_cells_would_be_many(tmp_path, monkeypatch):
    monkeypatch.setattr(json_blocks, "_MOST_CELLS", 100)
    table = table_of(tmp_path, lines(*({f"k{k}": k} for k in range(30))), "t.jsonl")
    assert pa.table(values(table)).to_pylist() == [
        {f"k{j}": k if j == k else None for j in range(30)} for k in range(30)
    ]


def random_maker(rng, depth=0):
    """A function that makes values of one shape, with a rare one of another."""
    kind = rng.choice(["int", "float", "text", "bool", "long"] + ["list", "object"] * (3 - depth))
    parts = {key: random_maker(rng, depth + 1) for key in rng.sample("pqr", 2)} if kind in ("list", "object") else {}
    usual = {
        "int": lambda: rng.randrange(-9, 9),
        "float": lambda: rng.choice([rng.random(), 3, 1e300]),
        "text": lambda: rng.choice(["é", 'a"}', "b\\", "😀", "x\ny"]),
        "bool": lambda: rng.random() < 0.5,
        "long": lambda: rng.choice([1, 2**53 + 1, LONG, -(10**30)]),
        "list": lambda: [next(iter(parts.values()))() for _ in range(rng.randrange(3))],
        "object": lambda: {key: make() for key, make in parts.items() if rng.random() < 0.8},
    }[kind]
    return lambda: usual() if rng.random() < 0.85 else rng.choice([None] * 20 + [{}, [], 0.5, True, "w"])


def is_same(read, written, may_round):
    if isinstance(read, str) and not isinstance(written, str):
        return json.loads(read) == written
    if isinstance(written, dict):
        return written.keys() <= read.keys() and all(is_same(read[k], written.get(k), may_round) for k in read)
    if isinstance(written, list):
        return len(read) == len(written) and all(is_same(a, b, may_round) for a, b in zip(read, written, strict=True))
    if isinstance(read, bool) != isinstance(written, bool):
        return False
    return read == written or (may_round and isinstance(written, int) and read == float(written))


def random_rows(rng):
    makers = {key: random_maker(rng) for key in "xy"}
    return [{"n": n} | {key: make() for key, make in makers.items()} for n in range(8)]


def test_any_values_come_back(tmp_path, seeds=range(80)):
    for seed in seeds:
        written = random_rows(random.Random(seed))
        found = outcome(tmp_path / "t.jsonl", lines(*written).encode())
        may_round = any("float64" in warning for warning in found.warnings)
        for key, column in found.columns.items():
            assert is_same(column, [row[key] for row in written], may_round), seed


def test_damaged_lines_give_every_row_or_are_refused(tmp_path, seeds=range(250)):
    for seed in seeds:
        rng = random.Random(seed)
        content = mutated(lines(*random_rows(rng)).encode(), rng)
        found = outcome(tmp_path / "t.jsonl", content)
        assert found.refusal or found.rows == content.count(b'{"n"') or found.rows == len(content.splitlines()), seed
