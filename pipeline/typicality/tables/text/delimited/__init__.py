"""CSV and TSV files.

Start at `csv_reader`: `scan` settles the types and counts the rows, and `batches` reads them. `dialect` finds the
delimiter and the header, `splitting` makes cells of the text below, and `lines` deals with whatever is no plain row.
"""
