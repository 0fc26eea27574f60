"""How a table of faults is applied to the table that it describes.

`fault_reader` reads the faults as their owner saved them, and `routing` hands each to the task that has its row.
`policy` says what to do about one fault, and `mending` does it to a block of rows. `review` is the first pass, which
refuses stale faults and settles the types. `rewrite` is the second, which writes.
"""
