"""A CSV file that workers share gives what one reader gives, who goes through it from end to end."""

import gzip
import io
import pickle
import random
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster, get_task_stream

import typicality
from tests.tables.text.delimited.test_csv_properties import PIECES, damaged, encoded, random_rows, written
from tests.tables.text.reading import table_of, values
from typicality.engine.reading import large_text
from typicality.errors import InputError, RunError
from typicality.tables import shards, tasks
from typicality.tables.storage.ranges import RemoteFile
from typicality.tables.text import formats
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited import splitting
from typicality.tables.text.delimited.csv_batches import batches
from typicality.tables.text.delimited.sharing import Crew
from typicality.tables.text.malformed import MARKS

#: What a column mostly holds, and what turns up in it now and then.
COLUMNS = [
    (["1", "22", "333"], ["4.5", "007", "9" * 17, "9" * 30, "1O", "C70009", "A1", "B2", "NA"]),
    (["2024-03-01", "2024-03-25"], ["2024-02-30", "2024-03-01 10:00", "2024-03-01T10:00Z", "1500-01-01", "soon"]),
    (["2024-03-01T10:00+01:00"], ["2024-03-01", "2024-03-01 10:00", "2024-03-01T10:00:00.123456789Z"]),
    (["01/03/24", "02/03/24"], ["25/03/24", "03/25/24", "01/03/99"]),
    (["$1.50", "$2"], ["€3", "$1,5", "4%", "free"]),
    ([f"X{k}" for k in range(60)] + [str(k) for k in range(90)], ["1.5"]),
]


def travelled(value):
    return pickle.loads(pickle.dumps(value))


def in_turn(work, items):
    return [travelled(travelled(work)(travelled(item))) for item in items]


def outcome(data, options, *, shared):
    open_file = partial(io.BytesIO, data)
    try:
        crew = Crew(open_file, 3, in_turn) if shared else None
        layout = formats.scan(open_file, "t.csv", options, named=True, helpers=crew)
    except InputError as error:
        return str(error)
    names = [*layout.schema.names, MARKS.name]
    if shared:
        groups = [range(k, k + 1) for k in range(len(layout.row_groups))]
        parts = [part for g in groups for part in formats.batches(open_file, "t.csv", layout.for_groups(g), names, g)]
    else:
        parts = batches(open_file, "t.csv", layout, names)
    return layout, layout.row_groups, pa.Table.from_batches(parts, layout.schema.append(MARKS)).to_pydict()


def awkward_text(rng):
    data = encoded(written(random_rows(rng, PIECES), rng), rng)
    return damaged(data, rng) if rng.random() < 0.7 else data


def awkward_values(rng):
    columns = rng.sample(COLUMNS, 2)
    rows = [[rng.choice(rare if rng.random() < 0.03 else usual) for usual, rare in columns] for _ in range(60)]
    return "".join(written([["a", "b"], *rows], rng)).encode()


def awkward_ending(rng):
    """A total, then empty rows. Some writers leave off the last field, and some name a column only by using it."""
    lines = [f"{k},{2 * k}" + rng.choice([",x", ",x", ""] if k % 2 else [",x"]) for k in range(rng.choice([40, 700]))]
    total = sum(range(len(lines)))
    lines[-3] += rng.choice(["", ",y"])
    lines += [f"{total},{2 * total},Total"] * rng.randint(0, 1) + [",,"] * rng.choice([0, 200])
    return "\n".join([rng.choice(["a,b,c", "a,b,c,"]), *lines]).encode()


@pytest.mark.parametrize(("make", "files"), [(awkward_text, 30), (awkward_values, 12), (awkward_ending, 6)])
def test_the_layout_the_rows_and_the_errors_are_those_of_one_reader(make, files, monkeypatch):
    rng, in_blocks = random.Random(0), 0
    for _ in range(files):
        data, options = make(rng), CsvOptions(keep_bad_lines=rng.random() < 0.8)
        monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", len(data) // rng.choice([3, 12]) + 1)
        try:
            if not formats.can_be_shared(partial(io.BytesIO, data), "t.csv", options, named=True):
                continue
        except InputError:
            continue
        expected = outcome(data, options, shared=False)
        assert outcome(data, options, shared=True) == expected, data
        in_blocks += not isinstance(expected, str) and len(expected[1]) > 1
    assert in_blocks > files / 3


