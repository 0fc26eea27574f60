"""Make one benchmark table: `python -m jobs.benchmark.tables FOLDER SOURCE OPTIONS_AS_JSON`."""

import json
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

KDD = ["duration", "src_bytes", "dst_bytes"]


def make(
    folder: Path,
    source: Path,
    rows: int,
    files: int,
    groups: int = 0,
    width: int = 0,
    row_group: int = 0,
    sentinel: int = 0,
) -> None:
    """Rows resampled from KDD http or, given a width, correlated Gaussian features."""
    random = np.random.default_rng(0)
    real = None if width else pq.read_table(source, columns=KDD).combine_chunks()
    mixing = np.eye(width) + random.normal(size=(width, width)) / np.sqrt(max(4 * width, 1))
    unfinished = folder.with_suffix(".unfinished")
    unfinished.mkdir(parents=True, exist_ok=True)
    for k in range(files):
        count = rows // files
        if real is None:
            x = mixing @ random.normal(size=(width, count))
            if sentinel and not k:
                x[0, 0] = sentinel
            table = pa.table({f"x{j}": values for j, values in enumerate(x)})
        else:
            table = real.take(random.integers(0, real.num_rows, count))
        if groups:
            table = table.append_column("group", pa.array(random.integers(0, groups, count)))
        pq.write_table(table, unfinished / f"part-{k}.parquet", row_group_size=row_group or None)
    unfinished.rename(folder)


if __name__ == "__main__":
    make(Path(sys.argv[1]), Path(sys.argv[2]), **json.loads(sys.argv[3]))
