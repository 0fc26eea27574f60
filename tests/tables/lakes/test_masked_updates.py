"""`update` after deletes that leave their files in place."""

import json
import zipfile

import pyarrow as pa
import pytest

import typicality
from tests.tables.lakes.masking import MaskedDelta, MaskedIceberg
from tests.tables.lakes.writers import FIT, dead_files, numbers, rows
from typicality import InputError


def assert_holds(tmp_path, result, expected):
    """The output has just those rows, and the model as many."""
    assert numbers(tmp_path / "out") == sorted(expected)
    assert result.rows_fitted == len(expected)


def test_an_engines_history_is_followed_statement_by_statement(tmp_path, recorded, update):
    recorded.until("insert")
    update(recorded.path)
    for step, rows_read, is_warned in (("delete", 0, True), ("append", 100, False), ("delete again", 0, True)):
        recorded.until(step)
        result = update(recorded.path)
        assert result.rows_read == rows_read
        assert [bool("(delete). they stay in the model" in each.lower()) for each in result.warnings] == [
            True
        ] * is_warned
        assert update(recorded.path).warnings == []
    assert_holds(tmp_path, result, range(300))
    live = recorded.until("update")
    for _ in range(2):
        with pytest.raises(InputError, match=r"\((MERGE|overwrite)\) replaced or changed rows.*run --overwrite"):
            update(recorded.path)
    typicality.run(recorded.path, model=tmp_path / "model", out=tmp_path / "out", overwrite=True, **FIT)
    result = update(recorded.path)
    assert (result.rows_read, result.warnings) == (0, [])
    assert_holds(tmp_path, result, live)


def test_new_rows_are_absorbed_as_they_are_after_an_engines_deletes(tmp_path, recorded, update):
    first = recorded.until("delete")
    update(recorded.path)
    later = recorded.until("delete again")
    result = update(recorded.path)
    assert "They stay in the model" in result.warnings[0]
    assert_holds(tmp_path, result, {*first, *later})


def test_deletes_from_rows_that_were_never_read_need_no_warning(tmp_path, masker, update):
    lake = masker(tmp_path, rows(0, 100))
    lake.mask(range(10))
    update(lake.path)
    lake.append(rows(100, 200))
    lake.mask(range(190, 200))
    result = update(lake.path)
    assert result.warnings == []
    assert_holds(tmp_path, result, range(10, 190))


@pytest.mark.parametrize("update_between", [False, True])
def test_a_compaction_that_applies_deletes_adds_only_the_live_new_rows(tmp_path, masker, update, update_between):
    lake = masker(tmp_path, rows(0, 100))
    update(lake.path)
    lake.mask(range(10))
    if update_between:
        update(lake.path)
    lake.append(rows(100, 200))
    lake.mask(range(190, 200))
    lake.compact()
    result = update(lake.path)
    assert len(result.warnings) == (not update_between)
    assert_holds(tmp_path, result, range(190))
    assert update(lake.path).warnings == []
    lake.mask([50])
    result = update(lake.path)
    assert "They stay in the model" in result.warnings[0]
    assert_holds(tmp_path, result, range(190))


def test_a_delete_from_old_and_new_rows_together_is_refused(tmp_path, masker, update):
    lake = masker(tmp_path, rows(0, 100))
    update(lake.path)
    lake.append(rows(100, 200))
    lake.compact()
    lake.mask([150])
    with pytest.raises(InputError, match="deleted from old and new rows together"):
        update(lake.path)


def test_new_rows_whose_deletes_were_vacuumed_are_refused(tmp_path, update):
    lake = MaskedDelta(tmp_path, rows(0, 100))
    update(lake.path)
    lake.append(rows(100, 200))
    lake.mask([150])
    lake.compact()
    next(lake.path.glob("*.bin")).unlink()
    with pytest.raises(InputError, match=r"\.bin listed the deleted rows of .* vacuumed"):
        update(lake.path)


def test_deletes_that_were_seen_may_be_compacted_and_vacuumed(tmp_path, masker, update):
    lake = masker(tmp_path, rows(0, 100))
    lake.append(rows(100, 200))
    lake.mask(range(10))
    update(lake.path)
    lake.compact()
    lake.expire()
    for file in [*dead_files(lake), *lake.path.glob("*.bin")]:
        file.unlink()
    result = update(lake.path)
    assert (result.rows_read, result.warnings) == (0, [])


