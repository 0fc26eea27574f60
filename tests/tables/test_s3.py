"""The whole cycle against moto's S3 server on loopback."""

import io
import itertools
import json
import logging
import os
import re
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from urllib.parse import parse_qs

import boto3
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import typicality
from tests.conftest import ROOT
from tests.making import cloud, table_of, textbook_scores
from tests.processes import killed_at
from tests.tables import test_other_formats as other_formats
from typicality import InputError, RunError
from typicality.tables.storage import locks
from typicality.tables.storage import place as storage

SECRET = "hunter2-secret-key"


class Bucket:
    """A fresh bucket, seen through boto3 rather than through the product."""

    def __init__(self, endpoint):
        self.name, self.client = uuid.uuid4().hex, boto3.client("s3", endpoint_url=endpoint)
        self.client.create_bucket(Bucket=self.name)
        self.storage = {"endpoint_url": endpoint, "key": "testing", "secret": SECRET}

    def url(self, key):
        return f"s3://{self.name}/{key}"

    def put(self, key, data):
        if isinstance(data, pa.Table):
            pq.write_table(data, buffer := io.BytesIO())
            data = buffer.getvalue()
        self.client.put_object(Bucket=self.name, Key=key, Body=data)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def names(self, prefix=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def scores(self, listed=False):
        keys = [key for key in self.names("out/") if key.endswith(".parquet")]
        keys = [f"out/{name}" for name in json.loads(self.get("out/_run.json"))["files"]] if listed else keys
        return [pq.read_table(io.BytesIO(self.get(key)))["outlier_score"].to_numpy() for key in keys]


@pytest.fixture(scope="module")
def server():
    moto = DomainDispatcherApplication(create_backend_app)

    def application(environ, respond):
        if failure := server.failing(environ):
            status, code = (503, "ServiceUnavailable") if failure is True else failure
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            respond(f"{status} {code}", [])
            return [f"<Error><Code>{code}</Code></Error>".encode()] * (environ["REQUEST_METHOD"] != "HEAD")
        return moto(environ, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.fixture
def bucket(server, monkeypatch):
    server.failing = lambda environ: False
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.port}")
    return Bucket(os.environ["AWS_ENDPOINT_URL"])


def test_a_table_is_repaired_from_its_faults_in_the_bucket(bucket):
    bucket.put("in/part.csv", b"a,b\n1,x\nbad,y\n")
    bucket.put("faults.csv", b"source_shard,source_row,column,value,expected,kind\n/old/part.csv,1,a,bad,2,format\n")
    where = {"faults": bucket.url("faults.csv"), "out": bucket.url("out"), "storage": bucket.storage}
    typicality.repair(bucket.url("in"), **where)
    record = json.loads(bucket.get("out/_run.json"))
    table, changes, _ = (pq.read_table(io.BytesIO(bucket.get(f"out/{n}"))) for n in record["files"] + record["extras"])
    assert table["a"].to_pylist() == [1, 2] and changes["old"].to_pylist() == ["bad"]


def test_the_whole_cycle_with_more_than_a_thousand_shards(bucket):
    x = cloud(1005 * 2)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: bucket.put(f"in/day=1/part-{k}.parquet", table_of(x[2 * k : 2 * k + 2])), range(1005)))
    bucket.put("in/_SUCCESS", b"")
    where = {"model": bucket.url("model"), "out": bucket.url("out"), "storage": bucket.storage}
    assert typicality.run(bucket.url("in"), degree=2, **where).shards_read == 1005
    bucket.put("in/day=2/part.csv", b"a,b,c\n0,1,0\n5,0,5\n")
    assert typicality.update(bucket.url("in/day=*"), **where).shards_read == 1
    assert typicality.update(bucket.url("in"), **where).shards_read == 0
    expected = textbook_scores(x, 2, np.r_[x, [[0, 1, 0], [5, 0, 5]]])
    np.testing.assert_allclose(np.concatenate(bucket.scores()), expected, rtol=1e-9)

    typicality.report(where["out"], out=bucket.url("in/_report.html"), storage=bucket.storage)
    assert b"2,012" in bucket.get("in/_report.html")

    bucket.put("out/_mine.txt", b"keep me")
    typicality.score(bucket.url("in/day=2"), overwrite=True, **where)
    assert [len(part) for part in bucket.scores()] == [2]
    assert len(bucket.names("out/")) == 3 and bucket.get("out/_mine.txt") == b"keep me"
    assert typicality.inspect(where["model"], storage=bucket.storage)["rows_fitted"] == 2012
    assert [key for key in bucket.names() if not key.startswith(("in/", "out/"))] == ["model"]


