"""Logs that a failed writer or an unusual catalog leaves behind."""

import gzip
import json
import uuid
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.making import write
from tests.tables.lakes.writers import Delta, Iceberg, rows
from typicality.errors import InputError

LIVE = list(range(100, 300))


def overwritten(writer, folder):
    lake = writer(folder, rows(0, 100))
    lake.overwrite(rows(100, 200))
    lake.append(rows(200, 300))
    return lake


def checkpoint(lake, version, ending="parquet"):
    return lake.path / f"_delta_log/{version:020d}.checkpoint.{ending}"


def break_checkpoint(lake, damage):
    lake.table.create_checkpoint()
    whole = checkpoint(lake, lake.table.version())
    data = whole.read_bytes()
    if damage == "missing":
        whole.unlink()
    elif damage in ("lacks a part", "has an empty part"):
        whole.rename(whole.with_suffix(".0000000001.0000000002.parquet"))
        if damage == "has an empty part":
            whole.with_suffix(".0000000002.0000000002.parquet").touch()
    else:
        whole.write_bytes({"empty": b"", "cut": data[:-100], "garbled": data[:4] + bytes(2000) + data[2004:]}[damage])


DAMAGES = ["empty", "cut", "garbled", "missing", "lacks a part", "has an empty part"]


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_broken_checkpoint_is_passed_over(tmp_path, read, damage):
    lake = overwritten(Delta, tmp_path)
    break_checkpoint(lake, damage)
    assert read(lake.path)["n"].to_pylist() == LIVE


def test_an_earlier_checkpoint_stands_in_for_a_broken_one(tmp_path, read):
    lake = overwritten(Delta, tmp_path)
    lake.expire()
    lake.append(rows(300, 400))
    break_checkpoint(lake, "empty")
    assert read(lake.path)["n"].to_pylist() == list(range(100, 400))


@pytest.mark.parametrize("lost", [0, 1, 2])
@pytest.mark.parametrize("damage", ["empty", "lacks a part"])
def test_a_broken_checkpoint_never_gives_another_version(tmp_path, read, damage, lost):
    lake = overwritten(Delta, tmp_path)
    break_checkpoint(lake, damage)
    (lake.path / f"_delta_log/{lost:020d}.json").unlink()
    with pytest.raises(InputError, match="Delta table"):
        read(lake.path)


def test_a_checkpoint_in_several_parts_is_read(tmp_path, read):
    lake = overwritten(Delta, tmp_path)
    lake.expire()
    actions = pq.read_table(checkpoint(lake, 2))
    checkpoint(lake, 2).unlink()
    for k, part in enumerate([actions[:2], actions[2:]], 1):
        pq.write_table(part, checkpoint(lake, 2, f"{k:010d}.{2:010d}.parquet"))
    assert read(lake.path)["n"].to_pylist() == LIVE


def metadata_files(lake):
    return sorted(lake.path.glob("metadata/*.metadata.json"))


@pytest.mark.parametrize(
    "name", ["current.metadata.json", "metadata.json", f"{uuid.UUID(int=7)}.gz.metadata.json", "t.metadata.json.gz"]
)
def test_iceberg_metadata_need_not_be_numbered(tmp_path, read, name):
    files = metadata_files(lake := overwritten(Iceberg, tmp_path))
    data = files[-1].read_bytes()
    for file in files:
        file.unlink()
    (named := lake.path / "metadata" / name).write_bytes(gzip.compress(data) if "gz" in name else data)
    assert read(lake.path)["n"].to_pylist() == read(named)["n"].to_pylist() == LIVE


def test_unnumbered_metadata_is_a_rival_unless_it_is_older(tmp_path, read):
    *_, older, newest = metadata_files(lake := overwritten(Iceberg, tmp_path))
    older.rename(older.with_name("backup.metadata.json"))
    assert read(lake.path)["n"].to_pylist() == LIVE
    newest.rename(newest.with_name("current.metadata.json"))
    with pytest.raises(InputError, match=r"may be current: .*current\.metadata\.json"):
        read(lake.path)


def test_a_commit_that_was_never_renamed_is_not_current(tmp_path, read):
    *older, newest = metadata_files(lake := overwritten(Iceberg, tmp_path))
    for k, file in enumerate(older, 1):
        file.rename(file.with_name(f"v{k}.metadata.json"))
    newest.rename(newest.with_name(f"{uuid.UUID(int=7)}.metadata.json"))
    assert read(lake.path)["n"].to_pylist() == list(range(100, 200))


def test_another_tools_metadata_does_not_make_a_table(tmp_path, read):
    write(tmp_path / "plain/0.parquet", rows(100, 300))
    (tmp_path / "plain/metadata").mkdir()
    (tmp_path / "plain/metadata/0.parquet.metadata.json").write_text(json.dumps({"owner": "sales"}))
    assert read(tmp_path / "plain")["n"].to_pylist() == LIVE


def test_a_partitions_time_without_a_zone_is_taken_as_utc(tmp_path, cli, monkeypatch):
    noon = datetime(2026, 1, 2, 12, tzinfo=UTC)
    lake = Delta(tmp_path, rows(0, 100).append_column("at", pa.array([noon] * 100)), ["at"])
    lake.commit({"add": lake.first_action("add") | {"partitionValues": {"at": "2026-01-02 12:00:00"}}})
    monkeypatch.setenv("TZ", "JST-9")
    assert cli("run", lake.path, "--out", "out", "--features", "a,b").returncode == 0
    assert set(pq.read_table(tmp_path / "out")["at"].to_pylist()) == {noon}
