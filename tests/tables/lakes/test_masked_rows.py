"""Rows that are deleted without rewriting their file reach neither the fit nor the output."""

import pickle
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder
from pyiceberg.manifest import FileFormat

import typicality
from tests.making import ABC, cloud, table_of, textbook_scores, write
from tests.tables.lakes.masking import MaskedDelta, MaskedIceberg, Recorded
from tests.tables.lakes.writers import FIT, X, numbers, rows
from typicality import InputError, RunError
from typicality.tables.discover import discover
from typicality.tables.lakes import deletes
from typicality.tables.shards import inspect_file
from typicality.tables.text.csv_options import CsvOptions


def without(table, deleted):
    return table.filter(~np.isin(table["n"], list(deleted)))


def in_groups(folder, table, masker, size):
    """A table of one data file with row groups of that size."""
    lake = masker(folder, table.slice(0, 0) if masker is MaskedIceberg else table)
    if masker is MaskedIceberg:
        lake.table.add_files([str(write(lake.data / "part.parquet", table, row_group_size=size))])
    else:
        (add,) = lake.adds()
        length = write(lake.path / "part.parquet", table, row_group_size=size).stat().st_size
        removal = {"path": add["path"], "dataChange": False}
        lake.commit({"remove": removal}, {"add": add | {"path": "part.parquet", "size": length}})
    return lake


def test_the_rows_are_those_that_the_engine_read_after_each_statement(tmp_path, recorded, read):
    for step in recorded.steps:
        live = recorded.until(step)
        table = read(recorded.path)
        assert (table["n"].to_pylist(), read.result.rows_fitted, read.result.warnings) == (live, len(live), [])
        scored = pq.read_table(tmp_path / "out").to_pandas()
        np.testing.assert_allclose(scored.outlier_score, textbook_scores(scored[ABC].to_numpy(), 2), rtol=1e-7)
    assert scored.query("a == 40").n.sort_values().tolist() == [101, 102, 103]


@pytest.mark.parametrize("name", ["dv-partitioned-with-checkpoint", "dv-with-columnmapping"])
def test_the_vectors_that_spark_wrote_give_the_rows_that_deltalake_reads(tmp_path, shared, name):
    path = shared / "data/delta" / name
    typicality.run(path, out=tmp_path / "out", features=["col1"], degree=1)
    expected = pa.table(
        QueryBuilder().register("t", DeltaTable(path)).execute("select * from t order by col1").read_all()
    )
    found = pq.read_table(tmp_path / "out", columns=expected.schema.names).sort_by("col1")
    assert found.num_rows == 35 and found.to_pylist() == expected.to_pylist()


def test_a_scan_finds_what_it_finds_in_the_same_rows_as_parquet(tmp_path, masker):
    x = X.copy()
    x[[5, 500], 1] = 1e4
    n = np.arange(1000)
    table = table_of(x, n=n, shop=np.where(n < 100, "closed", np.where(n % 2, "north", "south")))
    lake = in_groups(tmp_path, table, masker, 150)
    lake.mask(gone := [*range(100), *range(100, 1000, 7)])
    plain = write(tmp_path / "plain.parquet", without(table, gone))
    for options in ({}, {"by": "shop"}):
        found, expected = (
            typicality.scan(source, out=tmp_path / name, overwrite=True, **options)
            for source, name in ((lake.path, "found"), (plain, "expected"))
        )
        assert pq.read_table(tmp_path / "found").equals(pq.read_table(tmp_path / "expected"))
        assert found.suspects.note.tolist() == expected.suspects.note.tolist()
        assert found.suspects.row[0] == 500
        assert all("closed" not in file.read_text() for file in (tmp_path / "found").glob("_r*"))


def test_columns_are_copied_only_while_no_file_holds_deleted_rows(tmp_path, masker, read):
    lake = masker(tmp_path, rows(0, 200), ["day"])
    read(lake.path)
    assert read.result.kept_columns == "copied"
    lake.mask([1])
    assert read(lake.path).equals(without(rows(0, 200), [1]))
    assert re.search("day=1/.* holds deleted rows", read.result.why_rewritten)
    assert read(lake.data / "day=0").num_rows == 100 and read.result.kept_columns == "copied"
    lake.mask(range(1, 200, 2))
    assert read(lake.path).equals(without(rows(0, 200), range(1, 200, 2)))


