"""An Iceberg table by its name, in `pyiceberg`'s SQL catalog and behind a small REST server on loopback."""

import json
import logging
import os
import shutil
import sqlite3
import threading
import zipfile
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pyarrow.csv
import pytest
from pyiceberg.catalog.sql import SqlCatalog

import typicality
from tests.conftest import ROOT
from tests.tables.lakes.masking import MaskedIceberg
from tests.tables.lakes.writers import FIT, Iceberg, numbers, rows
from tests.tables.test_s3 import bucket as bucket
from tests.tables.test_s3 import server as server
from tests.test_docs import follow
from typicality import InputError, RunError

NAME, SECRET = "iceberg://test/n.t", "hunter2-secret"


@pytest.fixture
def configure(tmp_path, monkeypatch):
    """Write the configuration of the catalog "test". The user's own is never read."""
    for name in [name for name in os.environ if name.upper().startswith("PYICEBERG_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PYICEBERG_HOME", str(tmp_path))

    def call(settings):
        lines = [f"    {key}: {value}\n" for key, value in settings.items()]
        (tmp_path / ".pyiceberg.yaml").write_text("default-catalog: test\ncatalog:\n  test:\n" + "".join(lines))

    return call


@pytest.fixture
def lake(tmp_path, configure):
    configure({"uri": f"sqlite:///{tmp_path}/_catalog"})
    return MaskedIceberg(tmp_path, rows(0, 200), ["day"])


@pytest.fixture
def rest():
    """A server that gives `answer` for any table."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = (200, {"defaults": {}, "overrides": {}}) if "/config" in self.path else served.answer
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.uri = f"http://127.0.0.1:{served.server_port}"
        threading.Thread(target=served.serve_forever, args=[0.01]).start()
        yield served
        served.shutdown()


def s3_settings(bucket):
    keys = {"s3.access-key-id": "a-key-id", "s3.secret-access-key": SECRET, "s3.region": "us-east-1"}
    return keys | {"s3.endpoint": bucket.storage["endpoint_url"], "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}


def test_the_manuals_example_prints_what_it_shows(tmp_path, configure):
    orders = pyarrow.csv.read_csv(ROOT / "data/orders.csv")
    with SqlCatalog("shop", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}") as catalog:
        catalog.create_namespace("sales")
        catalog.create_table("sales.orders", orders.schema).append(orders)
    follow("docs/reference/lakes.md", tmp_path)


def test_a_name_gives_the_live_rows_with_or_without_its_catalog(lake, read):
    lake.mask(range(10))
    assert read(NAME).equals(rows(10, 200)) and read("iceberg://n.t").equals(rows(10, 200))


def test_the_catalog_and_not_the_highest_version_says_what_is_current(tmp_path, lake, read):
    shutil.copy(tmp_path / "_catalog", tmp_path / "_before")
    lake.append(rows(200, 300))
    shutil.copy(tmp_path / "_before", tmp_path / "_catalog")  # as if that commit had failed
    assert (read(NAME).num_rows, read(lake.path).num_rows) == (200, 300)


def test_a_model_knows_a_table_by_its_name_and_by_its_path(tmp_path, lake, update):
    update(lake.path)
    lake.append(rows(200, 300))
    lake.compact()
    assert [update(source).rows_read for source in (NAME, NAME, lake.path)] == [100, 0, 0]
    assert numbers(tmp_path / "out") == list(range(300))


def test_a_job_file_and_variables_can_name_the_table_and_the_catalog(tmp_path, lake, cli, monkeypatch):
    monkeypatch.setenv("PYICEBERG_CATALOG__TEST__URI", f"sqlite:///{tmp_path}/_catalog")
    (tmp_path / ".pyiceberg.yaml").write_text("default-catalog: other\n")
    (tmp_path / "job.toml").write_text(f'input = "{NAME}"\nmodel = "model"\nfeatures = ["a", "b"]\n')
    assert json.loads(cli("fit", "--config", "job.toml", "--json").stdout)["rows_fitted"] == 200


@pytest.mark.parametrize("is_vended", [False, True])
def test_storage_credentials_come_from_the_catalog_and_are_kept_nowhere(
    tmp_path, bucket, configure, rest, caplog, monkeypatch, is_vended
):
    table = Iceberg(tmp_path, rows(0, 200), location=bucket.url("lake/t"), **s3_settings(bucket)).table
    metadata = {"metadata-location": table.metadata_location, "metadata": json.loads(table.metadata.model_dump_json())}
    rest.answer = 200, metadata | {"config": s3_settings(bucket)}
    sql = {"uri": f"sqlite:///{tmp_path}/_catalog", **s3_settings(bucket)}
    configure({"uri": rest.uri, "token": SECRET} if is_vended else sql)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")  # The catalog's settings must win.
    with caplog.at_level(logging.DEBUG, "typicality"):
        result = typicality.run(NAME, out=tmp_path / "out", **FIT)
    assert numbers(tmp_path / "out") == list(range(200))
    with zipfile.ZipFile(tmp_path / "out/_model.typicality") as model:
        kept = [*map(model.read, model.namelist()), *(file.read_bytes() for file in (tmp_path / "out").glob("*.*"))]
    everything = repr([kept, vars(result), caplog.text])
    assert bucket.url("lake/t") in everything and SECRET not in everything and "a-key-id" not in everything


def test_the_jobs_own_storage_options_come_first(tmp_path, bucket, configure, rest, read):
    table = Iceberg(tmp_path, rows(0, 200), location=bucket.url("lake/t"), **s3_settings(bucket)).table
    rest.answer = 200, {"metadata": json.loads(table.metadata.model_dump_json()), "config": {}}
    configure({"uri": rest.uri, **s3_settings(bucket), "s3.endpoint": "http://127.0.0.1:1"})
    assert read(NAME, storage=bucket.storage).num_rows == 200


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("iceberg://test/n.other", 'the catalog "test" has no table "n.other". A SQL catalog shows only'),
        ("iceberg://prod/n.t", 'no catalog "prod". It knows test.*PYICEBERG_CATALOG__PROD__URI'),
        ("iceberg://test/t", "is not a table's name"),
        (f"iceberg://me:{SECRET}@test/n.t", "^iceberg://test/n.t is not a table's name"),
        (f"iceberg://test/n.t?token={SECRET}", "^iceberg://test/n.t is not a table's name"),
    ],
)
def test_a_wrong_name_is_explained(lake, read, source, words):
    with pytest.raises(InputError, match=words):
        read(source)


def test_a_dot_after_the_catalog_is_corrected(tmp_path, configure, read):
    (tmp_path / ".pyiceberg.yaml").write_text("catalog:\n  test:\n    uri: sqlite://\n")
    with pytest.raises(InputError, match=f"Write {NAME}"):
        read("iceberg://test.n.t")


def test_a_catalog_is_only_read(tmp_path, lake, configure):
    with pytest.raises(InputError, match="a path is needed here"):
        typicality.run(NAME, out="iceberg://test/n.scores", **FIT)
    with pytest.raises(InputError, match="holds the input"):
        typicality.run(NAME, out=lake.path, **FIT)
    configure({"uri": f"sqlite:///{tmp_path}/empty"})
    with pytest.raises(RunError, match="no such table"):
        typicality.fit(NAME, model=tmp_path / "model")
    with closing(sqlite3.connect(tmp_path / "empty")) as database:
        assert database.execute("select * from sqlite_master").fetchall() == []


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"uri": f"host=127.0.0.1 password={SECRET}"}, "Could not infer the catalog type from the uri: <uri>"),
        ({"type": "sql", "uri": f"nothing://me:{SECRET}@127.0.0.1:1/db"}, "Can't load plugin"),
        ({"type": "sql", "uri": f"sqlite://me:{SECRET}@127.0.0.1:1/db"}, "Invalid SQLite URL"),
        ({"uri": "sqlite://", "token": f"{SECRET} : x"}, r"\.pyiceberg\.yaml is not valid, near line 5"),
    ],
)
def test_an_error_in_the_configuration_shows_no_secret(configure, read, settings, words):
    configure(settings)
    with pytest.raises((InputError, RunError), match=words) as failure:
        read(NAME)
    assert SECRET not in str(failure.value) and failure.value.__suppress_context__


def test_a_refusal_that_quotes_the_token_is_shown_without_it(configure, rest, read):
    rest.answer = 403, {"error": {"message": f"{SECRET} may not read", "type": "ForbiddenException", "code": 403}}
    configure({"uri": rest.uri, "token": SECRET})
    with pytest.raises(RunError, match=r'cannot get "n\.t" from the catalog "test" .*<token> may not read'):
        read(NAME)


def test_a_broken_configuration_shows_no_secret_for_a_table_given_by_its_path(lake, configure, cli):
    configure({"token": f"{SECRET} : x"})
    done = cli("fit", lake.path, "--model", "model")
    assert done.returncode == 2 and "near line 4" in done.stderr and SECRET not in done.stderr
