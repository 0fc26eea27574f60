"""From the input's files to blocks of numbers.

Start at `inputs`, which opens the table. `features` and `kinds` choose what to fit, `source` streams those columns,
and `blocks`, `texts` and `notations` convert them. `limits` refuses a table that is too wide.
"""
