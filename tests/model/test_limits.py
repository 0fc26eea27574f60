"""What is too large is refused before it is allocated."""

import json
import resource
import zipfile

import numpy as np
import pytest

import typicality
from tests.making import cloud, table_of, write
from typicality import InputError


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))


@pytest.fixture
def model(tmp_path):
    typicality.fit(write(tmp_path / "in", table_of(cloud(500))), model=tmp_path / "model", degree=2)
    return tmp_path / "model"


def rewrite_header(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["model.json"])
    change(header)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"model.json": json.dumps(header)}).items():
            archive.writestr(name, data)


def test_a_basis_that_is_too_large_is_refused(tmp_path, cli):
    write(tmp_path / "in", {f"x{j}": np.arange(10.0) for j in range(60)})
    done = cli("run", "in", "--degree", 6, "--out", "out", preexec_fn=capped)
    assert done.returncode == 2 and "90,858,768 terms" in done.stderr and "leave --degree out" in done.stderr


def test_too_many_groups_are_refused(tmp_path, cli):
    write(tmp_path / "in", table_of(cloud(1_000_000), user=np.arange(1_000_000)))
    done = cli("run", "in", "--degree", 3, "--by", "user", "--out", "out", preexec_fn=capped)
    assert done.returncode == 2 and "distinct values" in done.stderr and "coarser column" in done.stderr


def test_a_model_that_would_unpack_to_gigabytes_is_refused(model, cli):
    data = bytearray(model.read_bytes())
    entry = data.rindex(b"floats") - 46  # its record in the central directory
    data[entry + 24 : entry + 28] = (3 * 2**30).to_bytes(4, "little")
    model.write_bytes(data)
    done = cli("inspect", "model", preexec_fn=capped)
    assert done.returncode == 2 and "too large" in done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(format=99), "has format 99.*Upgrade"),
        (lambda header: header.update(degree=400), "terms"),
        (lambda header: header["summaries"][0].update(sampled=10**12), "damaged"),
        (lambda header: header.update(summaries=[]), "damaged"),
        (lambda header: header.pop("features"), "damaged"),
    ],
)
def test_a_model_with_a_wrong_header_is_refused(model, change, message):
    rewrite_header(model, change)
    with pytest.raises(InputError, match=message):
        typicality.inspect(model)


def test_a_truncated_or_altered_model_is_refused_or_unharmed(model):
    data, expected, refused = model.read_bytes(), typicality.inspect(model), 0
    places = [*range(0, len(data), 97), *range(len(data) - 250, len(data))]
    for damaged in [data[:k] for k in (0, 10, 5000, -1)] + [
        data[:k] + bytes([data[k] ^ 0x41]) + data[k + 1 :] for k in places
    ]:
        model.write_bytes(damaged)
        try:
            assert typicality.inspect(model) == expected
        except InputError:
            refused += 1
    assert refused > len(places) / 2


def test_one_row_group_far_larger_than_the_memory_cap_is_streamed(tmp_path, cli):
    values = np.resize(np.arange(1009, dtype=np.int16), 60_000_000)  # 1.4 GB as three columns of doubles
    write(tmp_path / "in", {"a": values, "b": values % 31, "c": values % 7}, row_group_size=len(values))
    done = cli("run", "in", "--degree", 1, "--top", 5, "--only-outliers", "--out", "out", "--json", preexec_fn=capped)
    assert json.loads(done.stdout)["rows_scored"] == 60_000_000
