import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import write
from tests.sql.databases import DuckDB, PostgreSQL, postgresql_server


@pytest.fixture(scope="session")
def server():
    with postgresql_server() as address:
        yield address


@pytest.fixture
def postgresql(server):
    database = PostgreSQL(server)
    yield database
    database.connection.close()


@pytest.fixture
def duck():
    database = DuckDB()
    yield database
    database.connection.close()


@pytest.fixture(params=["duck", "postgresql"])
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def fit(tmp_path):
    def fitted(table, **options):
        typicality.fit(write(tmp_path / "training.parquet", table), model=tmp_path / "m", overwrite=True, **options)
        return tmp_path / "m"

    return fitted


@pytest.fixture
def compare(database, tmp_path):
    """Hold a model's query to what `score` gives the same rows, and return those scores and flags."""

    def compared(model, table, name="t", name_in_sql="t"):
        table = pa.table(table)
        table = table.append_column("position", pa.array(range(table.num_rows)))
        typicality.score(write(tmp_path / "rows.parquet", table), model=model, out=tmp_path / "out", keep="position")
        expected = pq.read_table(tmp_path / "out")
        scores, flags = expected["outlier_score"].to_numpy(), expected["is_outlier"].to_numpy()

        database.load(name_in_sql, table)
        query = typicality.export(model, sql=database.dialect, table=name)
        assert database.rows(f"SELECT * FROM ({query}) q LIMIT 0")[0] == [
            *table.schema.names,
            *expected.schema.names[1:],
        ]
        _, rows = database.rows(f'SELECT outlier_score, is_outlier FROM ({query}) q ORDER BY "position"')
        assert [score is None for score, _ in rows] == np.isnan(scores).tolist()
        np.testing.assert_allclose(np.array([score for score, _ in rows], dtype=float), scores, rtol=1e-6)
        assert [flag for _, flag in rows] == flags.tolist()
        return scores, flags

    return compared