def test_times_are_read_in_the_light_of_the_rows_that_another_task_has(monkeypatch):
    """By themselves, the later rows are all timestamps without a zone."""
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 100)
    times = ["2024-03-01T10:00+01:00"] * 5 + ["2024-03-02"] * 45 + ["2024-03-03 10:00"] + ["2024-03-02"] * 50
    data = "\n".join(["when", *times]).encode()
    layout, *_ = found = outcome(data, CsvOptions(), shared=True)
    assert '"2024-03-03 10:00", without one' in layout.meanings["when"].doubt
    assert found == outcome(data, CsvOptions(), shared=False)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_line_end_may_fall_between_two_reads(tmp_path, monkeypatch, ending):
    """Lines of an odd length put the end of a read at every place in a line."""
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 1000)
    numbers = list(range(10_000, 22_000))
    table = table_of(tmp_path, ending.join(["n", *map(str, numbers)]) + ending)
    assert len(table.shards[0].row_groups) > 50 and values(table) == {"n": numbers}


@pytest.mark.parametrize("change", [lambda text: text + "7,8\n", lambda text: text.replace("1,2\n1,2", "1,22222", 1)])
def test_a_file_that_changes_between_the_passes_is_refused(tmp_path, monkeypatch, change):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 100)
    table = table_of(tmp_path, text := "a,b\n" + "1,2\n" * 200)
    (tmp_path / "t.csv").write_text(change(text))
    with pytest.raises(RunError, match="changed while it was being read"):
        values(table)


def test_a_task_travels_with_only_its_own_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 100)
    monkeypatch.setattr(tasks, "_LEAST_TASK_VALUES", 1)
    table = table_of(tmp_path, "a,b\n" + "1,2\n" * 4000)
    (piece,) = travelled(tasks.plan_tasks(table.shards, 1, 1)[5]).pieces
    assert list(piece.shard.csv.blocks) == list(piece.groups) and len(piece.shard.row_groups) > 100


@pytest.mark.parametrize("pack", [bytes, partial(gzip.compress, compresslevel=0)])
def test_remote_text_is_fetched_in_a_few_long_requests(pack):
    data, requests = pack(b"a,b\n" + (b"1," + b"x" * 997 + b"\n") * 12_000), []

    def request(start, end):
        requests.append(end - start)
        return data[start:end]

    layout = formats.scan(partial(RemoteFile, request, len(data), "t.csv"), "t.csv", CsvOptions(), named=True)
    assert layout.rows == 12_000 and len(requests) < 30 and sum(requests) < 1.3 * len(data)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        client.run(lambda: setattr(splitting, "BLOCK_CHARACTERS", 9000))
        yield client


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 9000)
    monkeypatch.setattr(shards, "_LEAST_KEPT_BYTES", 0)
    monkeypatch.setattr(large_text, "_LEAST_SHARED_BYTES", 0)
    monkeypatch.setattr(tasks, "_LEAST_TASK_VALUES", 1000)


def messy_text():
    """Row 3,000 has a field too many. Every seventh row has two lines, of which the second looks like a row."""
    x = np.random.default_rng(0).normal(size=(6000, 2)).round(4)
    lines = [f"{a},{b}," + ("plain" if k % 7 else '"é ""two""\r\n1,2,lines"') for k, (a, b) in enumerate(x)]
    lines[3000] += ",more"
    return "\r\n".join(["a,b,note", *lines, ""]).encode()


@pytest.mark.parametrize("packing", ["plain", "gzip"])
def test_a_cluster_shares_a_plain_file_and_gives_what_threads_give(tmp_path, client, all_are_large, packing):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/1.csv").write_text("a,b,note\n0.5,0.5,small\n")
    (tmp_path / "in/2.csv").write_bytes(messy_text() if packing == "plain" else gzip.compress(messy_text()))
    options = {"degree": 2, "keep_bad_lines": True, "only_outliers": True, "contamination": 0.2}
    expected = typicality.run(tmp_path / "in", out=tmp_path / "threads", workers=2, **options)
    with get_task_stream(client) as stream:
        found = typicality.run(tmp_path / "in", out=tmp_path / "cluster", **options)
    assert found.warnings == expected.warnings and "line 3,431 has 4 fields" in " ".join(found.warnings)
    pd.testing.assert_frame_equal(pd.read_parquet(found.out), pd.read_parquet(expected.out), rtol=1e-9)
    steps = Counter(task["key"][0].partition("-")[0] for task in stream.data)
    counts = [steps[step] for step in ("parse", "fit", "score")]
    assert min(counts) > 5 if packing == "plain" else max(counts) <= 2


def test_a_cluster_names_the_first_bad_line(tmp_path, client, all_are_large):
    (tmp_path / "in.csv").write_bytes(messy_text() + b"1,2,3\n" * 3000 + b"1\n")
    with pytest.raises(InputError, match="line 3431: expected 3 fields, found 4"):
        typicality.run(tmp_path / "in.csv", out=tmp_path / "out")
