"""The parsed view of a text column: a second column that holds the numbers or times which the text stands for."""

from typing import cast

import pyarrow as pa

from typicality.errors import InputError
from typicality.tables.text.text_layout import TextLayout
from typicality.tables.text.values.spellings import parse_booleans, parse_numbers
from typicality.tables.text.values.time_columns import parse_times
from typicality.tables.text.values.time_fields import Order

#: Arrow's C interface and most tools end a name at a zero byte, so no table has one in a name.
_SUFFIX = "\0parsed"
_ORDER = b"order"


def parsed_name(name: str) -> str:
    """The name under which the parsed view of a column is read."""
    return name + _SUFFIX


def source_name(name: str) -> str:
    """The real column behind a name, which is the name itself unless it is that of a parsed view."""
    return name.removesuffix(_SUFFIX)


def parsed_field(name: str, dtype: pa.DataType, order: Order | None) -> pa.Field:
    """The field of a view. It carries the table's order of day and month to shards that do not show their own."""
    return pa.field(parsed_name(name), dtype, metadata={_ORDER: order} if order else None)


def parse(text: pa.StringArray, view: pa.Field, layout: TextLayout | None, column: str) -> pa.Array:
    """Fill `view` from the text of `column`, in a shard that has `layout` unless it is Parquet."""
    if pa.types.is_boolean(view.type):
        return parse_booleans(text)
    if not pa.types.is_temporal(view.type):
        decimal, missing = (layout.decimals[column], layout.missing) if layout else (".", ())
        return parse_numbers(text, decimal, missing).cast(view.type)
    own = layout.meanings.get(column) if layout else None
    order = (own and own.order) or cast(Order, (view.metadata or {}).get(_ORDER, b"").decode()) or None
    if own and own.doubt and not (own.is_open and order):
        raise InputError(own.doubt)
    return parse_times(text, view.type, order)