def test_source_row_is_the_position_in_a_file_that_several_tasks_share(tmp_path, masker):
    count = 400_000
    x, n = cloud(count), np.arange(count)
    lake = in_groups(tmp_path, table_of(x, n=n), masker, 50_000)
    # Whole row groups go, and so do runs across the ends of row groups and of batches.
    is_gone = (n < 50_000) | ((n >= 140_000) & (n < 270_000)) | (n >= 399_990)
    is_gone[np.random.default_rng(0).choice(count, 20_000)] = True
    lake.mask(n[is_gone].tolist())
    typicality.run(lake.path, out=tmp_path / "out", only_outliers=True, top=300, workers=2, **FIT)
    flagged = pq.read_table(tmp_path / "out").to_pandas()
    expected = np.sort(n[~is_gone][np.argsort(textbook_scores(x[~is_gone], 2))[-300:]])
    assert len(list((tmp_path / "out").glob("*.parquet"))) > 1
    assert flagged.n.tolist() == flagged.source_row.tolist() == expected.tolist()


def test_strict_names_a_bad_value_by_its_position_and_passes_over_a_deleted_one(tmp_path, masker, read):
    x = X[:200].copy()
    x[[3, 150], 0] = np.nan
    lake = masker(tmp_path, table_of(x, n=np.arange(200)))
    lake.mask(range(10))
    with pytest.raises(InputError, match="in row 150 "):
        read(lake.path, strict=True)


def test_a_report_says_where_it_counts_only_live_rows(tmp_path):
    lake = MaskedDelta(tmp_path, rows(0, 200))
    lake.mask(range(10))
    for only_outliers in (False, True):
        typicality.run(lake.path, out=tmp_path / "out", only_outliers=only_outliers, overwrite=True, **FIT)
        typicality.report(tmp_path / "out", out=tmp_path / "page.html", overwrite=True)
        assert ("not counting its deleted rows" in (tmp_path / "page.html").read_text()) != only_outliers


def test_nested_and_view_columns_lose_the_same_rows(tmp_path, read):
    n = np.arange(200)
    more = {"tags": [[k] * (k % 3) for k in n], "pair": [{"k": k} for k in n], "name": [f"row {k}" for k in n]}
    table = table_of(X[:200], n=n, **more)
    lake = MaskedDelta(tmp_path, table)
    (add,) = lake.adds()
    viewed = table.set_column(6, "name", table["name"].cast(pa.string_view()))
    lake.commit({"add": add | {"size": write(lake.path / add["path"], viewed).stat().st_size}})
    lake.mask(gone := [0, 1, 50, 199])
    assert read(lake.path).to_pylist() == without(table, gone).to_pylist()


def test_the_inline_vector_of_deltas_protocol_is_read(tmp_path, read):
    lake = MaskedDelta(tmp_path, rows(0, 200))
    text = "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": 44, "cardinality": 6}
    lake.set_vectors({lake.adds()[0]["path"]: vector})
    assert read(lake.path).equals(without(rows(0, 200), [3, 4, 7, 11, 18, 29]))


def test_vectors_are_found_in_a_checkpoint(tmp_path, read):
    lake = MaskedDelta(tmp_path, rows(0, 200), ["day"])
    lake.mask(range(10))
    lake.append(rows(200, 300))
    lake.expire()
    assert read(lake.path).equals(rows(10, 300))


def test_a_table_with_every_row_deleted_has_no_rows(tmp_path, masker, read):
    lake = masker(tmp_path, rows(0, 50))
    lake.mask(range(50))
    with pytest.raises(InputError, match="no rows"):
        read(lake.path)


def test_a_position_delete_finds_its_partition_if_that_is_nan(tmp_path, read):
    lake = MaskedIceberg(tmp_path, rows(0, 100).append_column("p", pa.array([np.nan] * 100)).slice(0, 0), ["p"])
    with lake.table.transaction() as transaction, transaction.update_snapshot().fast_append() as change:
        change.append_data_file(lake.data_file(rows(0, 100), [np.nan]))
    lake.mask([7])
    assert read(lake.path)["n"].to_pylist() == [k for k in range(100) if k != 7]


def test_position_deletes_for_dead_files_delete_nothing(tmp_path, read):
    lake = MaskedIceberg(tmp_path, rows(0, 100))
    (dead,) = lake.live()
    lake.overwrite(rows(100, 200))
    lake.add_delete_file(pa.table({"file_path": [f"file://{dead}"], "pos": [0]}))
    assert read(lake.path).equals(rows(100, 200)) and read.result.kept_columns == "copied"


def delete_files(lake):
    return [file for pattern in ("*.bin", "*.puffin", "*delete*.parquet") for file in lake.path.rglob(pattern)]


def test_a_damaged_list_of_deletes_makes_its_data_file_a_bad_shard(recorded, read):
    live = recorded.until("delete")
    file = min(delete_files(recorded))
    data = bytearray(file.read_bytes())
    data[-1 if file.suffix == ".parquet" else 45] ^= 1
    file.write_bytes(data)
    with pytest.raises(InputError, match=f"{file.name}, which lists deleted rows, is damaged"):
        read(recorded.path)
    found = read(recorded.path, skip_bad_shards=True)["n"].to_pylist()
    assert found in ([n for n in live if n % 2], [n for n in live if not n % 2])


