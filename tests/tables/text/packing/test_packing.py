"""Compressed files and archives, alone and in folders."""

import bz2
import errno
import gzip
import hashlib
import io
import lzma
import random
import tarfile
import tracemalloc
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tables.text.reading import inspect, refusal, save, table_at, table_of, values
from typicality.errors import RunError
from typicality.tables.shards import Shard
from typicality.tables.storage.place import Place
from typicality.tables.text.delimited import splitting

CSV, VALUES = b"a,b\n1,x\n2,y\n", {"a": [1, 2], "b": ["x", "y"]}
LINES = b'{"a": 1, "b": "x"}\n{"a": 2, "b": "y"}\n'
LONG = b"a,b\n" + "".join(f"{k},{random.Random(k).random()}\n" for k in range(4000)).encode()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def parquet():
    pq.write_table(pa.table(VALUES), buffer := io.BytesIO())
    return buffer.getvalue()


PACK = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": lambda data: zipped({"table": data}),
    "tar": lambda data: tarred({"./d/table.txt": data}),
    "tar.gz": lambda data: gzip.compress(tarred({"table.gz": gzip.compress(data)})),
    "tar.zst": lambda data: pa.compress(tarred({"table": data}), "zstd", asbytes=True),
}


@pytest.mark.parametrize("content", [CSV, LINES], ids=["csv", "jsonl"])
@pytest.mark.parametrize("packing", PACK)
def test_a_packed_table_is_known_by_its_content(tmp_path, packing, content):
    for k, name in enumerate([f"t.{packing}", "t.csv", "download"]):
        assert values(table_of(tmp_path / str(k), PACK[packing](content), name)) == VALUES
        assert values(table_at(tmp_path / str(k))) == VALUES


@pytest.mark.parametrize("packing", ["gz", "bz2", "xz", "zst", "lz4"])
def test_compressed_pieces_may_be_joined(tmp_path, packing):
    assert values(table_of(tmp_path, PACK[packing](CSV[:8]) + PACK[packing](CSV[8:]))) == VALUES


