"""Every stream of a compressed file and every member of an archive is read, named in a warning, or refused."""

import gzip
import io
import random
import stat
import tarfile
import zipfile

import pytest

import typicality
from tests.tables.mutating import mutated, outcome
from tests.tables.text.packing.test_packing import PACK, tarred, zipped
from tests.tables.text.reading import notes, refusal, save, table_of, values

COMPRESSIONS = ["gz", "bz2", "xz", "zst", "lz4"]


def rows(start, stop):
    return "".join(f"{k},{k * k % 97}\n" for k in range(start, stop)).encode()


def csv(start, stop):
    return b"n,x\n" + rows(start, stop)


def numbers(folder, content):
    return values(table_of(folder, content, "t"))["n"]


@pytest.mark.parametrize("padding", [4, 2**17])
@pytest.mark.parametrize("packing", ["gz", "bz2", "xz"])
def test_zeros_may_lie_between_and_after_streams(tmp_path, packing, padding):
    pack, zeros = PACK[packing], bytes(padding)
    assert numbers(tmp_path, pack(csv(0, 5)) + zeros + pack(rows(5, 9)) + zeros) == list(range(9))


@pytest.mark.parametrize("packing", ["zst", "lz4"])
def test_zeros_are_damage_where_the_format_has_no_padding(tmp_path, packing):
    pack = PACK[packing]
    assert "damaged" in refusal(tmp_path, pack(csv(0, 5)) + bytes(4) + pack(rows(5, 9)), "t")


@pytest.mark.parametrize("packing", COMPRESSIONS)
def test_an_empty_stream_is_not_the_end(tmp_path, packing):
    assert numbers(tmp_path, b"".join(map(PACK[packing], [b"", csv(0, 5), b"", rows(5, 9), b""]))) == list(range(9))


@pytest.mark.parametrize("packing", COMPRESSIONS)
def test_whatever_else_follows_a_stream_is_damage(tmp_path, packing):
    first, second = PACK[packing](csv(0, 5)), PACK[packing](rows(5, 9))
    for rest in [rows(5, 9), b"?" + second[1:], *(second[:k] for k in range(1, len(second), 5))]:
        assert "truncated or damaged" in refusal(tmp_path, first + rest, "t")


@pytest.mark.parametrize("packing", COMPRESSIONS)
def test_a_tar_file_is_known_even_if_its_first_stream_is_short(tmp_path, packing):
    whole = tarred({"t.csv": csv(0, 5)})
    assert numbers(tmp_path, PACK[packing](whole[:100]) + PACK[packing](whole[100:])) == list(range(5))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_tar_files_may_be_joined(tmp_path, pack):
    first, second = tarred({"1.csv": csv(0, 5)}), tarred({"2.csv": csv(5, 9)})
    assert numbers(tmp_path, pack(first) + pack(second)) == list(range(9))
    assert "damaged" in refusal(tmp_path, pack(first) + pack(second[:300]), "t")


def test_zip_files_that_were_joined_are_refused(tmp_path):
    first, second = zipped({"1.csv": csv(0, 5)}), zipped({"2.csv": csv(5, 9)})
    assert "as when zip files are joined" in refusal(tmp_path, first + second, "t")
    assert "damaged zip" in refusal(tmp_path, first + second[:60], "t")


def test_a_zip_directory_that_hides_a_member_is_damaged(tmp_path):
    data = bytearray(zipped({"1.csv": csv(0, 5), "2.csv": csv(5, 9)}))
    data[data.index(b"PK\x01\x02") + 32] = 200  # The first member's comment now covers the second's entry.
    assert "damaged zip" in refusal(tmp_path, bytes(data), "t")


@pytest.mark.parametrize("header", [bytes(512), b"?" * 512])
def test_a_later_tar_header_that_is_lost_is_damage(tmp_path, header):
    whole = tarred({"1.csv": csv(0, 5), "2.csv": csv(5, 9)})
    assert "damaged tar" in refusal(tmp_path, whole[:1024] + header + whole[1536:], "t")


@pytest.mark.parametrize("size", [-512, 2**62])
@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME])
def test_a_false_size_in_a_tar_header_is_damage(tmp_path, kind, size):
    info = tarfile.TarInfo(".hidden")
    info.type, info.size = kind, size
    content = tarred({"1.csv": csv(0, 5)})[:1024] + info.tobuf(tarfile.GNU_FORMAT) + tarred({"2.csv": csv(5, 9)})
    assert "damaged tar" in refusal(tmp_path, content, "t")