def test_no_credential_reaches_the_record_the_model_or_the_log(bucket, tmp_path, cli):
    bucket.put("in/part.parquet", table_of(cloud(300)))
    options = "\n".join(f'{key} = "{value}"' for key, value in bucket.storage.items()).replace(SECRET, "$SECRET")
    (tmp_path / "job.toml").write_text(
        f'input = "{bucket.url("in")}"\nout = "{bucket.url("out")}"\n[storage]\n{options}'
    )
    done = cli("run", "--config", "job.toml", "--json", env=os.environ | {"SECRET": SECRET})
    refused = cli("run", f"s3://me:{SECRET}@{bucket.name}/in", "--out", "out")
    assert (done.returncode, refused.returncode) == (0, 2)
    seen = [done.stdout, done.stderr, refused.stderr, *(bucket.get(key).decode("latin-1") for key in bucket.names())]
    assert not any(SECRET in text or os.environ["AWS_SECRET_ACCESS_KEY"] in text for text in seen)


def test_killed_at_any_step_the_record_lists_one_whole_run_and_no_listing_mixes_two(bucket, tmp_path):
    x = np.tile(cloud(1000), (300, 1))
    for k, half in enumerate(np.split(x, 2)):
        bucket.put(f"in/part-{k}.parquet", table_of(half))
    options = {"input": bucket.url("in"), "out": bucket.url("out"), "storage": bucket.storage, "overwrite": True}
    degree = 1
    typicality.run(**options, degree=degree)
    for step in itertools.count(1, 2):
        degree = 3 - degree
        if not killed_at(step, tmp_path, "run", **options, degree=degree):
            break
        assert len({round(part.mean()) for part in bucket.scores()}) <= 1  # The mean of Q is 4 or 10.
        assert [round(part.mean()) for part in bucket.scores(listed=True)] in ([4, 4], [10, 10])
        typicality.run(**options, degree=degree)
        np.testing.assert_allclose(np.concatenate(bucket.scores()), textbook_scores(x, degree), rtol=1e-9)
        assert len(bucket.names("out/")) == 4
    assert step > 15


def test_passing_errors_are_retried_and_lasting_ones_named(bucket, server, monkeypatch):
    bucket.put("in/part.parquet", table_of(cloud(300)))
    monkeypatch.setattr(storage, "_RETRY_SECONDS", (0.01,) * 3)
    options = bucket.storage | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
    requests = itertools.count()
    server.failing = lambda environ: next(requests) % 5 == 0
    assert typicality.run(bucket.url("in"), out=bucket.url("out"), storage=options).rows_scored == 300
    server.failing = lambda environ: environ["REQUEST_METHOD"] == "PUT"
    with pytest.raises(RunError, match="the storage holding s3://"):
        typicality.fit(bucket.url("in"), model=bucket.url("model"), storage=options)
    server.failing = lambda environ: False
    with pytest.raises(InputError, match="s3://no-such-bucket/in does not exist"):
        typicality.update("s3://no-such-bucket/in", model=bucket.url("model"), storage=options)


def test_a_live_lease_turns_a_run_away_and_one_from_a_dead_machine_does_not(bucket, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 3.0)
    bucket.put("in/part.parquet", table_of(cloud(300)))
    options = {"input": bucket.url("in"), "out": bucket.url("out"), "storage": bucket.storage}
    out = storage.Place.of(bucket.url("out"), bucket.storage)
    with locks.lock(out / "_typicality_lock", out), pytest.raises(RunError, match="another run is writing"):
        typicality.run(**options)
    bucket.put("out/_typicality_lock/stale", b'{"machine": "another", "pid": 1, "renewed": 0}')
    assert typicality.run(**options).rows_scored == 300
    assert bucket.names("out/_typicality_lock") == []


EXPIRED, DENIED = (400, "ExpiredToken"), (403, "AccessDenied")


def test_a_token_that_expires_at_any_moment_is_never_damage_and_finished_parts_are_kept(bucket, server, monkeypatch):
    monkeypatch.setattr(storage, "_RETRY_SECONDS", ())
    x = cloud(300_000)
    for k, half in enumerate(np.split(x, 2)):
        bucket.put(f"in/day={k}/part.parquet", table_of(half))
    options = {"input": bucket.url("in/*/*.parquet"), "storage": bucket.storage, "skip_bad_shards": True, "workers": 1}

    def expire_after(last):
        requests = itertools.count()
        return lambda environ: (
            "lock" not in environ["PATH_INFO"] + environ["QUERY_STRING"] and next(requests) >= last and EXPIRED
        )

    for last in itertools.count():
        server.failing = expire_after(last)
        try:
            assert typicality.fit(model=bucket.url("model"), degree=2, **options).rows_fitted == len(x)
            break
        except (RunError, OSError) as error:
            assert "damaged" not in str(error)
    assert last > 20

    written = []

    def expire_after_one_part(environ):
        written.extend(
            [environ["PATH_INFO"]]
            * (environ["PATH_INFO"].endswith(".parquet.json") and environ["REQUEST_METHOD"] == "PUT")
        )
        return written and "/in/" in environ["PATH_INFO"] and EXPIRED

    server.failing = expire_after_one_part
    with pytest.raises(RunError, match=r"cannot read s3://.*reuses any finished work"):
        typicality.score(model=bucket.url("model"), out=bucket.url("out"), **options)
    (staged,) = [name for name in bucket.names("out/") if name.endswith(".staged")]
    uploads = []
    server.failing = lambda environ: environ["REQUEST_METHOD"] == "PUT" and uploads.append(environ["PATH_INFO"])
    typicality.score(model=bucket.url("model"), out=bucket.url("out"), **options)
    assert not any(path.endswith(staged) for path in uploads)
    np.testing.assert_allclose(np.concatenate(bucket.scores()), textbook_scores(x, 2), rtol=1e-9)


