"""An output of copied column chunks reads as the rewritten one does, and as the input."""

import datetime
import json
import tracemalloc
from decimal import Decimal

import duckdb
import fsspec
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import ABC, cloud, column, table_of, textbook_scores, write, write_shards
from tests.tables.parquet.reading import (
    assert_chunks_fill_the_file,
    assert_filtered_alike,
    assert_read_alike,
    both_ways,
    chunks_of,
    in_duckdb,
    parts,
)
from typicality import InputError, RunError
from typicality.engine import score_pass
from typicality.engine.reading import source
from typicality.tables import shards
from typicality.tables.parquet import copying

X = cloud(600)
OPTIONS = {"features": ABC, "degree": 2}


def check(folder, filters=()):
    copied, rewritten = parts(folder / "copied"), parts(folder / "rewritten")
    assert_read_alike(copied, rewritten)
    for name, value in filters:
        assert_filtered_alike(copied, rewritten, name, value)
    for part in copied:
        assert_chunks_fill_the_file(part)


def random_column(random, rows, depth=0):
    """An array, and the encodings that suit it."""
    whole, nulls = random.integers(-50, 50, rows), random.random(rows) < random.choice([0, 0.3, 1], p=[0.5, 0.4, 0.1])
    kind = random.integers(12 if depth < 2 else 9)
    if kind < 9:
        values, dtype, encodings = [
            (whole, pa.int16(), ["DELTA_BINARY_PACKED"]),
            (whole.astype(np.uint64), pa.uint64(), ["DELTA_BINARY_PACKED"]),
            (whole > 0, pa.bool_(), ["RLE"]),
            (np.where(whole > 45, np.nan, whole / 7), pa.float64(), ["BYTE_STREAM_SPLIT"]),
            ([f"é{n}" * (n % 5) for n in whole], pa.string(), ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"]),
            ([bytes([n + 150] * 3) for n in whole], pa.binary(3), []),
            ([Decimal(int(n)) / 4 for n in whole], pa.decimal128(int(random.choice([5, 12, 30])), 2), []),
            (whole * 10**13, pa.timestamp("us", "UTC"), ["DELTA_BINARY_PACKED"]),
            (whole.astype(np.int32), pa.date32(), []),
        ][kind]
        return pa.array(values, dtype, mask=nulls), ["PLAIN", *encodings]
    if kind == 9:
        members = [random_column(random, rows, depth + 1)[0] for _ in range(2)]
        return pa.StructArray.from_arrays(members, ["p", "q"], mask=pa.array(nulls)), []
    offsets = np.r_[0, np.cumsum(whole % 3 * ~nulls)].astype(np.int32)
    values = random_column(random, offsets[-1], depth + 1)[0]
    if kind == 10:
        return pa.ListArray.from_arrays(offsets, values, mask=pa.array(nulls)), []
    return pa.MapArray.from_arrays(offsets, pa.array(map(str, range(len(values))), pa.string()), values), []


@pytest.mark.parametrize("seed", range(12))
def test_any_schema_encoding_and_page_version_is_copied_faithfully(tmp_path, monkeypatch, seed):
    random, rows = np.random.default_rng(seed), 2400
    monkeypatch.setattr(source, "_BLOCK_ROWS", 1)  # so that a row group's new columns come in several pieces
    monkeypatch.setattr(copying, "_HELD_BYTES", random.choice([0, 15_000, 2**24]))
    monkeypatch.setattr(copying, "_STEP_BYTES", 1000)
    made = {f"x{j}": random_column(random, rows) for j in range(5)}
    table = table_of(cloud(rows), n=np.arange(rows), word=[f"w{k // 100:02d}" for k in range(rows)])
    table = pa.table(
        {name: array for name, (array, _) in made.items()} | dict(zip(table.schema.names, table, strict=True))
    )
    table = table.select(random.permutation(table.num_columns).tolist())
    store_schema, bounds = bool(random.integers(2)), [0, *sorted(random.integers(1, 300, random.integers(3))), rows]
    for k in range(len(bounds) - 1):
        encodings = {name: str(random.choice(some)) for name, (_, some) in made.items() if some and random.integers(2)}
        write(
            tmp_path / f"in/day={k}/city=c{k % 2}/part.parquet",
            table[bounds[k] : bounds[k + 1]],
            column_encoding=encodings or None,
            use_dictionary=[name for name in table.schema.names if name not in encodings] if encodings else True,
            dictionary_pagesize_limit=int(random.choice([64, 2**20])),
            data_page_version=str(random.choice(["1.0", "2.0"])),
            data_page_size=int(random.choice([100, 2**20])),
            write_batch_size=100,
            compression=str(random.choice(["none", "snappy", "gzip", "zstd", "lz4", "brotli"])),
            row_group_size=int(random.choice([700, rows])),
            write_statistics=bool(random.integers(4)),
            write_page_index=bool(random.integers(2)),
            write_page_checksum=bool(random.integers(2)),
            store_schema=store_schema,
        )
    keep = ["city", "word", *random.permutation([*made, "a"])[:3], "day", "n"] if seed % 3 == 0 else None
    copied, rewritten = both_ways(tmp_path / "in", tmp_path, **OPTIONS, keep=keep, explain=True, pvalues=True)
    assert (copied.kept_columns, copied.why_rewritten, rewritten.kept_columns) == ("copied", None, "rewritten")
    scores = column(tmp_path / "copied")
    np.testing.assert_allclose(scores, textbook_scores(cloud(rows), 2), rtol=1e-9)
    filters = [("n", 1500), ("word", "w03"), ("city", "c1"), ("day", 1), ("outlier_reason", "b"), ("is_outlier", True)]
    check(tmp_path, [filters[seed % 6], ("outlier_score", float(np.floor(scores.max())))])


def test_joined_pages_have_the_statistics_of_all_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_BLOCK_ROWS", 1)
    x = cloud(5000)
    x[:1100, 0] = np.nan
    write(tmp_path / "in/day=-3/city=é/part.parquet", table_of(x))
    typicality.run(tmp_path / "in", out=tmp_path / "out", degree=2, explain=True)
    (part,) = parts(tmp_path / "out")
    table = pq.ParquetFile(part).read()
    for chunk in chunks_of(part)[3:]:
        values, found = table[chunk.path_in_schema].drop_null().to_pylist(), chunk.statistics
        assert (found.min, found.max, found.null_count) == (min(values), max(values), 5000 - len(values))


@pytest.mark.parametrize("writer", ["duckdb", "duckdb v2", "polars", "pyarrow"])
def test_the_files_of_each_writer_are_copied_without_stale_indexes_or_filters(tmp_path, writer):
    table = table_of(
        cloud(6000), n=np.arange(6000) // 50, word=[f"w{k % 7}" for k in range(6000)], tags=[[1], None] * 3000
    )
    path = tmp_path / "in.parquet"
    if writer == "polars":
        pl.from_arrow(table).write_parquet(path, row_group_size=2048, data_page_size=500)
    elif writer == "pyarrow":
        write(path, table, row_group_size=2048, write_page_index=True, sorting_columns=[pq.SortingColumn(3)])
    else:
        version = "v2" if "v2" in writer else "v1"
        duckdb.from_arrow(table).query("t", f"copy t to '{path}' (row_group_size 2048, parquet_version {version})")
        assert duckdb.sql(f"select count(bloom_filter_offset) from parquet_metadata('{path}')").fetchall()[0][0]
    assert both_ways(path, tmp_path, **OPTIONS)[0].kept_columns == "copied"
    check(tmp_path, [("n", 77), ("word", "w3")])
    assert_read_alike(parts(tmp_path / "copied"), [str(path)], table.schema.names)


def test_the_formats_own_test_files_are_copied_unless_their_writer_or_codec_is_in_doubt(shared, tmp_path):
    paths = {}
    for file in sorted((shared / "data/parquet-testing").glob("*.parquet")):
        table, folder = pq.read_table(file), tmp_path / file.stem
        name = next(
            f.name for f in table.flatten().schema if pa.types.is_primitive(f.type) or pa.types.is_decimal(f.type)
        )
        typicality.fit(write(tmp_path / "train", {name: X[:, 0]}), model=folder / "model", degree=1)
        paths[file.stem] = both_ways(file, folder, typicality.score, model=folder / "model")[0].kept_columns
        if paths[file.stem] == "copied":
            check(folder, [("outlier_score", 2.0)] + [(name, 3)] * pa.types.is_integer(table[name].type))
            assert_read_alike(parts(folder / "copied"), [str(file)], table.schema.names)
    assert [name for name, path in paths.items() if path == "copied"] == [
        "alltypes_tiny_pages",
        "byte_stream_split.zstd",
        "delta_encoding_optional_column",
        "float16_nonzeros_and_nans",
        "int32_with_null_pages",
    ]


def edit_footer(path, change):
    data = path.read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    footer = change(data[start:-8])
    path.write_bytes(data[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1")


def with_unknown_field(path):
    edit_footer(path, lambda footer: footer[:-1] + b"\xf5\x02\x00")  # an integer, 15 numbers past the last field


def from_unknown_writer(path):
    edit_footer(path, lambda footer: footer.replace(b"parquet-cpp-arrow", b"parquet-by-anyone"))


def with_overlapping_chunks(path):
    def varint(number):
        return bytes([2 * number & 127 | 128, 2 * number >> 7])

    size = chunks_of(path)[0].total_compressed_size
    edit_footer(
        path, lambda footer: footer.replace(b"\x16" + varint(size) + b"\x26", b"\x16" + varint(size + 1) + b"\x26", 1)
    )


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda path: write(path, pq.read_table(path), row_group_size=1), "too small"),
        (with_unknown_field, "not understood in full"),
        (from_unknown_writer, "parquet-by-anyone"),
        (with_overlapping_chunks, "does not add up"),
        (lambda path: write(path, table_of(X[300:], n=np.arange(300, dtype=np.int32))), '"n" is not stored'),
        (lambda path: write(path, table_of(X[300:])), '"n" is not stored'),
        (lambda path: pl.read_parquet(path).write_parquet(path), "different writers"),
        (lambda path: (pl.read_parquet(path).write_csv(path.with_suffix(".csv")), path.unlink()), "not Parquet"),
        (
            lambda path: write(
                path, pq.read_table(path), use_dictionary=False, column_encoding={"n": "BYTE_STREAM_SPLIT"}
            ),
            "some readers lack",
        ),
    ],
)
def test_one_shard_in_doubt_has_the_table_rewritten_and_the_record_says_why(tmp_path, change, why):
    change(write_shards(tmp_path / "in", table_of(X, n=np.arange(600)), 2) / "part-1.parquet")
    typicality.run(tmp_path / "in", out=tmp_path / "out", **OPTIONS)
    record = json.loads((tmp_path / "out/_run.json").read_text())
    assert record["kept_columns"] == "rewritten" and why in record["why_rewritten"]
    assert column(tmp_path / "out", "a").tolist() == X[:, 0].tolist()


