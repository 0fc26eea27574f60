"""Parquet files: `read_footer` says what one holds, and `batches` streams its rows in bounded memory.

`writing` encodes rows, and `copying` builds a file from the encoded columns of others, if `parquet_layout` allows.
`structures` is the footer itself, and `checks` says whether it can be trusted.
"""

from typicality.tables.parquet.footer import Footer, read_footer
from typicality.tables.parquet.opening import SMALL_BYTES
from typicality.tables.parquet.row_batches import batches, int96_extent

__all__ = ["SMALL_BYTES", "Footer", "batches", "int96_extent", "read_footer"]
