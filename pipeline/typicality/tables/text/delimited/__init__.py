"""CSV and TSV files.

Start at `csv_reader`: `scan` settles the types and counts the rows, and `batches` reads them. `dialect` says how
the file is written, and asks `header` which line holds the names. `splitting` makes cells of the text below, and
`lines` deals with whatever is no plain row. `totals` finds a last row of sums, and `scratch` keeps the cells on disk.
"""
