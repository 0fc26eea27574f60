"""Text is read as a dictionary where that pays, whatever the writer made of it."""

import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import cloud, table_of
from typicality.tables.convert import scalar_text

LABELS = [f"kind {k % 3}" for k in range(600)]


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"])
@pytest.mark.parametrize("options", [{"method": "local"}, {"degree": 2, "by": "label"}], ids=["feature", "group"])
def test_scores_do_not_depend_on_how_labels_are_encoded(tmp_path, encoding, options):
    table, scores = table_of(cloud(600), label=LABELS), []
    for name, how in {"usual": {}, "other": {"use_dictionary": False, "column_encoding": {"label": encoding}}}.items():
        pq.write_table(table, tmp_path / name, **how)
        typicality.run(tmp_path / name, out=tmp_path / f"{name} scores", **options)
        scores.append(pq.read_table(tmp_path / f"{name} scores"))
    assert scores[0].equals(scores[1]) and scores[0]["label"].to_pylist() == LABELS


@pytest.mark.parametrize("groups", [4, 8])
@pytest.mark.parametrize("options", [{"method": "local", "explain": True}, {"degree": 2, "only_outliers": True}])
@pytest.mark.parametrize("nested", [False, True])
def test_row_groups_may_have_more_labels_between_them_than_their_codes_can_name(tmp_path, groups, options, nested):
    x, tables = cloud(300 * groups), []
    for k in range(groups):
        labels = pa.DictionaryArray.from_arrays(np.arange(300).astype("u2") % 50, [f"{k}-{j}" for j in range(50)])
        labels = labels.cast(pa.dictionary(pa.int8(), pa.string()))
        labels = pa.StructArray.from_arrays([labels], ["inner"]) if nested else labels
        tables.append(table_of(x[300 * k :][:300], label=labels, n=np.arange(300) + 300 * k))
    with pq.ParquetWriter(tmp_path / "in", tables[0].schema) as writer:
        for table in tables:
            writer.write_table(table)
    result = typicality.run(tmp_path / "in", out=tmp_path / "out", exclude=["n"], contamination=0.2, **options)
    written = pq.read_table(tmp_path / "out").to_pylist()
    assert len(written) == (result.rows_flagged if "degree" in options else len(x))
    for row in written:
        assert (row["label"]["inner"] if nested else row["label"]) == f"{row['n'] // 300}-{row['n'] % 50}"


@pytest.mark.parametrize(
    ("values", "text"),
    [
        (pa.array([uuid.UUID(int=255).bytes], pa.uuid()), "00000000-0000-0000-0000-0000000000ff"),
        (pa.array([{"a": 7, "t": "é"}]), '{"a": 7, "t": "é"}'),
        (pa.array([[19723]], pa.list_(pa.date32())), '["2024-01-01"]'),
        (pa.array([[2**31 - 1]], pa.list_(pa.date32())), "[ <value out of range: 2147483647> ]"),
    ],
)
def test_a_cell_is_shown_as_a_person_would_write_it(values, text):
    assert scalar_text(values[0]) == text
