"""From the flagged rows of each block to a run's findings.

Start at `gathering`, which counts the rows of each finding and keeps the most unusual. Each of those is a
`suspect`, to which `suspect_cells` gives its text. `recording` words the findings for a result. `malformed_rows` is
about rows that could not be split into cells.
"""
