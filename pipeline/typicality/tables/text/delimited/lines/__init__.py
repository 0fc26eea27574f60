"""What each line of a CSV file is: a row, part of one, a malformed row, or no row at all.

`first_records` splits the first lines, and `csv_blocks` cuts the rest between rows. A block that Arrow cannot take as
it is goes through `sifting`. That asks `grammar` for the fields of a line, `asides` whether it is a comment or a SQL
client's, and `usual_cells` whether its cells have shifted. `patterns` lets the plain rows pass quickly, and
`odd_lines` counts the others, for the warnings.
"""
