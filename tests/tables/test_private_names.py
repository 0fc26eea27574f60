"""A dependency that has changed an undocumented name is named, with its version."""

import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from typicality.errors import RunError
from typicality.tables.parquet.leaves import leaf_paths


def test_a_lost_name_is_reported_with_the_installed_version(tmp_path):
    pq.write_table(pa.table({"a.b": [1], "a": [{"b": 2}]}), tmp_path / "t.parquet")
    file = pq.ParquetFile(tmp_path / "t.parquet")
    assert leaf_paths(file) == [["a.b"], ["a", "b"]]
    del file.reader
    with pytest.raises(RunError, match=f"column_paths, which pyarrow {re.escape(pa.__version__)} lacks"):
        leaf_paths(file)