@pytest.mark.parametrize("name", ["./a.csv", "../a.csv", "/d/a.csv", ".\\d\\a.csv", "d/.././/a.csv", "a" + "7" * 5000])
@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_member_is_read_however_its_path_is_spelled(tmp_path, pack, name):
    table = table_of(tmp_path, pack({name.removesuffix(".csv") + ".csv": csv(0, 5), "z.csv": csv(5, 9)}), "t")
    assert (values(table)["n"], notes(table)) == (list(range(9)), "")


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_each_member_that_is_passed_over_is_named(tmp_path, pack):
    others = {"_old/2.csv": csv(5, 9), "3.txt": csv(5, 9), "4.csv": b"", "5.csv.zip": zipped({"5.csv": csv(5, 9)})}
    save(tmp_path, {"t": pack({"1.csv": csv(0, 5), "README": b"Hello", "a\x1b[2J": b"", **others})})
    result = typicality.run(tmp_path / "t", out=tmp_path / "_out", degree=1, features=["x"])
    (warning,) = [each for each in result.warnings if "ignored members" in each]
    assert result.rows_read == 5 and all(name in warning for name in [*others, "README", "a?[2J"])


def test_warnings_that_are_too_many_to_show_are_counted(tmp_path):
    save(tmp_path, {f"{k}.zip": zipped({"t.csv": csv(k, k + 5), "t.txt": b"?"}) for k in range(22)})
    warnings = typicality.run(tmp_path, out=tmp_path / "_out", degree=1, features=["x"]).warnings
    assert [each for each in warnings if each.startswith("2 more warnings")]


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_repeated_member_is_read_each_time_with_a_warning(tmp_path, pack):
    table = table_of(tmp_path, pack({"t.csv": csv(0, 5), "./t.csv": csv(5, 9)}), "t")
    assert values(table)["n"] == list(range(9)) and "holds t.csv more than once" in notes(table)


@pytest.mark.parametrize("kind", [tarfile.SYMTYPE, tarfile.LNKTYPE, "zip"])
def test_a_link_is_named_and_not_followed(tmp_path, kind):
    if kind == "zip":
        link = zipfile.ZipInfo("2.csv")
        link.external_attr = (stat.S_IFLNK | 0o777) << 16
        content = zipped({"1.csv": csv(0, 5), link: b"1.csv"})
    else:
        link = tarfile.TarInfo("2.csv")
        link.type, link.linkname = kind, "1.csv"
        content = link.tobuf() + tarred({"1.csv": csv(0, 5)})
    table = table_of(tmp_path, content, "t")
    assert table.rows == 5 and "not taken for tables: 2.csv" in notes(table)


def three_members(kind, rng):
    """Each member is compressed, so that a checksum covers its rows even in a plain tar file."""
    files = {f"{'é' * rng.choice([0, 120])}{k}.csv.gz": gzip.compress(csv(k, k + 10), mtime=0) for k in (0, 10, 20)}
    if kind == "tar":
        return tarred(files)[:6144]
    methods = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, rng.choice(methods))
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_a_damaged_archive_gives_every_row_or_says_why_not(tmp_path, kind, seeds=range(250)):
    for seed in seeds:
        rng = random.Random(seed)
        found = outcome(tmp_path / "t", mutated(three_members(kind, rng), rng))
        is_warned = any("ignored members" in each for each in found.warnings)
        assert found.refusal or is_warned or sorted(found.columns["n"]) == list(range(30)), seed


@pytest.mark.parametrize("packing", COMPRESSIONS)
def test_a_damaged_stream_gives_every_row_or_is_refused(tmp_path, packing, seeds=range(150)):
    # Arrow writes zstd and lz4 without a checksum, so there an inner gzip supplies one.
    inner = [csv(0, 15), rows(15, 30)]
    if packing in ("gz", "zst", "lz4"):
        inner = [gzip.compress(part, mtime=0) for part in inner]
    first, second = inner if packing == "gz" else map(PACK[packing], inner)
    for seed in seeds:
        content = mutated(first + second, random.Random(seed), start=10)
        found = outcome(tmp_path / "t", content)
        is_first_alone = content.rstrip(b"\0") == first.rstrip(b"\0")
        assert found.refusal or found.columns["n"] == list(range(15 if is_first_alone else 30)), seed
