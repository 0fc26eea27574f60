"""How a table of faults is applied to the table that it describes.

`routing` hands each fault to the task that has its row.
`policy` says what to do about one fault, and `mending` does it to a block of rows. `review` is the first pass, which
refuses stale faults and settles the types. `rewrite` is the second, which writes.
"""
