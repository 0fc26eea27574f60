"""What no query can serve is refused, with the reason."""

import numpy as np
import psycopg
import pyarrow as pa
import pytest

import typicality
from tests.conftest import ROOT
from tests.making import cloud, table_of
from typicality import InputError

RELEASED = ROOT / "tests/fixtures/format-2"


def export(model, sql="duckdb", table="t"):
    return typicality.export(model, sql=sql, table=table)


def normal(rows, features):
    return {f"x{j}": values for j, values in enumerate(np.random.default_rng(0).normal(size=(features, rows)))}


def test_the_command_prints_the_query_alone_or_else_the_reason(cli):
    done = cli("export", RELEASED / "coded.typicality", "--sql", "postgresql", "--table", "café")
    assert (done.returncode, done.stdout) == (0, export(RELEASED / "coded.typicality", "postgresql", "café") + "\n")
    done = cli("export", RELEASED / "nightly.typicality", "--sql", "duckdb", "--table", "t")
    assert (done.returncode, done.stdout) == (2, "")
    assert "local method cannot be written as SQL" in done.stderr


@pytest.mark.parametrize("sql", ["mysql", "", None, ["duckdb"]])
def test_an_unchecked_dialect_is_refused(sql):
    with pytest.raises(InputError, match="--sql must be duckdb or postgresql"):
        export(RELEASED / "coded.typicality", sql)


@pytest.mark.parametrize("table", ["", "a..b", "a.", '"open', '"a"b', '""', None])
def test_a_malformed_table_name_is_refused(table):
    with pytest.raises(InputError, match="--table must be a name"):
        export(RELEASED / "coded.typicality", table=table)


@pytest.mark.parametrize(("sql", "table"), [("duckdb", "\x1b[2J"), ("postgresql", "a\0")])
def test_a_name_that_cannot_be_quoted_is_refused(sql, table):
    with pytest.raises(InputError, match="Rename it"):
        export(RELEASED / "coded.typicality", sql, table)


@pytest.mark.parametrize("sentinel", [1e15, 1e300])
def test_a_group_that_doubles_cannot_score_is_named_and_the_advice_works(sentinel, fit):
    x = cloud(400)
    x[1, 0] = sentinel
    table = table_of(x, g=["sound", "wild"] * 200)
    with pytest.raises(InputError, match=r"double precision.* for g = wild\. .*--missing"):
        export(fit(table, by="g", degree=3))
    assert "outlier_score" in export(fit(table, by="g", degree=3, missing=[sentinel]))


def test_too_many_terms_are_refused(fit):
    with pytest.raises(InputError, match="needs 54,615 coefficients for each row, and the limit is 50,000"):
        export(fit(normal(400, 7), degree=4))  # 330 terms


def test_too_many_groups_are_refused(fit):
    table = pa.table({**normal(1600 * 40, 4), "g": np.arange(1600 * 40) % 1600})
    with pytest.raises(InputError, match="needs 630 coefficients for each of 1,600 groups"):
        export(fit(table, by="g", degree=3, threshold=100))


def test_a_long_query_stops_before_postgresql_compiles_it(fit, postgresql, caplog):
    table = pa.table(normal(400, 10))
    query = export(fit(table, degree=2), "postgresql")
    assert "2,211 products for each row. Run SET jit = off" in caplog.text
    postgresql.load("t", table)
    postgresql.connection.execute(f"SET jit = on; CREATE VIEW scored AS {query}")
    with pytest.raises(psycopg.DataError, match="needs SET jit = off"):
        postgresql.rows("EXPLAIN SELECT * FROM scored")  # which only plans


def test_values_too_close_together_for_a_databases_logarithm_are_refused(fit):
    table = table_of(1e9 + cloud(300) / 10)
    assert "outlier_score" in export(fit(table, degree=2))
    with pytest.raises(InputError, match="double precision"):
        export(fit(table, degree=2, transform="log"))


def test_too_many_features_are_refused(fit):
    with pytest.raises(InputError, match="has 451 features, and the limit is 450"):
        export(fit(normal(5, 451)))
