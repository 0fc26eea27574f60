"""A query reads names, types and groups as `score` reads them, and users' text stays text."""

import datetime as dt
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import psycopg
import pyarrow as pa
import pytest

import typicality
from tests.making import cloud, table_of, write

DECIMAL, ZONED = pa.decimal128(20, 10), pa.timestamp("us", "Asia/Tokyo")
NOON = dt.datetime(2026, 3, 1, 12)
ODD_TEXTS = [
    *["O'Brien", "'); DROP TABLE t; --", 'say "hi"', "back\\", "\\'", "a, b", "50%s", ":name $1 $$ ?", "/* é漢😀"],
    *["", " ", "null", "NULL", "=null", "007", "7", "1.0", "two\nlines", "\x1b[31mred", "\u202eflip", "x", "X", "x "],
]


def test_features_of_every_type_are_read_as_numbers_with_their_codes_for_missing(fit, compare, database):
    database.connection.execute("SET TimeZone = 'America/Lima'")
    counts = np.random.default_rng(0).integers(0, 1000, (9, 200)).tolist()
    table = pa.table(
        {
            "single": pa.array([-99.9, *(k / 100 for k in counts[0][1:])], pa.float32()),
            "whole": pa.array([1, -999, *counts[1][2:]], pa.int32()),
            "decimal": pa.array([Decimal(k) / 100 for k in counts[2]], DECIMAL),
            "boolean": [k > 500 for k in counts[3]],
            "date": [NOON.date() + dt.timedelta(k) for k in counts[4][:-1]] + [dt.date(9999, 12, 31)],
            "moment": [NOON + dt.timedelta(seconds=k / 8) for k in counts[5]],
            "zoned": pa.array([NOON + dt.timedelta(minutes=k) for k in counts[6]], ZONED),
            "clock": [dt.time(k // 60, k % 60) for k in counts[7]],
            "span": [dt.timedelta(hours=k) for k in counts[8]],
        }
    )
    model = fit(table, features=table.schema.names, degree=1, missing="-99.9,-999,9999-12-31,n/a")
    scores, _ = compare(model, table)
    assert np.flatnonzero(np.isnan(scores)).tolist() == [0, 1, 199]


GROUPS = {
    "text": pa.array(ODD_TEXTS),
    "whole": pa.array([7, -1, 2**62]),
    "boolean": pa.array([True, False]),
    "double": pa.array([1.0, 0.1, -2.5e-7, 1e17, np.nan, -np.inf]),
    "single": pa.array([1.0, 0.1], pa.float32()),
    "decimal": pa.array(map(Decimal, ["1.5", "100", "0", "-0.25"]), DECIMAL),
    "date": pa.array([NOON.date(), dt.date(1999, 12, 31)]),
    "moment": pa.array([NOON, NOON + dt.timedelta(seconds=0.25)]),
    "zoned": pa.array([NOON, NOON + dt.timedelta(seconds=0.25)], ZONED),
    "uuid": pa.array([uuid.UUID(int=k * 10**30).bytes for k in (1, 2)], pa.uuid()),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_a_group_of_any_type_is_found(kind, fit, compare, database):
    database.connection.execute("SET TimeZone = 'America/Lima'")
    values = pa.concat_arrays([GROUPS[kind], pa.nulls(1, GROUPS[kind].type)] * 10)
    table = table_of(cloud(len(values)), g=values)
    scores, _ = compare(fit(table, by="g", degree=1), table)
    assert not np.isnan(scores).any()


def test_groups_of_several_columns_are_told_apart(fit, compare):
    pairs = [(a, b) for a in [*ODD_TEXTS, None] for b in ("b", "", "null", None)] * 8
    table = table_of(cloud(len(pairs)), g=[a for a, _ in pairs], h=[b for _, b in pairs])
    scores, _ = compare(fit(table, by="g,h", degree=1), table)
    assert not np.isnan(scores).any()


def test_odd_names_stay_names(fit, compare, database):
    names = ['a"; DROP TABLE t; --', "select", "Sepal.Length", "two\nlines\\", "50% 'é'", "by"]
    table = pa.table([*np.c_[cloud(100), cloud(100, seed=1)][:, :5].T, ["u", "v"] * 50], names)
    database.connection.execute('CREATE SCHEMA "My Shop"')
    compare(fit(table, by="by", degree=1), table, 'My Shop."a.b""; --"', '"My Shop"."a.b""; --"')


@pytest.mark.parametrize("dialect", ["duckdb", "postgresql"])
def test_no_group_puts_a_control_character_on_the_terminal(dialect, fit):
    values = [*ODD_TEXTS, "zero\0byte"] * 8
    query = typicality.export(fit(table_of(cloud(len(values)), g=values), by="g", degree=1), sql=dialect, table="t")
    assert query.replace("\n", "").isprintable()


def test_a_column_that_ignores_case_does_not_join_two_groups(fit, duck):
    table = table_of(cloud(40), g=["x", "X"] * 20)
    duck.load("t", table)
    duck.connection.execute("CREATE VIEW v AS SELECT a, b, c, g COLLATE NOCASE AS g FROM t")
    query = typicality.export(fit(table, by="g", degree=1), sql="duckdb", table="v")
    assert duck.rows(f"SELECT count(*), avg(outlier_score) FROM ({query})")[1] == [(40, pytest.approx(4))]


def test_postgresqls_settings_and_domains_change_no_score(fit, postgresql):
    days = [NOON.date(), dt.date(2026, 1, 3)] * 20
    table = table_of(cloud(40).astype(np.float32), day=days, path=["a\\"] * 40)
    postgresql.load("t", table)
    postgresql.connection.execute("CREATE DOMAIN reading AS real; ALTER TABLE t ALTER a TYPE reading")
    postgresql.connection.execute("SET DateStyle = 'German'; SET standard_conforming_strings = off")
    query = typicality.export(fit(table, by="day,path", degree=1), sql="postgresql", table="t")
    mean = f"SELECT count(outlier_score), avg(outlier_score) FROM ({query}) q"
    assert postgresql.rows(mean)[1] == [(40, pytest.approx(4, rel=1e-12))]

    postgresql.connection.execute("SET extra_float_digits = 0")
    with pytest.raises(psycopg.DataError, match="needs SET extra_float_digits = 1"):
        postgresql.rows(mean)


def test_a_filter_on_the_query_uses_postgresqls_index(fit, postgresql):
    table = table_of(cloud(5000), g=["u", "v"] * 2500, id=range(5000))
    postgresql.load("t", table)
    postgresql.connection.execute("CREATE INDEX by_id ON t (id); ANALYZE t")
    query = typicality.export(fit(table, by="g", exclude="id"), sql="postgresql", table="t")
    assert "by_id" in str(postgresql.rows(f"EXPLAIN SELECT * FROM ({query}) q WHERE id = 7")[1])


@pytest.mark.parametrize("name", ["outlier_score", "_ty_x1"])
def test_a_column_of_the_table_is_never_taken_for_one_of_the_querys(name, fit, database):
    database.load("t", table_of(cloud(50), **{name: np.ones(50)}))
    query = typicality.export(fit(table_of(cloud(50))), sql=database.dialect, table="t")
    with pytest.raises((duckdb.Error, psycopg.Error), match=f'already has a column {name}|"{name}" is ambiguous'):
        database.rows(f"SELECT outlier_score FROM ({query}) q")


@pytest.mark.parametrize("path", ["rows.parquet", "./rows.parquet", "../*/rows.parquet"])
def test_duckdb_scores_a_file_with_the_types_that_pandas_writes(path, fit, duck, tmp_path, monkeypatch):
    times = (1.7e18 + 1e6 * cloud(80)[:, 0]).astype("datetime64[ns]")
    table = pa.table(
        {"time": times, "small": np.arange(80, dtype=np.uint8), "g": pa.array("uv" * 40).dictionary_encode()}
    )
    monkeypatch.chdir(write(tmp_path / "folder/rows.parquet", table).parent)
    query = typicality.export(fit(table, features="time,small", by="g", degree=1), sql="duckdb", table=path)
    assert duck.rows(f"SELECT avg(outlier_score) FROM ({query})")[1] == [(pytest.approx(3),)]
