"""Stream a very wide Parquet row group without holding a page of every column at once.

A column being read holds its dictionary and a page, about 2 MB, whatever the batch size. So the columns
are decoded a few at a time into temporary files, which are then read side by side.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import pyarrow as pa
import pyarrow.parquet as pq

_COLUMN_BYTES = 2 * 2**20
_COLUMNS_AT_ONCE = 32
_MOST_BYTES = 2**27


def is_too_wide(columns: int, column_bytes: float) -> bool:
    """Whether so many column chunks of this average size would take too much memory to read together."""
    return columns * min(2 * column_bytes, _COLUMN_BYTES) > _MOST_BYTES


def iter_batches(reader: pq.ParquetFile, rows: int, group: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    with ExitStack() as files:
        streams = []
        for first in range(0, len(columns), _COLUMNS_AT_ONCE):
            file, writer = files.enter_context(tempfile.TemporaryFile()), None
            for batch in reader.iter_batches(rows, [group], columns[first : first + _COLUMNS_AT_ONCE], False):
                writer = writer or pa.ipc.new_stream(
                    file, batch.schema, options=pa.ipc.IpcWriteOptions(use_threads=False)
                )
                writer.write_batch(batch)
            if writer is None:
                return
            writer.close()
            file.seek(0)
            streams.append(iter(pa.ipc.open_stream(file)))
        parts = [next(stream) for stream in streams]
        while all(part is not None for part in parts):
            count = min(part.num_rows for part in parts)  # Arrow cuts a batch of huge strings short.
            schema = pa.schema([member for part in parts for member in part.schema])
            yield pa.RecordBatch.from_arrays([array[:count] for part in parts for array in part.columns], schema=schema)
            parts = [
                p.slice(count) if p.num_rows > count else next(s, None) for p, s in zip(parts, streams, strict=True)
            ]