def test_shards_need_only_agree_on_the_columns_that_are_kept(tmp_path):
    write(tmp_path / "in/0.parquet", table_of(X[:300], note=["n"] * 300))
    write(tmp_path / "in/1.parquet", table_of(X[300:], note=[1] * 300).select([3, 2, 1, 0]))
    write(tmp_path / "in/2.parquet", {"unrelated": pa.array([], pa.string())})
    assert both_ways(tmp_path / "in", tmp_path, **OPTIONS, keep="c,a")[0].kept_columns == "copied"
    check(tmp_path)
    result = typicality.run(tmp_path / "in", out=tmp_path / "few", **OPTIONS, keep="a", only_outliers=True)
    assert "--only-outliers" in result.why_rewritten


def test_small_and_large_files_in_object_storage_are_gathered_into_a_part(tmp_path):
    x, memory = cloud(60_000), fsspec.filesystem("memory")
    write_shards(tmp_path / "in", table_of(x[:1000]), 20)
    write(tmp_path / "in/part-99.parquet", table_of(x[1000:]), row_group_size=25_000)
    memory.put(str(tmp_path / "in"), "/copying/in", recursive=True)
    result = typicality.run("memory://copying/in", out="memory://copying/out", degree=2)
    memory.get("/copying/out", str(tmp_path / "out"), recursive=True)
    memory.rm("/copying", recursive=True)
    assert result.kept_columns == "copied" and len(parts(tmp_path / "out")) == 1
    assert pq.read_table(tmp_path / "out", columns=ABC).equals(table_of(x))
    np.testing.assert_allclose(column(tmp_path / "out"), textbook_scores(x, 2), rtol=1e-9)


