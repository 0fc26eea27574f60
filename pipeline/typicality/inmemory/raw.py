"""Tables with text, times and missing values as blocks, for a method that reads them raw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils.validation import check_array

from typicality.detection.method import Feature
from typicality.engine.reading.blocks import TableBlock
from typicality.engine.reading.kinds import PEEKED_ROWS, checked_feature, kind_of
from typicality.engine.reading.source import PARSED_AS
from typicality.errors import InputError, listing
from typicality.inmemory.frames import arrow_table
from typicality.model.definition import Variables
from typicality.settings import is_table
from typicality.tables.delimited.times import parse_text_times, text_meaning
from typicality.tables.shards import is_text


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
        if (kind := kind_of(column.type)) is None:
            raise InputError(f'column "{name}" is {column.type}, which cannot be a feature. Leave it out.')
        dtype, may_be_times = column.type, kind == "text" and roles.get(name) not in ("category", "identifier")
        if may_be_times and (meaning := text_meaning(column[:PEEKED_ROWS])) and not meaning.doubt:
            kind, dtype = kind_of(meaning.dtype) or kind, meaning.dtype
            orders |= {name: meaning.order} if meaning.order else {}
        features.append(checked_feature(name, kind, roles.get(name), dtype, named=False))
    return tuple(features), orders


def raw_block(variables: Variables, table: pa.Table, position: int = 0) -> TableBlock:
    """The table's columns are the features, in order."""
    columns = []
    for name, kind, column in zip(variables.features, variables.kinds, table.columns, strict=True):
        if is_text(column.type) and kind in PARSED_AS:
            order: Any = variables.date_orders.get(name)
            column = parse_text_times(column, PARSED_AS[kind], order)
        elif kind != "text" and kind_of(column.type) in ("text", None):
            column = pa.array(pd.to_numeric(column.to_pandas().astype(str), errors="coerce"))
        columns.append(column)
    return TableBlock.of(position, pa.table(columns, list(variables.features)), variables)
