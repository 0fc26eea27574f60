"""DuckDB and a PostgreSQL server behind the same few methods."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import duckdb
import psycopg
import pyarrow as pa
from psycopg import sql

from tests.conftest import unavailable

POSTGRESQL_TYPES = {
    "double": "float8",
    "float": "real",
    "int64": "bigint",
    "int32": "int",
    "bool": "boolean",
    "string": "text",
    "large_string": "text",
    "date32[day]": "date",
    "time64[us]": "time",
    "duration[us]": "interval",
    "timestamp[ms]": "timestamp",
    "timestamp[us]": "timestamp",
    "timestamp[us, tz=Asia/Tokyo]": "timestamptz",
    "decimal128(20, 10)": "numeric(20, 10)",
    "extension<arrow.uuid>": "uuid",
}


class Database:
    def rows(self, query):
        cursor = self.connection.execute(query)
        return [column[0] for column in cursor.description], cursor.fetchall()


class DuckDB(Database):
    dialect = "duckdb"

    def __init__(self):
        self.connection = duckdb.connect(config={"threads": 2, "autoinstall_known_extensions": False})

    def load(self, name, table):
        """`name` is as SQL writes it."""
        self.connection.register("arrow_rows", table)
        self.connection.execute(f"CREATE TABLE {name} AS FROM arrow_rows")


class PostgreSQL(Database):
    """Nothing is committed, so each test has an empty database."""

    dialect = "postgresql"

    def __init__(self, server):
        self.connection = psycopg.connect(**server)
        self.connection.execute("SET jit = off")

    def load(self, name, table):
        columns = [f"{sql.Identifier(f.name).as_string()} {POSTGRESQL_TYPES[str(f.type)]}" for f in table.schema]
        self.connection.execute(f"CREATE TABLE {name} ({', '.join(columns)})")
        with self.connection.cursor().copy(f"COPY {name} FROM STDIN") as copy:
            for row in zip(*map(pa.ChunkedArray.to_pylist, table.columns), strict=True):
                copy.write_row(row)


@contextmanager
def postgresql_server():
    """Start a server of our own on loopback, and give what is needed to connect."""
    initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None) or shutil.which("initdb")
    if not initdb:
        unavailable("PostgreSQL's server is missing: install Debian's package postgresql")
    # It will not run as root, and another user cannot enter pytest's folders.
    user = "nobody" if os.geteuid() == 0 else None
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        password = secrets.token_hex()
        Path(folder, "password").write_text(password)
        if user:
            shutil.chown(folder, user)
            shutil.chown(Path(folder, "password"), user)

        def call(program, *arguments):
            command = [Path(initdb).resolve().with_name(program), "--pgdata=data", *arguments]
            done = subprocess.run(command, cwd=folder, user=user, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr + "".join(log.read_text() for log in Path(folder).glob("log"))

        access = ["--username=tester", "--pwfile=password", "--auth=scram-sha-256"]
        call("initdb", *access, "--encoding=UTF8", "--no-locale", "--no-sync")
        options = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off"
        call("pg_ctl", "start", "--wait", "--log=log", f"--options={options}")
        try:
            yield {"host": "127.0.0.1", "port": port, "user": "tester", "password": password, "dbname": "postgres"}
        finally:
            call("pg_ctl", "stop", "--mode=immediate")
