"""Tables that are stored as text, in any format and any packing.

Start at `formats`, which finds the tables in a file. `packing` undoes compression and archives, `decoding` makes text
of the bytes, `delimited` or `jsonlines` makes cells of the text, and `values` gives the cells their types. `workbooks`
makes such cells of a sheet.

A file is read twice. The first pass counts its rows and settles its types, which make its `text_layout`, and the second
streams the rows. `malformed` is how either reader hands on a row that it cannot split into cells, and `parsed` gives
the numbers or times that a column of text stands for. `choosing` says which files of a folder are meant as tables.
"""