def test_a_missing_list_of_deletes_stops_the_run(recorded, read):
    recorded.until("delete")
    (file := min(delete_files(recorded))).unlink()
    with pytest.raises(RunError, match=f"{file.name}, which lists deleted rows, has gone"):
        read(recorded.path, skip_bad_shards=True)


@pytest.mark.parametrize(
    ("positions", "change", "words"),
    [
        ([200], {}, "has 200 rows, but its table has deleted its row 200"),
        ([1], {"cardinality": 2}, "has 1 rows, where the log says 2"),
        ([1], {"offset": 9999}, "which lists deleted rows, is damaged"),
        ([1], {"storageType": "i", "pathOrInlineDv": "00000"}, "not a portable Roaring bitmap"),
        ([1], {"storageType": "u", "pathOrInlineDv": "short"}, "describes the deletion vector of part-.* wrongly"),
    ],
)
def test_a_vector_that_does_not_fit_is_refused(tmp_path, read, positions, change, words):
    lake = MaskedDelta(tmp_path, rows(0, 200))
    lake.set_vectors({lake.adds()[0]["path"]: lake.vector(positions) | change})
    with pytest.raises(InputError, match=words):
        read(lake.path)


@pytest.mark.parametrize("column", [{"pos": [-1]}, {"pos": pa.array([None], pa.int64())}, {"pos": ["1"]}])
def test_a_position_that_is_no_row_number_is_refused(tmp_path, read, column):
    lake = MaskedIceberg(tmp_path, rows(0, 100))
    lake.add_delete_file(pa.table({"file_path": list(lake.live()), **column}))
    with pytest.raises(InputError, match="which lists deleted rows, is damaged"):
        read(lake.path)


@pytest.mark.parametrize(
    ("listed", "file_format", "words"),
    [
        ({"n": [1]}, FileFormat.PARQUET, "an equality delete file"),
        ({"file_path": ["any"], "pos": [0]}, FileFormat.ORC, "a delete file that is not Parquet"),
    ],
)
def test_other_delete_files_are_refused_only_where_they_apply(tmp_path, read, listed, file_format, words):
    lake = MaskedIceberg(tmp_path, rows(0, 200), ["day"])
    lake.add_delete_file(pa.table(listed), [1], file_format)
    with pytest.raises(InputError, match=f"day=1/.* of the Iceberg table .* has {words}"):
        read(lake.path)
    assert read(lake.data / "day=0").num_rows == 100


def test_the_remedy_for_equality_deletes_works(tmp_path, read):
    lake = Recorded(tmp_path, "iceberg-equalities")
    live = lake.until("delete")
    with pytest.raises(InputError, match="equality delete") as refusal:
        read(lake.path)
    assert lake.steps["overwrite"]["statement"] in str(refusal.value).lower()
    lake.until("overwrite")
    assert read(lake.path)["n"].to_pylist() == live == list(range(10, 200))


def test_an_iceberg_variant_is_refused_by_name(tmp_path, read):
    lake = Recorded(tmp_path, "iceberg-variant")
    lake.until("insert")
    with pytest.raises(InputError, match="a column of the type variant"):
        read(lake.path)


def test_a_delete_file_for_a_whole_partition_is_read_once(tmp_path, read, monkeypatch):
    lake = MaskedIceberg(tmp_path, rows(0, 50))
    for start in range(50, 300, 50):
        lake.append(rows(start, start + 50))
    lake.mask(gone := range(0, 300, 9))
    batches, by_path = [], deletes._by_path
    monkeypatch.setattr(deletes, "_by_path", lambda *columns: batches.append(1) or by_path(*columns))
    assert read(lake.path, workers=1).equals(without(rows(0, 300), gone))
    assert len(batches) == 1


def test_a_shard_carries_no_positions_to_its_tasks(tmp_path):
    lake = MaskedDelta(tmp_path, pa.table({"n": np.arange(300_000)}))
    lake.mask(np.random.default_rng(0).choice(300_000, 100_000).tolist())
    (file,) = discover([str(lake.path)], None)
    assert len(pickle.dumps(inspect_file(file, CsvOptions()))) < 5000 < delete_files(lake)[0].stat().st_size / 5


def test_a_run_that_was_cut_short_is_not_resumed_after_a_delete(tmp_path, masker, monkeypatch):
    lake = masker(tmp_path, rows(0, 200))
    lake.mask([0])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("typicality.commands.destination.Destination.commit", lambda *_: 1 / 0)
        typicality.run(lake.path, out=tmp_path / "out", **FIT)
    lake.mask([1])
    assert typicality.run(lake.path, out=tmp_path / "out", **FIT).rows_fitted == 198
    assert numbers(tmp_path / "out") == list(range(2, 200))
