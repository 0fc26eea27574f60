"""Tables whose log says which files are live. Their folders also hold dead files, with rows deleted or copied since.

`roots` finds such tables, and `selection` the live files that an input means. `log` is what every format gives:
`delta` and `iceberg` build it with their libraries, which nothing else imports. `projection` reads a data file as the
table's schema describes it. `streams` reads the simpler log of a Spark streaming sink.
"""