def test_a_huge_row_group_is_never_held(tmp_path, monkeypatch):
    rows, held, add = 3_000_000, [], copying._NewPages.add
    values = np.random.default_rng(0).normal(size=rows)
    write(tmp_path / "in", {"a": values}, row_group_size=rows, use_dictionary=False, compression="none")
    typicality.fit(write(tmp_path / "few", {"a": values[:99]}), model=tmp_path / "model", degree=1)
    typicality.score(tmp_path / "few", model=tmp_path / "model", out=tmp_path / "warm")
    monkeypatch.setattr(source, "_BLOCK_ROWS", 2**15)
    monkeypatch.setattr(copying, "_HELD_BYTES", 2**20)
    monkeypatch.setattr(copying._NewPages, "add", lambda *args: held.append(pa.total_allocated_bytes()) or add(*args))
    before = pa.total_allocated_bytes()
    tracemalloc.start()
    typicality.score(tmp_path / "in", model=tmp_path / "model", out=tmp_path / "out")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, max(held) - before) < values.nbytes / 2
    expected = 1 + ((values - values[:99].mean()) / values[:99].std()) ** 2
    np.testing.assert_allclose(column(tmp_path / "out"), expected, rtol=1e-9)


def test_a_damaged_page_that_is_only_copied_stays_damaged_and_its_checksum_shows_it(tmp_path):
    path = write(tmp_path / "in", table_of(X, other=X[:, 0]), write_page_checksum=True, compression="none")
    data = bytearray(path.read_bytes())
    data[chunks_of(path)[3].dictionary_page_offset + 200] ^= 1
    path.write_bytes(data)
    typicality.run(path, out=tmp_path / "out", **OPTIONS)
    with pytest.raises(OSError, match="checksum"):
        pq.read_table(tmp_path / "out", page_checksum_verification=True)
    with pytest.raises(InputError, match="damaged"):
        typicality.run(path, out=tmp_path / "all")