def test_a_model_that_cannot_be_fetched_is_not_called_damaged(bucket, server):
    bucket.put("in/part.parquet", table_of(cloud(300)))
    typicality.fit(bucket.url("in"), model=bucket.url("model"), storage=bucket.storage)
    server.failing = lambda environ: environ["REQUEST_METHOD"] == "GET" and EXPIRED
    with pytest.raises(RunError, match="cannot read the model"):
        typicality.inspect(bucket.url("model"), storage=bucket.storage)


def documented_policy(bucket, hides_absence):
    """Refuse each request that the policy in the manual does not allow, as S3 would."""
    (text,) = re.findall(r"```json\n(.*?)```", (ROOT / "docs/guides/cluster.md").read_text(), re.S)
    statements = json.loads(text.replace("BUCKET", bucket.name))["Statement"]
    present = set(bucket.names())

    def allowed(action, resource, prefix=""):
        return any(
            action in each["Action"]
            and any(fnmatchcase(f"arn:aws:s3:::{resource}", pattern) for pattern in each["Resource"])
            and any(
                fnmatchcase(prefix, p) for p in each.get("Condition", {}).get("StringLike", {}).get("s3:prefix", "*")
            )
            for each in statements
        )

    def refusal(environ):
        method, resource = environ["REQUEST_METHOD"], environ["PATH_INFO"].strip("/")
        if not (key := resource.partition("/")[2]):
            prefix = parse_qs(environ["QUERY_STRING"]).get("prefix", [""])[0]
            return not (method in ("GET", "HEAD") and allowed("s3:ListBucket", resource, prefix)) and DENIED
        action = {"GET": "Get", "HEAD": "Get", "PUT": "Put", "POST": "Put", "DELETE": "Delete"}[method]
        if not allowed(f"s3:{action}Object", resource) or (action == "Get" and hides_absence and key not in present):
            return DENIED
        if action != "Get":
            (present.add if action == "Put" else present.discard)(key)
        return None

    return refusal


@pytest.mark.parametrize("hides_absence", [False, True])
def test_the_least_permissions_in_the_manual_are_enough(bucket, server, hides_absence):
    def land(key, data):
        server.failing = lambda environ: False
        bucket.put(key, data)
        server.failing = documented_policy(bucket, hides_absence)

    where = {"model": bucket.url("results/model"), "out": bucket.url("results/out"), "storage": bucket.storage}
    land("private/part.parquet", table_of(cloud(300)))
    assert typicality.update(bucket.url("events"), **where).rows_read == 0
    for day, source in enumerate(["events", "events/", "events/day=*/*.parquet", "events/**"]):
        land(f"events/day={day}/part.parquet", table_of(cloud(300, day)))
        assert typicality.update(bucket.url(source), **where).rows_read == 300
    typicality.report(where["out"], out=bucket.url("results/report.html"), storage=bucket.storage)
    assert typicality.run(bucket.url("events"), overwrite=True, **where).rows_scored == 1200
    with pytest.raises(RunError, match=r"private.*refused"):
        typicality.update(bucket.url("private"), skip_bad_shards=True, **where)


@pytest.mark.parametrize("source", ["in", "in/**", "in/*", "in/*/*", "in/**/*", "in/day=[12]/**/part*"])
def test_folder_markers_are_not_shards(bucket, source):
    for marker in ("in/", "in/day=1/", "in/day=2", "in/day=2/hour=3/", "in/day=3/", "in/day=1_$folder$"):
        bucket.put(marker, b"")
    bucket.put("in/day=1/part.parquet", table_of(cloud(300)))
    bucket.put("in/day=2/hour=3/part.parquet", table_of(cloud(300, 1)))
    result = typicality.fit(bucket.url(source), model=bucket.url("model"), storage=bucket.storage)
    assert (result.shards_read, result.rows_fitted, result.warnings) == (2, 600, [])


@pytest.mark.parametrize("suffix", [".xlsx", ".json", ".feather"])
def test_other_formats_are_read_from_a_bucket(bucket, tmp_path, suffix):
    bucket.put(f"in/t{suffix}", other_formats.write(tmp_path / f"t{suffix}", other_formats.ROWS).read_bytes())
    options = {"features": "a,b,c", "degree": 2, "sheet": "Data", "storage": bucket.storage}
    typicality.run(bucket.url("in"), out=bucket.url("out"), **options)
    x = np.array([[row[name] for name in "abc"] for row in other_formats.ROWS])
    np.testing.assert_allclose(np.concatenate(bucket.scores()), textbook_scores(x, 2), rtol=1e-9)
