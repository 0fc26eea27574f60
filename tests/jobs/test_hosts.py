"""The job on separate hosts needs root and minutes, so only its judgement is tested."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jobs.hosts.compare import differences

SCORES = [1.0, np.nan, None, 4.0]


def run(folder, storage, scores=SCORES, flagged=1, part_rows=4):
    (folder / "scores").mkdir(parents=True)
    shard = f"{storage}/shards/1.parquet"
    table = pa.table({"score": scores, "shard": pa.array([shard] * len(scores)).dictionary_encode()})
    for start in range(0, len(scores), part_rows):
        pq.write_table(table[start : start + part_rows], folder / f"scores/part-{start}.parquet")
    (folder / "result.json").write_text(json.dumps({"flagged": flagged, "shards": [shard], "timings": part_rows}))
    return folder


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        ({"scores": [np.nextafter(1, 2), *SCORES[1:]]}, ["scores differs in score, within rows 0 to 2"]),
        ({"scores": SCORES[:3]}, ["scores has 3 rows on one side, and more on the other"]),
        ({"flagged": 2}, ["result.flagged is 1 here and 2 there"]),
    ],
)
def test_only_the_storage_the_timings_and_the_parts_may_differ(tmp_path, change, expected):
    local, fetched = run(tmp_path / "a", "/tmp/job/local"), run(tmp_path / "b", "s3://tables", part_rows=3, **change)
    assert list(differences(local, fetched)) == expected