@pytest.mark.parametrize("rows", [600, 60_000])
def test_a_shard_that_is_replaced_after_planning_is_not_copied_from(tmp_path, monkeypatch, rows):
    path, copy = write(tmp_path / "in", table_of(cloud(rows))), score_pass.write_copy
    monkeypatch.setattr(score_pass, "write_copy", lambda *args: write(path, table_of(cloud(rows, 1))) and copy(*args))
    with pytest.raises(RunError, match="changed while it was being read"):
        typicality.run(path, out=tmp_path / "out", degree=1)


def test_suspect_rows_are_whole_though_only_their_row_groups_are_decoded(tmp_path, monkeypatch):
    x, decoded, read = cloud(6000), [], shards.parquet.batches
    x[[7, 4321], 1] = 90
    days = [datetime.date(2026, 1, 1) + datetime.timedelta(k) for k in range(6000)]
    table = table_of(x, id=[f"row {k}" for k in range(6000)], day=days, tags=[[k] for k in range(6000)])
    write_shards(tmp_path / "in/site=7", table, 2, row_group_size=500)
    options = {"features": ABC, "method": "local", "robust": True, "explain": True, "top": 2}
    copied, rewritten = both_ways(tmp_path / "in", tmp_path, **options)
    assert json.dumps([copied.suspects, copied.findings]) == json.dumps([rewritten.suspects, rewritten.findings])
    assert sorted(row["cells"]["id"] for row in copied.suspects) == ["row 4321", "row 7"]
    assert list(copied.suspects[0]["cells"]) == [*table.schema.names, "site"]

    def watched(file, sizes, groups, wanted, *args, **options):
        decoded.extend(groups if "tags" in wanted else ())
        return read(file, sizes, groups, wanted, *args, **options)

    monkeypatch.setattr(shards.parquet, "batches", watched)
    typicality.score(tmp_path / "in", model=copied.model, out=tmp_path / "again", explain=True, top=2)
    assert sorted(decoded) == [0, 2]


def duckdb_day(folder, day, columns="to_days(i::int) as wait"):
    (folder / "in").mkdir(exist_ok=True)
    rows = duckdb.from_arrow(table_of(cloud(200, day), i=np.arange(200)))
    rows.query("t", f"copy (select a, b, c, {columns} from t) to '{folder}/in/{day}.parquet'")
    return typicality.update(folder / "in", model=folder / "model", out=folder / "out", **OPTIONS)


def test_appended_parts_are_copied_until_a_shard_differs_and_then_all_are_rewritten_alike(tmp_path):
    assert [duckdb_day(tmp_path, day).kept_columns for day in (1, 2)] == ["copied"] * 2
    assert in_duckdb(parts(tmp_path / "out"), "wait") == in_duckdb(parts(tmp_path / "in"), "wait")
    result = duckdb_day(tmp_path, 3, "to_days(i::int) as wait, 'x' as note")
    assert result.kept_columns == "rewritten" and any('"wait" is INTERVAL' in text for text in result.warnings)
    assert "earlier parts" in duckdb_day(tmp_path, 4, "to_days(i::int) as wait, 'x' as note").why_rewritten
    assert len({str(in_duckdb([part])[:2]) for part in parts(tmp_path / "out")}) == 1
    assert column(tmp_path / "out", "a").tolist() == [a for day in range(1, 5) for a in cloud(200, day)[:, 0]]


def test_a_required_column_may_gain_nulls_in_a_later_run(tmp_path):
    first, where = table_of(X, n=np.arange(600)), {"model": tmp_path / "model", "out": tmp_path / "out"}
    write(tmp_path / "in/1.parquet", first.cast(pa.schema([f.with_nullable(False) for f in first.schema])))
    typicality.update(tmp_path / "in", **where, **OPTIONS)
    write(tmp_path / "in/2.parquet", table_of(X[:2], n=[None, 1]))
    assert typicality.update(tmp_path / "in", **where).kept_columns == "copied"
    assert all(member.nullable for part in parts(tmp_path / "out") for member in pq.read_schema(part))
    assert pl.read_parquet(parts(tmp_path / "out"))["n"].to_list() == [*range(600), None, 1]
