"""`update` takes each row of a table once, whatever happens to its files."""

import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from deltalake import convert_to_deltalake, write_deltalake

import typicality
from tests.making import textbook_scores, write
from tests.tables.lakes.writers import FIT, Delta, Iceberg, X, dead_files, numbers, rows
from typicality import InputError


def assert_holds_once(tmp_path, count):
    """The output has the first rows of X, and the model is their fit."""
    assert numbers(tmp_path / "out") == list(range(count))
    probe = write(tmp_path / "probe.parquet", rows(900, 920))
    typicality.score(probe, model=tmp_path / "model", out=tmp_path / "probed", overwrite=True)
    scores = pq.read_table(tmp_path / "probed")["outlier_score"]
    np.testing.assert_allclose(scores, textbook_scores(X[:count], 2, X[900:920]), rtol=1e-8)


@pytest.mark.parametrize("by", [(), ["day"]])
def test_appends_are_absorbed_once_and_compaction_adds_nothing(tmp_path, writer, update, by):
    lake = writer(tmp_path, rows(0, 100), by)
    assert update(lake.path).rows_read == 100
    lake.append(rows(100, 200))
    assert [update(lake.path).rows_read for _ in range(2)] == [100, 0]
    lake.compact()
    result = update(lake.path)
    assert (result.rows_read, result.warnings) == (0, [])
    for start in (200, 250):  # Old and new rows are compacted together, twice over.
        lake.append(rows(start, start + 50))
        lake.compact()
    lake.append(rows(300, 350))
    result = update(lake.path)
    assert (result.rows_read, result.warnings) == (150, [])
    assert update(lake.path).rows_read == 0
    assert_holds_once(tmp_path, 350)
    assert all(row["day"] == row["n"] % 2 for row in pq.read_table(tmp_path / "out").to_pylist())


def test_equal_appends_are_both_absorbed(tmp_path, writer, update):
    lake = writer(tmp_path, rows(0, 100))
    update(lake.path)
    lake.append(rows(0, 100))
    assert (update(lake.path).rows_read, len(numbers(tmp_path / "out"))) == (100, 200)


@pytest.mark.parametrize("is_first", [False, True])
def test_compaction_after_a_kill_between_the_output_and_the_model_repeats_no_row(tmp_path, writer, update, is_first):
    lake = writer(tmp_path, rows(0, 100), ["day"])
    if not is_first:
        update(lake.path)
    before = None if is_first else (tmp_path / "model").read_bytes()
    lake.append(rows(100, 200))
    update(lake.path)
    (tmp_path / "model").write_bytes(before) if before else (tmp_path / "model").unlink()
    lake.append(rows(200, 300))
    lake.compact()
    update(lake.path)
    assert update(lake.path).rows_read == 0
    assert_holds_once(tmp_path, 300)


def test_partitions_can_be_updated_one_at_a_time(tmp_path, writer, update):
    lake = writer(tmp_path, rows(0, 100), ["day"])
    update(lake.path)
    lake.append(rows(100, 200))
    lake.compact()
    assert [update(source).rows_read for source in (lake.data / "day=0", lake.data / "day=1", lake.path)] == [50, 50, 0]
    assert_holds_once(tmp_path, 200)


def test_a_moved_table_is_still_known(tmp_path, writer, update):
    lake = writer(tmp_path, rows(0, 100))
    update(lake.path)
    lake.append(rows(100, 200))
    lake.compact()
    assert update(lake.path.rename(tmp_path / "moved")).rows_read == 100
    assert_holds_once(tmp_path, 200)


def test_a_folder_that_becomes_a_table_is_still_known(tmp_path, update):
    write(tmp_path / "in/part.parquet", rows(0, 100))
    update(tmp_path / "in")
    convert_to_deltalake(tmp_path / "in")
    write_deltalake(tmp_path / "in", rows(100, 200), mode="append")
    assert update(tmp_path / "in").rows_read == 100
    assert_holds_once(tmp_path, 200)


def test_a_dropped_partition_stays_in_the_model_with_one_warning(tmp_path, writer, update):
    lake = writer(tmp_path, rows(0, 100), ["day"])
    update(lake.path)
    lake.delete("day = 0")
    lake.append(rows(100, 200))
    assert "They stay in the model" in update(lake.path).warnings[0]
    assert update(lake.path).warnings == []
    assert_holds_once(tmp_path, 200)


def test_the_survivors_of_a_delta_delete_are_not_absorbed_again(tmp_path, update):
    lake = Delta(tmp_path, rows(0, 100))
    update(lake.path)
    lake.delete("n < 10")
    lake.append(rows(100, 200))
    assert "version 1 (DELETE)" in update(lake.path).warnings[0]
    assert_holds_once(tmp_path, 200)


def test_rows_deleted_before_they_were_seen_are_never_read(tmp_path, writer, update):
    lake = writer(tmp_path, rows(0, 100))
    update(lake.path)
    lake.append(rows(100, 200))
    lake.delete("n >= 150")
    lake.compact()
    assert update(lake.path).warnings == []
    assert_holds_once(tmp_path, 150)


