"""A failure of storage is never taken for a damaged shard, and storage with quirks is read right."""

import base64
import http.server
import json
import os
import resource
import threading
from datetime import UTC, datetime
from functools import partial

import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet.encryption as encryption
import pytest
from fsspec.implementations.arrow import ArrowFSWrapper
from fsspec.implementations.memory import MemoryFileSystem
from pyarrow.fs import LocalFileSystem

import typicality
from tests.making import cloud, column, table_of, textbook_scores, write
from typicality import InputError, RunError
from typicality.tables import discover, shards
from typicality.tables.storage import ranges
from typicality.tables.text.csv_options import CsvOptions


def test_a_full_temporary_folder_is_exit_1_and_is_not_skipped(tmp_path, cli):
    random = np.random.default_rng(0)
    write(tmp_path / "in/0.parquet", {f"x{j}": random.random(300) for j in range(70)})
    write(tmp_path / "in/1.parquet", {f"x{j}": random.random(140_000) for j in range(70)})
    full = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (2**22, 2**22))
    done = cli("fit", "in", "--model", "model", "--degree", 1, "--skip-bad-shards", preexec_fn=full)
    assert done.returncode == 1 and "temporary folder" in done.stderr and "Repair" not in done.stderr
    assert not (tmp_path / "model").exists()


def test_a_link_to_a_volume_that_is_not_mounted_is_not_skipped(tmp_path):
    write(tmp_path / "in/0.parquet", table_of(cloud(300)))
    (tmp_path / "in/1.parquet").symlink_to(tmp_path / "volume/1.parquet")
    with pytest.raises(RunError, match=r"1\.parquet has gone, is a link to nothing"):
        typicality.fit(tmp_path / "in", model=tmp_path / "model", skip_bad_shards=True)


@pytest.mark.parametrize("name", ["part.parquet", "part"])
def test_a_shard_that_is_still_being_written_is_not_damaged(tmp_path, name):
    data = write(tmp_path / "whole", table_of(cloud(300))).read_bytes()
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / name).write_bytes(data[:3])
    (listed,) = discover.discover([str(tmp_path / "in")], None)
    (tmp_path / "in" / name).write_bytes(data[:-50])
    with pytest.raises(RunError, match="changed while it was being read"):
        shards.inspect_file(listed, CsvOptions())


def test_a_wrong_csv_option_does_not_make_every_csv_file_a_bad_shard(tmp_path):
    write(tmp_path / "in/0.parquet", table_of(cloud(300)))
    (tmp_path / "in/1.csv").write_text("a,b,c\n1,2,3\n")
    with pytest.raises(InputError, match="unknown encoding"):
        typicality.fit(tmp_path / "in", model=tmp_path / "model", skip_bad_shards=True, csv_encoding="utf-9")


@pytest.fixture
def web(tmp_path):
    """Python's own file server, which ignores ranges."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(403) if "private" in self.path else super().send_head()

        def log_message(self, *_):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path))
    server.handle_error = lambda *_: None  # The client hangs up on a file that is too large.
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()


@pytest.mark.parametrize(("name", "rows"), [("in.parquet", 5000), ("in.parquet", 100_000), ("in.csv", 5000)])
def test_a_server_without_ranges_is_read(tmp_path, web, name, rows):
    frame = table_of(cloud(rows)).to_pandas()
    frame.to_csv(tmp_path / name, index=False) if name == "in.csv" else frame.to_parquet(tmp_path / name)
    typicality.run(f"{web}/{name}", out=tmp_path / "out", degree=2)
    np.testing.assert_allclose(column(tmp_path / "out"), textbook_scores(cloud(rows), 2), rtol=1e-9)


def test_a_servers_limits_and_refusals_are_named(tmp_path, web, monkeypatch):
    fit = partial(typicality.fit, model=tmp_path / "model", skip_bad_shards=True)
    write(tmp_path / "in.parquet", table_of(cloud(100_000)))
    monkeypatch.setattr(ranges, "MOST_WHOLE_BYTES", 2**20)
    with pytest.raises(InputError, match=r"does not support range requests.*Download the file"):
        fit(f"{web}/in.parquet")
    with pytest.raises(InputError, match="does not exist"):
        fit(f"{web}/absent.parquet")
    with pytest.raises(RunError, match="403"):
        fit(f"{web}/private.parquet")


class LikeAzure(MemoryFileSystem):
    """adlfs' names for the stamp and the date, and a copy that goes on after the call has returned."""

    protocol, store, pseudo_dirs = "abfs", {}, [""]

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("abfs://"))

    def _described(self, info):
        data = self.store[info["name"]].getvalue() if info["type"] == "file" else b""
        kept = {name: info[name] for name in ("name", "size", "type")}
        return kept | {"etag": str(hash(data)), "last_modified": datetime(2026, 3, 4, tzinfo=UTC)}

    def info(self, path, **options):
        return self._described(super().info(path, **options))

    def ls(self, path, detail=True, **options):
        return [self._described(each) if detail else each for each in super().ls(path, detail, **options)]

    def find(self, path, **_):
        return {name: self.info(name) for name in list(self.store) if name.startswith(f"{path}/")}

    def cp_file(self, source, target, **_):
        self.pipe_file(target, b"")
        threading.Timer(0.3, lambda: self.pipe_file(target, self.cat_file(source))).start()


