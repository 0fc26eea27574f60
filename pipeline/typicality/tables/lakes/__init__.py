"""Tables whose log says which files are live. Their folders also hold dead files, with rows deleted or copied since.

`roots` finds such tables, and `selection` the live files that an input means. `log` is what every format gives:
`delta` and `iceberg` build it with their libraries, and `catalog` finds an Iceberg table by its name. `projection`
reads a data file as the table's schema describes it, and `deletes` leaves out its deleted rows, which `delta_vectors`
and `iceberg_deletes` find in the log. `streams` reads the simpler log of a Spark streaming sink.
"""
