"""Make one benchmark table: `python -m jobs.benchmark.tables FOLDER SOURCE OPTIONS_AS_JSON`."""

import json
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from jobs.benchmark.raw import raw_rows, with_people

KDD = ["duration", "src_bytes", "dst_bytes"]


def _all_columns(folder: Path) -> pa.Table:
    names = [line.partition(":")[0] for line in (folder / "kddcup.names").read_text().splitlines() if ":" in line]
    options = pyarrow.csv.ReadOptions(column_names=[*names, "label"])
    return pyarrow.csv.read_csv(folder / "kddcup.data_10_percent.gz", read_options=options)


def make(
    folder: Path,
    source: Path,
    rows: int,
    files: int,
    groups: int = 0,
    width: int = 0,
    row_group: int = 0,
    sentinel: int = 0,
    text: int = 0,
    whole: int = 0,
    raw: int = 0,
    names: int = 0,
) -> None:
    """Rows resampled from KDD http or, given a width, Gaussian features, which are correlated if few.

    `text` adds 20 repeated values of that length, as a plain column and in a list. `whole` takes all 42
    columns instead, from the KDD file beside the source. `raw` takes numbers and categories with nulls.
    `names` adds a unique id, and so many distinct names.
    """
    random = np.random.default_rng(0)
    real = None
    if not (width or raw):
        real = (_all_columns(source.parent) if whole else pq.read_table(source, columns=KDD)).combine_chunks()
    mixed = min(width, 1000)
    mixing = np.eye(mixed) + random.normal(size=(mixed, mixed)) / np.sqrt(max(4 * mixed, 1))
    unfinished = folder.with_suffix(".unfinished")
    unfinished.mkdir(parents=True, exist_ok=True)
    for k in range(files):
        count = rows // files
        if raw:
            table = raw_rows(random, count)
        elif real is None:
            x = random.normal(size=(width, count))
            x[:mixed] = mixing @ x[:mixed]
            if sentinel and not k:
                x[0, 0] = sentinel
            table = pa.table({f"x{j}": values for j, values in enumerate(x)})
        else:
            table = real.take(random.integers(0, real.num_rows, count))
        if names:
            table = with_people(table, random, k * count, names)
        if groups:
            table = table.append_column("group", pa.array(random.integers(0, groups, count)))
        if text:
            words = [letter * text for letter in "abcdefghijklmnopqrst"]
            plain = pa.DictionaryArray.from_arrays(random.integers(0, len(words), count, np.int32), words)
            listed = pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32), plain)
            table = table.append_column("text", plain).append_column("listed", listed)
        pq.write_table(table, unfinished / f"part-{k}.parquet", row_group_size=row_group or None, store_schema=not text)
    unfinished.rename(folder)


if __name__ == "__main__":
    make(Path(sys.argv[1]), Path(sys.argv[2]), **json.loads(sys.argv[3]))