@pytest.mark.parametrize("change", ["overwrite", "upsert"])
def test_changed_rows_stop_the_update_until_a_fresh_start(tmp_path, writer, update, change):
    lake = writer(tmp_path, rows(0, 100))
    update(lake.path)
    getattr(lake, change)(rows(50, 150).set_column(2, "c", rows(500, 600)["c"]))
    for _ in range(2):
        with pytest.raises(InputError, match=r"(version|snapshot) \d+ .* replaced or changed rows.*run --overwrite"):
            update(lake.path)
    assert_holds_once(tmp_path, 100)
    typicality.run(lake.path, model=tmp_path / "model", out=tmp_path / "out", overwrite=True, **FIT)
    lake.append(rows(150, 200))
    assert update(lake.path).rows_read == 50


def test_a_delete_from_old_and_new_rows_together_is_refused(tmp_path, update):
    lake = Delta(tmp_path, rows(0, 100))
    update(lake.path)
    lake.append(rows(100, 200))
    lake.compact()
    lake.delete("n = 150")
    with pytest.raises(InputError, match=r"version 3 \(DELETE\) deleted from old and new rows together"):
        update(lake.path)


def test_new_rows_that_were_compacted_and_vacuumed_are_refused(tmp_path, writer, update):
    lake = writer(tmp_path, rows(0, 100))
    update(lake.path)
    lake.append(rows(100, 200))
    lake.compact()
    for file in dead_files(lake):
        file.unlink()
    with pytest.raises(InputError, match="vacuumed"):
        update(lake.path)


@pytest.mark.parametrize("is_seen", [False, True])
def test_expired_history_matters_only_if_it_hides_a_compaction(tmp_path, writer, update, is_seen):
    lake = writer(tmp_path, rows(0, 100))
    lake.append(rows(100, 200))
    update(lake.path)
    lake.compact()
    if is_seen:
        update(lake.path)
    lake.append(rows(200, 250))
    lake.append(rows(250, 300))
    lake.expire()
    if is_seen:
        update(lake.path)
    else:
        with pytest.raises(InputError, match="history has expired"):
            update(lake.path)
    assert_holds_once(tmp_path, 300 if is_seen else 200)


def test_a_table_made_again_in_the_same_place_is_refused(tmp_path, update):
    update(Delta(tmp_path, rows(0, 100)).path)
    shutil.rmtree(tmp_path / "table")
    with pytest.raises(InputError, match="rolled back or replaced"):
        update(Delta(tmp_path, rows(0, 200)).path)


def test_a_rollback_of_an_absorbed_append_gives_a_warning(tmp_path, update):
    lake = Iceberg(tmp_path, rows(0, 100))
    first = lake.table.current_snapshot().snapshot_id
    lake.append(rows(100, 200))
    update(lake.path)
    lake.table.manage_snapshots().rollback_to_snapshot(first).commit()
    assert "They stay in the model" in update(lake.path).warnings[0]


def test_a_restore_that_undoes_a_delete_adds_no_row(tmp_path, update):
    lake = Delta(tmp_path, rows(0, 100))
    lake.append(rows(100, 200))
    update(lake.path)
    lake.compact()
    version = lake.table.version()
    lake.table.delete()
    lake.table.restore(version)
    assert update(lake.path).rows_read == 0
    assert_holds_once(tmp_path, 200)


@pytest.mark.parametrize("update_between", [False, True])
def test_a_restore_of_files_that_the_model_never_knew_is_refused(tmp_path, update, update_between):
    lake = Delta(tmp_path, rows(0, 100))
    lake.append(rows(100, 200))
    lake.compact()
    update(lake.path)
    lake.table.delete()
    if update_between:
        update(lake.path)
    lake.table.restore(1)
    with pytest.raises(InputError, match="restored or rolled back"):
        update(lake.path)
    assert_holds_once(tmp_path, 200)


def test_a_rollback_to_files_that_the_model_never_knew_is_refused(tmp_path, update):
    lake = Iceberg(tmp_path, rows(0, 110))
    first = lake.table.current_snapshot().snapshot_id
    lake.delete("n >= 100")
    update(lake.path)
    lake.table.delete()
    update(lake.path)
    lake.table.manage_snapshots().rollback_to_snapshot(first).commit()
    with pytest.raises(InputError, match="restored or rolled back"):
        update(lake.path)
    assert_holds_once(tmp_path, 100)


def test_an_update_after_two_columns_have_swapped_names_is_refused(tmp_path, update):
    lake = Iceberg(tmp_path, rows(0, 100))
    update(lake.path)
    for old, new in (("a", "x"), ("b", "a"), ("x", "b")):
        with lake.table.update_schema() as change:
            change.rename_column(old, new)
    lake.table.append(rows(100, 200))
    with pytest.raises(InputError, match='"a" is now "b"'):
        update(lake.path)
    assert_holds_once(tmp_path, 100)
