"""Tables on moto's S3 server on loopback, and on a cluster."""

from urllib.parse import parse_qs

import pytest
from deltalake import write_deltalake
from distributed import LocalCluster

import typicality
from tests.tables.lakes.masking import RECORDINGS, Recorded
from tests.tables.lakes.writers import FIT, Delta, Iceberg, rows
from tests.tables.test_s3 import bucket as bucket
from tests.tables.test_s3 import documented_policy
from tests.tables.test_s3 import server as server
from typicality import InputError, RunError
from typicality.tables.discover import discover
from typicality.tables.storage import place


@pytest.fixture
def land(tmp_path, bucket, server):
    """Copy a table to `events`, and then allow only what the manual's policy does."""

    def call(lake):
        server.failing = lambda environ: False
        for file in filter(lambda file: file.is_file(), lake.path.rglob("*")):
            bucket.put(f"events/{file.relative_to(lake.path)}", file.read_bytes())
        server.failing = documented_policy(bucket, hides_absence=True)

    return call


def test_the_least_permissions_are_enough_to_follow_a_table(tmp_path, bucket, land, writer, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")  # The job's own options must win.
    lake = writer(tmp_path, rows(0, 200), ["day"])
    lake.delete("n < 40")
    land(lake)
    data, model = f"events/{lake.data.relative_to(lake.path)}".removesuffix("/."), bucket.url("results/model")
    for source, count in ((f"{data}/day=1", 80), (f"{data}/*/*.parquet", 160), ("events", 160)):
        result = typicality.fit(bucket.url(source), model=model, overwrite=True, storage=bucket.storage, **FIT)
        assert (result.rows_fitted, result.warnings) == (count, [])
    lake.append(rows(200, 300))
    lake.compact()
    land(lake)
    assert typicality.update(bucket.url("events"), model=model, storage=bucket.storage).rows_read == 100


def test_tables_that_were_written_to_s3_are_read(tmp_path, bucket, read):
    endpoint = bucket.storage["endpoint_url"]
    options = {"endpoint_url": endpoint, "access_key_id": "a", "secret_access_key": "b", "region": "us-east-1"}
    options |= {"allow_http": "true"}
    for part in (rows(0, 200), rows(0, 100)):
        write_deltalake(bucket.url("lake/d"), part, mode="overwrite", partition_by=["day"], storage_options=options)
    properties = {"s3.endpoint": endpoint, "s3.access-key-id": "a", "s3.secret-access-key": "b"}
    properties |= {"s3.region": "us-east-1", "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
    Iceberg(tmp_path, rows(100, 300), location=bucket.url("lake/i"), **properties).delete("n >= 200")
    assert read(bucket.url("lake"), storage=bucket.storage).equals(rows(0, 200))


def test_looking_above_a_plain_folder_takes_one_request_for_each_level(bucket, server):
    for k in range(20):
        bucket.put(f"a/b/in/day={k}/part.parquet", b"x")
    asked = []
    server.failing = lambda environ: asked.append(
        parse_qs(environ["QUERY_STRING"]).get("prefix", [environ["PATH_INFO"]])
    )
    assert len(discover([bucket.url("a/b/in")], bucket.storage)) == 20
    assert [prefix for (prefix,) in asked if "a/b/in" not in prefix] == ["a/b/", "a/", f"/{bucket.name}"]
    assert not any("day=" in prefix for (prefix,) in asked)


def test_a_table_is_found_above_a_file_in_a_crowded_folder(tmp_path, bucket, read, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    for name in ("A1", "A2", "A3", "_delta_log/00000000000000000000.crc"):
        bucket.put(f"events/{name}", rows(0, 100))
    with pytest.raises(InputError, match="Delta"):
        read(bucket.url("events/A1"), storage=bucket.storage)


def test_a_log_that_fails_to_arrive_is_not_damage(tmp_path, bucket, server, land, writer, read, monkeypatch):
    monkeypatch.setattr(place, "_RETRY_SECONDS", ())
    land(writer(tmp_path, rows(0, 100)))
    server.failing = lambda environ: environ["PATH_INFO"].endswith(("0.json", ".avro")) and (403, "AccessDenied")
    with pytest.raises(RunError, match="refused"):
        read(bucket.url("events"), storage=bucket.storage, skip_bad_shards=True)


def test_deletes_are_read_from_s3_with_the_least_permissions(bucket, land, recorded, read):
    live = recorded.until("update")
    land(recorded)
    assert read(bucket.url("events"), storage=bucket.storage)["n"].to_pylist() == live


def test_workers_in_other_processes_read_a_table(tmp_path, read):
    lake = Delta(tmp_path, rows(0, 200), ["day"], configuration={"delta.columnMapping.mode": "name"})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **local) as cluster:
        assert read(lake.path, scheduler=cluster.scheduler_address).equals(rows(0, 200))
        for name in RECORDINGS:
            live = (masked := Recorded(tmp_path / name, name)).until("update")
            assert read(masked.path, scheduler=cluster.scheduler_address)["n"].to_pylist() == live