def test_azures_stamps_dates_and_late_copies_are_understood(tmp_path):
    fsspec.register_implementation("abfs", LikeAzure, clobber=True)
    store, where = LikeAzure(), {"model": "abfs://box/model", "out": "abfs://box/out", "window": "7d"}
    plain = {"compression": "none", "use_dictionary": False}
    store.pipe_file("/box/in/part", write(tmp_path / "0", table_of(cloud(300)), **plain).read_bytes())
    typicality.update("abfs://box/in", **where)
    assert (
        len(pd.read_parquet(next(name for name in store.store if name.endswith(".parquet")), filesystem=store)) == 300
    )
    assert typicality.inspect(where["model"])["periods"] == ["2026-03-04"]
    store.pipe_file("/box/in/part", write(tmp_path / "1", table_of(cloud(300, 1)), **plain).read_bytes())
    assert (tmp_path / "0").stat().st_size == (tmp_path / "1").stat().st_size
    assert "changed after the model absorbed it" in typicality.update("abfs://box/in", **where).warnings[0]


class LikeHdfs(ArrowFSWrapper):
    """fsspec's HDFS client is this wrapper too. It has real folders, and writes files in place."""

    protocol, root_marker, cachable, full = "likehdfs", "/", False, False

    def __init__(self, **options):
        super().__init__(LocalFileSystem(), **options)

    def put_file(self, source, target, **options):
        super().put_file(source, target, **options)
        if self.full and "model" in os.path.basename(target):
            os.truncate(self._strip_protocol(target), 100)
            raise PermissionError("quota exceeded")


def test_storage_that_writes_in_place_keeps_the_old_model_when_an_upload_fails(tmp_path, monkeypatch):
    fsspec.register_implementation("likehdfs", LikeHdfs, clobber=True)
    update = partial(typicality.update, f"likehdfs://{tmp_path}/in", model=f"likehdfs://{tmp_path}/state/model")
    write(tmp_path / "in/day=1/part.parquet", table_of(cloud(300)))
    update(out=f"likehdfs://{tmp_path}/out")
    write(tmp_path / "in/day=2/part.parquet", table_of(cloud(300, 1)))
    with monkeypatch.context() as patch, pytest.raises(PermissionError, match="quota"):
        patch.setattr(LikeHdfs, "full", True)
        update(out=f"likehdfs://{tmp_path}/out")
    assert typicality.inspect(tmp_path / "state/model")["rows_fitted"] == 300
    assert update(out=f"likehdfs://{tmp_path}/out").rows_fitted == len(column(tmp_path / "out")) == 600
    assert not list(tmp_path.glob("**/*.tmp"))


def encrypted(path, table, **options):
    class Keys(encryption.KmsClient):
        def wrap_key(self, key, _):
            return base64.b64encode(key)

    config = encryption.EncryptionConfiguration(footer_key="footer", column_keys={"key": ["salary"]}, **options)
    factory = encryption.CryptoFactory(lambda _: Keys())
    write(
        path, table, encryption_properties=factory.file_encryption_properties(encryption.KmsConnectionConfig(), config)
    )


@pytest.mark.parametrize("rows", [300, 100_000])
def test_the_clear_columns_of_an_encrypted_file_are_read_and_the_others_named(tmp_path, cli, rows):
    encrypted(tmp_path / "in.parquet", table_of(cloud(rows), salary=np.arange(rows)), plaintext_footer=True)
    for options in ([], ["--features", "a,salary", "--keep", "a", "--skip-bad-shards"]):
        refused = cli("run", "in.parquet", "--out", "out", *options)
        assert (
            refused.returncode == 2
            and 'in.parquet has encrypted columns, which cannot be read: "salary"' in refused.stderr
        )
    done = cli("run", "in.parquet", "--out", "out", "--keep", "a,b,c", "--degree", 2, "--json")
    assert json.loads(done.stdout)["left_out"] == ["salary"] and "encrypted" in done.stderr
    np.testing.assert_allclose(column(tmp_path / "out"), textbook_scores(cloud(rows), 2), rtol=1e-9)


def test_an_encrypted_footer_is_named(tmp_path):
    encrypted(tmp_path / "in/part", table_of(cloud(300), salary=np.arange(300)))
    with pytest.raises(InputError, match="part is encrypted, footer and all"):
        typicality.fit(tmp_path / "in", model=tmp_path / "model")
