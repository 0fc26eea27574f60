"""What each line of a CSV file is: a row, part of one, a malformed row, or no row at all.

`sample` splits the first lines, and `blocks` cuts the rest between rows. A block that Arrow cannot take as it is goes
through `sifting`. That asks `records` for the fields of a line, `asides` whether it is a comment or a SQL client's, and
`profile` whether its cells have shifted. `oddities` counts what was met, for the warnings.
"""
