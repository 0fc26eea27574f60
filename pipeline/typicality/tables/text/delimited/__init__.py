"""CSV and TSV files.

Start at `csv_reader`, which settles the types and counts the rows, and then `csv_batches`, which reads them. `dialect`
says how the file is written, and asks `header` which line holds the names. `splitting` makes cells of the text below,
`lines` deals with whatever is no plain row, and `counting` sums up each block. `totals` finds a last row of sums.

Threads keep a large file's cells in a `scratch` file. On a cluster, `spans` lets each task read its own bytes, and
`sharing` spreads the first pass over the workers.
"""
