"""A polynomial or an ensemble as one SQL query, which scores rows where they are stored.

Start at `export`. `limits` refuses what is too large, or too inaccurate by the estimate in `doubles`. `formula`
gathers the numbers of all the groups, and `query` writes them as steps. `dialect` says what a database must supply,
and `duckdb` and `postgresql` supply it.
"""
