"""A path need not be UTF-8."""

import os

import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import cloud, table_of


@pytest.mark.parametrize("options", [{}, {"only_outliers": True}])
def test_paths_that_are_not_utf8_are_read_and_written(tmp_path, options):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    folder.mkdir()
    with open(folder / "t.parquet", "wb") as file:
        pq.write_table(table_of(cloud(60_000)), file)  # Too large to be read in one piece.
    result = typicality.run(folder / "t.parquet", degree=1, out=folder / "out", **options)
    (part,) = (folder / "out").glob("*.parquet")
    with open(part, "rb") as file:
        assert sum(pq.read_table(file)["is_outlier"].to_pylist()) == result.rows_flagged > 0
    typicality.report(folder / "out", out=folder / "page.html")
    assert r"caf\udce9" in (folder / "page.html").read_text()
