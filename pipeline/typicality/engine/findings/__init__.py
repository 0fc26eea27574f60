"""From the flagged rows of each block to a run's findings.

Start at `gathering`, which counts the rows of each finding and keeps the most unusual. `cells` gives those rows their
text, and `recording` words the findings for a result. `malformed` is about rows that could not be split into cells.
"""