@pytest.mark.parametrize("has_new_rows", [False, True])
def test_a_delete_whose_commit_has_expired_may_have_been_an_update(tmp_path, masker, update, has_new_rows):
    lake = masker(tmp_path, rows(0, 100))
    update(lake.path)
    lake.mask([1])
    if has_new_rows:
        lake.append(rows(100, 200))
    lake.mask([2])
    lake.expire()
    if has_new_rows:
        with pytest.raises(InputError, match=r"were deleted from .* history has expired"):
            update(lake.path)
    else:
        assert "a change that its log no longer shows" in update(lake.path).warnings[0]


def test_history_from_before_the_last_update_is_not_needed(tmp_path, update):
    lake = MaskedIceberg(tmp_path, rows(0, 100))
    for start in (100, 150):
        update(lake.path)
        lake.append(rows(start, start + 50))
    update(lake.path)
    lake.expire()
    lake.mask([1])
    lake.append(rows(200, 250))
    assert_holds(tmp_path, update(lake.path), range(250))


def test_undoing_a_delete_matters_only_for_rows_that_were_never_read(tmp_path, masker, update):
    lake = masker(tmp_path, rows(0, 100))
    whole = lake.state()
    lake.mask(range(10))
    as_read = lake.state()
    update(lake.path)
    lake.mask(range(10, 20))
    update(lake.path)
    lake.go_back(as_read)
    assert update(lake.path).warnings == []
    lake.go_back(whole)
    result = update(lake.path)
    assert "may be back. They are neither absorbed nor scored" in result.warnings[0]
    assert update(lake.path).warnings == []
    assert_holds(tmp_path, result, range(10, 100))


def test_rows_that_are_back_are_noticed_though_as_many_others_have_gone(tmp_path, masker, update):
    lake = masker(tmp_path, rows(0, 100))
    whole = lake.state()
    lake.mask(range(10))
    update(lake.path)
    lake.go_back(whole)
    lake.mask(range(10, 20))
    deleted, back = update(lake.path).warnings
    assert "They stay in the model" in deleted and "may be back" in back


def test_a_merge_stops_the_update_of_each_partition_that_it_wrote(tmp_path, recorded, update):
    recorded.until("delete again")
    update(recorded.path)
    recorded.until("update")
    for source in (*sorted(recorded.path.rglob("day=*")), recorded.path):
        with pytest.raises(InputError, match="replaced or changed rows"):
            update(source)


def test_an_equality_delete_that_applies_to_no_file_does_not_spoil_a_compaction(tmp_path, update):
    lake = MaskedIceberg(tmp_path, rows(0, 0))
    lake.add_delete_file(pa.table({"n": [1]}))
    lake.append(rows(0, 100))
    lake.append(rows(100, 200))
    update(lake.path)
    lake.replace_files(rows(0, 200))
    result = update(lake.path)
    assert (result.rows_read, result.warnings) == (0, [])


def test_a_compaction_that_applies_equality_deletes_is_refused(tmp_path, update):
    lake = MaskedIceberg(tmp_path, rows(0, 100))
    update(lake.path)
    lake.add_delete_file(pa.table({"n": [0]}))
    lake.replace_files(rows(1, 100))
    with pytest.raises(InputError, match="applied equality deletes"):
        update(lake.path)


def test_a_delete_after_a_kill_between_the_output_and_the_model_repeats_no_row(tmp_path, masker, update):
    lake = masker(tmp_path, rows(0, 100))
    update(lake.path)
    before = (tmp_path / "model").read_bytes()
    lake.append(rows(100, 200))
    update(lake.path)
    (tmp_path / "model").write_bytes(before)
    lake.mask([150])
    result = update(lake.path)
    assert "holds the 100 rows" in result.warnings[0] and result.rows_fitted == 199
    assert numbers(tmp_path / "out") == list(range(200))


def test_a_model_as_earlier_releases_store_it_follows_deletes(tmp_path, recorded, update):
    recorded.until("insert")
    update(recorded.path)
    with zipfile.ZipFile(tmp_path / "model") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members[first := next(iter(members))])
    del header["sightings"]
    assert {len(entry) for entry in header["shards"].values()} == {4}
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        for name, data in (members | {first: json.dumps(header)}).items():
            archive.writestr(name, data)
    recorded.until("append")
    result = update(recorded.path)
    assert "(delete). they stay in the model" in result.warnings[0].lower()
    assert_holds(tmp_path, result, range(300))
