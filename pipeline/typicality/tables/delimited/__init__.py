"""CSV and TSV files, streamed: `scan` settles the types and counts the rows, `batches` reads them."""

from typicality.tables.delimited.options import CsvOptions
from typicality.tables.delimited.reading import CsvLayout, batches, is_delimited, scan

__all__ = ["CsvLayout", "CsvOptions", "batches", "is_delimited", "scan"]
