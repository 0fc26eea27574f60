"""A large CSV file is parsed once, and gives what parsing it for each pass gives."""

import gzip
import shutil
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from distributed import Client, LocalCluster

import typicality
from typicality.tables import shards
from typicality.tables.text.delimited import csv_batches, csv_reader, scratch, spans, splitting
from typicality.tables.text.values.inference import SpellingCounts
from typicality.tables.text.values.letters import may_need_trimming
from typicality.tables.text.values.spellings import MISSING, SPELLINGS, is_among

ROWS = 6000


@pytest.fixture
def parses(monkeypatch):
    """Every file counts as large. The list grows by one whenever a file's text, or some of it, is parsed."""
    seen, blocks_in_order = [], spans.blocks_in_order
    monkeypatch.setattr(shards, "_LEAST_KEPT_BYTES", 0)
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 9000)
    monkeypatch.setattr("typicality.tables.tasks._LEAST_TASK_VALUES", 1000)
    for module in (csv_reader, csv_batches):
        monkeypatch.setattr(module, "blocks_in_order", lambda *given: seen.append(given[0]) or blocks_in_order(*given))
    monkeypatch.setattr(csv_batches, "blocks_at", lambda *given: seen.append(given[0]) or spans.blocks_at(*given))
    return seen


def table():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.normal(size=ROWS).round(4), "b": random.integers(0, 99, ROWS).astype(float)})
    frame.loc[ROWS - 9, "b"] = 0.5
    return frame.assign(note=np.where(np.arange(ROWS) % 7, "plain", 'two\nlines, "quoted" é'))


def scored(source, out, **options):
    typicality.run(source, out=out, degree=2, **options)
    return pd.read_parquet(out)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("packing", ["plain", "gzip", "zip"])
def test_the_text_is_parsed_once_and_scored_in_several_tasks(tmp_path, parses, packing, workers):
    frame, path = table(), tmp_path / "in.csv"
    if packing == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("1.csv", frame[:2000].to_csv(index=False))
            archive.writestr("2.csv", frame[2000:][["note", "b", "a"]].to_csv(index=False))
    else:
        path.write_bytes((gzip.compress if packing == "gzip" else bytes)(frame.to_csv(index=False).encode()))
    frame.to_parquet(tmp_path / "in.parquet")
    found = scored(path, tmp_path / "out", workers=workers)
    assert len(parses) == 1 + (packing == "zip") and len(list((tmp_path / "out").glob("*.parquet"))) > 3
    pd.testing.assert_frame_equal(found, scored(tmp_path / "in.parquet", tmp_path / "same"), rtol=1e-9)


def test_empty_rows_and_a_total_stay_out(tmp_path, parses):
    frame = table()
    lines = frame.to_csv(index=False).replace(",plain\n", ",plain\n,,\n", 500)
    (tmp_path / "in.csv").write_text(f"{lines}{frame.a.sum():.4f},{frame.b.sum()},Total\n")
    pd.testing.assert_frame_equal(scored(tmp_path / "in.csv", tmp_path / "out")[list(frame)], frame)


@pytest.mark.parametrize("lack", ["room", "write", "shared memory"])
def test_where_the_cells_cannot_be_kept_the_text_is_parsed_again(tmp_path, parses, monkeypatch, lack):
    table().to_csv(tmp_path / "in.csv", index=False)
    if lack == "room":
        usage = shutil.disk_usage(tmp_path)._replace(free=200_000)
        monkeypatch.setattr(scratch.shutil, "disk_usage", lambda _: usage)
    elif lack == "write":
        monkeypatch.setattr(scratch.os, "pwrite", lambda *_: 1)
    if lack == "shared memory":
        with (
            LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as c,
            Client(c),
        ):
            found = scored(tmp_path / "in.csv", tmp_path / "out")
    else:
        found = scored(tmp_path / "in.csv", tmp_path / "out")
    parts = len(list((tmp_path / "out").glob("*.parquet")))
    assert parts > 3 and len(parses) > 1 + parts
    pd.testing.assert_frame_equal(found[["a", "b", "note"]], table())


def test_a_bad_line_is_named_whichever_thread_meets_it(tmp_path, parses):
    (tmp_path / "in.csv").write_text("a,b\n" + "1,2\n" * 9000 + "1,2,3\n" + "1,2\n" * 9000 + "1\n")
    with pytest.raises(typicality.InputError, match="line 9002: expected 2 fields"):
        typicality.run(tmp_path / "in.csv", out=tmp_path / "out", workers=2)


@pytest.mark.parametrize("seed", range(6))
def test_the_shortcuts_by_bytes_agree_with_the_functions_of_text(seed):
    random = np.random.default_rng(seed)
    pieces = [*"000119..,,-e $%", "255", "999", ".168", "NA", "nan", "−", "\u00a0", "2024-03-01", "true"]
    values = pa.array(["".join(random.choice(pieces, random.integers(0, 6))) for _ in range(3000)])[seed:]
    values = pa.concat_arrays([values, pa.array(["192.168.100.200", "1.999.999.999"][: seed % 3], pa.string())])[1:]
    absent = pc.is_in(pc.ascii_lower(values), pa.array(MISSING))
    assert is_among(values, MISSING).equals(absent)
    census, rest, expected = SpellingCounts("", "", ()), values.filter(pc.invert(absent)), {}
    for kind, spelling in SPELLINGS.items():
        matches = pc.match_substring_regex(rest, f"^({spelling.pattern or '(?s:.*)'})$")
        expected[kind], rest = 2 * matches.true_count, rest.filter(pc.invert(matches))
    census.add(values)
    census.add(values)
    assert dict(census.counts) == {kind: count for kind, count in expected.items() if count}
    for one in (values[k : k + 1] for k in range(300)):
        assert may_need_trimming(one) or pc.utf8_trim_whitespace(one).equals(one)
