"""Tables with text, times and missing values as blocks, for a method that reads them raw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils.validation import check_array

from typicality.columns.feature import Feature
from typicality.engine.reading.blocks import TableBlock
from typicality.engine.reading.kinds import PEEKED_ROWS, checked_feature, kind_of
from typicality.engine.reading.notations import PARSED_AS, Clues, Reading, special_reading
from typicality.errors import InputError, listing
from typicality.inmemory.frames import arrow_table
from typicality.model.definition import Variables
from typicality.settings import is_table
from typicality.tables.shards import is_text
from typicality.tables.text.values.time_columns import parse_text_times, text_meaning


def raw_table(data: Any, least_rows: int = 0) -> pa.Table:
    if is_table(data):
        return arrow_table(data)
    if isinstance(data, list | tuple) and np.asarray(data).dtype.kind in "US":
        data = np.array(data, dtype=object)  # NumPy would make text of the numbers too.
    if not (isinstance(data, np.ndarray) and data.ndim == 2 and data.size and data.dtype.kind in "mM"):
        data = check_array(data, dtype=None, ensure_all_finite=False, ensure_min_samples=least_rows)
    return arrow_table(pd.DataFrame(data))


def features_of(table: pa.Table, roles: Mapping[str, str]) -> tuple[tuple[Feature, ...], dict[str, str]]:
    """What each column holds, and the order of day and month in any that holds dates as text."""
    if unknown := roles.keys() - table.column_names:
        raise InputError(
            f'roles names "{min(unknown)}", which is not among the columns ({listing(table.column_names)}).'
        )
    features, orders = [], dict[str, str]()
    for name, column in zip(table.column_names, table.columns, strict=True):
        role = roles.get(name)
        may_stand_for_more = is_text(column.type) and role not in ("category", "identifier")
        reading = _reading(column[:PEEKED_ROWS], Clues(name, role)) if may_stand_for_more else None
        if reading and reading.order:
            orders[name] = reading.order
        features.append(checked_feature(name, column.type, role, named=False, reading=reading))
    return tuple(features), orders


def _reading(text: pa.ChunkedArray, clues: Clues) -> Reading | None:
    meaning = text_meaning(text)
    times = Reading(meaning.dtype, meaning.order) if meaning and not meaning.doubt else None
    return times if times and not pa.types.is_time(times.dtype) else special_reading(text, clues) or times


def raw_block(variables: Variables, table: pa.Table, position: int = 0) -> TableBlock:
    """The table's columns are the features, in order."""
    columns = []
    for feature, column in zip(variables.raw, table.columns, strict=True):
        if is_text(column.type) and feature.kind in PARSED_AS:
            order: Any = variables.date_orders.get(feature.name)
            column = parse_text_times(column, PARSED_AS[feature.kind], order)
        elif is_text(column.type) and (feature.notation or feature.kind == "boolean"):
            pass  # The block parses it.
        elif feature.kind != "text" and kind_of(column.type) in ("text", None):
            column = pa.array(pd.to_numeric(column.to_pandas().astype(str), errors="coerce"))
        columns.append(column)
    return TableBlock.of(position, pa.table(columns, list(variables.features)), variables)