@pytest.mark.parametrize("packing", PACK)
def test_a_cut_file_is_damaged(tmp_path, packing):
    whole = PACK[packing](LONG)
    assert "truncated or damaged" in refusal(tmp_path, whole[: len(whole) // 2], f"t.{packing}")


def test_a_damaged_second_piece_is_not_taken_for_the_end(tmp_path):
    assert "damaged bz2" in refusal(tmp_path, bz2.compress(CSV) + b"?" + bz2.compress(CSV)[1:], "t.bz2")


def test_a_tar_file_that_is_cut_between_members_is_damaged(tmp_path):
    assert "truncated or damaged tar" in refusal(tmp_path, tarred({"1.csv": CSV, "2.csv": CSV})[:1024], "t.tar")


@pytest.mark.parametrize("error", [OSError(errno.EIO, "Input/output error"), ConnectionResetError()])
@pytest.mark.parametrize("packing", PACK)
def test_a_failure_of_the_storage_is_never_damage(tmp_path, monkeypatch, packing, error):
    class Failing(io.FileIO):
        def readinto(self, buffer):
            raise error

    monkeypatch.setattr(Place, "open", lambda place, size: Failing(place.path))
    with pytest.raises(RunError, match="Check the storage"):
        table_of(tmp_path, PACK[packing](LONG), f"t.{packing}")


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_the_tables_of_an_archive_are_one_table_and_the_rest_is_ignored(tmp_path, pack):
    files = {
        "README.txt": b"a,b\nare,columns\nof,this\n",
        "columns.txt": b"name,unit\na,m\nb,s\n",
        "__MACOSX/d/._2.csv": b"\0\5\x16\7",
        "d/2.csv": CSV,
        "d/3.csv": b"",
        "d/10.csv": "b;a\né;0,5\n".encode("cp1252"),
    }
    assert values(table_of(tmp_path, pack(files), "t")) == {"a": [1, 2, 0.5], "b": ["x", "y", "é"]}


def test_a_doubt_names_the_member_and_its_row(tmp_path):
    table = table_of(tmp_path, zipped({"1.csv": CSV, "2.csv": b"a,b\n3,z\noops,z\n"}), "t.zip")
    assert 't.zip/2.csv, data row 2: column "a" holds "oops"' in table.columns["a"].doubt


@pytest.mark.parametrize(
    ("name", "files", "cause"),
    [
        ("t.zip", {"1.csv": CSV, "2.csv": b"c,d\n1,2\n"}, "2.csv has other columns (c, d) than"),
        ("t.zip", {"1.csv": CSV, "2.jsonl": LINES}, "several formats (1.csv, 2.jsonl)"),
        ("t.zip", {"1.parquet": parquet()}, "holds Parquet"),
        ("t.zip", {"photo.png": b"\x89PNG\0\0\0\0"}, "holds no CSV or JSON table, only photo.png"),
        (
            "t.xlsx",
            {"[Content_Types].xml": b"<Types/>", "xl/workbook.xml": b"<workbook/>"},
            "cannot be read as a workbook",
        ),
        (
            "t.csv",
            {"[Content_Types].xml": b"<Types/>", "xl/workbook.xml": b"<workbook/>"},
            "cannot be read as a workbook",
        ),
    ],
)
def test_an_archive_without_one_table_says_what_it_holds(tmp_path, name, files, cause):
    assert cause in refusal(tmp_path, zipped(files), name)


STRAYS = {"backup.zip": zipped({"t.csv": CSV}), "app.log.gz": gzip.compress(CSV), "cut.tar.gz": b"\x1f\x8b\x08"}


@pytest.mark.parametrize(
    ("tables", "strays"),
    [
        ({"0.parquet": parquet()}, {**STRAYS, "1.csv.bz2": bz2.compress(CSV), "events.jsonl": LINES}),
        ({"part-0": parquet()}, {**STRAYS, "1.csv.bz2": bz2.compress(CSV), "events.jsonl": LINES}),
        ({"t.csv": CSV}, {**STRAYS, "t.csv.zip": zipped({"t.csv": CSV}), "events.jsonl": LINES}),
        ({"p1.csv": CSV, "p2.zip": zipped({"t.csv": CSV}), "rest.csv.xz": lzma.compress(CSV)}, STRAYS),
        ({"a.jsonl": LINES, "b.ndjson.gz": gzip.compress(LINES)}, STRAYS),
        ({"a.tgz": PACK["tar.gz"](CSV)}, {"app.log.gz": gzip.compress(CSV), "src.zip": zipped({"a.py": b""})}),
        ({"a.json": LINES, "part-1.json": LINES[:19]}, {"meta.json": b'{"rows": 3}', "notes.txt": CSV}),
    ],
)
def test_a_folder_gains_no_rows_from_what_lies_beside_its_tables(tmp_path, tables, strays):
    found = inspect(save(tmp_path, tables | strays))
    assert {each.file.place.name for each in found if isinstance(each, Shard)} == set(tables)
    assert {each.file.place.name for each in found if not isinstance(each, Shard) and each.stray} == set(strays)


@pytest.mark.parametrize("table", [{"0.parquet": parquet()}, {"0": parquet()}, {"0.csv": CSV}, {"0.jsonl": LINES}])
def test_json_files_beside_other_tables_are_not_even_mentioned(tmp_path, table):
    assert [each.file.place.name for each in inspect(save(tmp_path, table | {"log.json": LINES}))] == list(table)


@pytest.mark.parametrize(("name", "content"), [("t.csv", CSV), ("t.csv.gz", gzip.compress(CSV, mtime=0))])
def test_a_csv_file_keeps_the_digest_that_models_have_stored(tmp_path, name, content):
    (shard,) = table_of(tmp_path, content, name).shards
    assert shard.digest == f"{len(content)}-{hashlib.sha256(content * 2).hexdigest()[:24]}"


@pytest.mark.parametrize("packing", ["zip", "tar.zst"])
def test_a_large_member_is_never_held_whole(tmp_path, monkeypatch, packing):
    monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 2**20)
    save(tmp_path, {"t": PACK[packing](b"a,b\n" + (b"1," + b"x" * 997 + b"\n") * 64_000)})
    tracemalloc.start()
    try:
        assert table_at(tmp_path).rows == 64_000
        assert tracemalloc.get_traced_memory()[1] < 32e6
    finally:
        tracemalloc.stop()
