"""Tables that are stored as text, in any format and any packing.

Start at `formats`, which finds the tables in a file and hands them to `jsonlines` or to the `delimited` package.
`jsonblocks` and `jsonobjects` parse blocks and single lines for `jsonlines`, and `jsonshapes` finds their types.
`choosing` says which files of a folder are meant as such tables, and `parsed` gives the numbers or times that a
column of text stands for. `malformed` is how any reader hands on a row that it cannot split into cells.
"""
