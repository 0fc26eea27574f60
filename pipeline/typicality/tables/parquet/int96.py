"""INT96 timestamps, which have both nanoseconds and a range of millennia. No Arrow type has both.

They are read in microseconds, where no date wraps around. Nanoseconds are read only where they are wanted and
every date has been seen to fit.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from typicality.tables.parquet.leaves import leaf_batches, leaf_paths
from typicality.tables.parquet.opening import Source

_MOST_MICROSECONDS = 2**63 // 1000 - 1
_ROWS = 2**16


class Int96Extent(NamedTuple):
    far: frozenset[str]  # the columns that have a date outside 1677 to 2262
    fine: frozenset[str]  # those that have digits below a microsecond


def leaves_of(reader: pq.ParquetFile) -> dict[int, str]:
    """Each INT96 leaf, and the column that it is in."""
    schema, paths = reader.schema, leaf_paths(reader)
    return {j: path[0] for j, path in enumerate(paths) if schema.column(j).physical_type == "INT96"}


def extent(source: Source, reader: pq.ParquetFile, groups: Iterable[int], names: Collection[str]) -> Int96Extent:
    far, fine, groups = set(), set(), list(groups)
    for leaf, name in leaves_of(reader).items():
        if name not in names:
            continue
        both = (_values(source, reader, groups, leaf, unit) for unit in ("us", "ns"))
        for micros, nanos in zip(*both, strict=True):
            if (pc.max(pc.abs(micros)).as_py() or 0) > _MOST_MICROSECONDS:
                far.add(name)
            # Beyond their range the two sides wrap around alike.
            if pc.any(pc.not_equal(pc.multiply(micros, 1000), nanos)).as_py():
                fine.add(name)
    return Int96Extent(frozenset(far), frozenset(fine))


def _values(source: Source, reader: pq.ParquetFile, groups: list[int], leaf: int, unit: str) -> Iterator[pa.Array]:
    for batch in leaf_batches(source, reader, groups, leaf, _ROWS, buffer_size=2**20, coerce_int96_timestamp_unit=unit):
        array = batch.column(0)
        while not pa.types.is_timestamp(array.type):
            if isinstance(array, pa.ExtensionArray):
                array = array.storage
            else:
                array = array.flatten()[0] if pa.types.is_struct(array.type) else array.values
        yield array.cast(pa.int64())
