from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality

FAULT = ["source_row", "column", "value", "expected", "kind", "confidence"]


def faults(*rows, shard=None):
    """Each row has the fields of `FAULT`, or its first five."""
    frame = pd.DataFrame([[*row, 0.9][:6] for row in rows], columns=FAULT)
    return frame.assign(source_shard=shard and str(shard))


def outputs(result):
    table, changes, aside = (pq.read_table(f"{result.out}/{name}") for name in ("", "_changes", "_set_aside"))
    assert (len(table), len(aside)) == (result.rows_written, result.rows_set_aside)
    assert len(table) + len(aside) + result.rows_dropped == result.rows_read
    assert len(changes) == result.cells_changed + result.rows_dropped
    return SimpleNamespace(result=result, table=table, changes=changes.to_pandas(), aside=aside.to_pandas())


@pytest.fixture
def repaired(tmp_path):
    """Repairs a path, the text of a CSV file, or some Arrow columns."""

    def call(data, listed, **options):
        if isinstance(data, str):
            (path := tmp_path / "in.csv").write_text(data)
        elif isinstance(data, dict):
            pq.write_table(pa.table(data), path := tmp_path / "in.parquet")
        else:
            path = data
        return outputs(typicality.repair(path, faults=listed, out=tmp_path / "out", overwrite=True, **options))

    return call
