"""How rows are found, read and written, with no knowledge of any method.

Start at `discover` (paths to files), then `shards` (one file), `table` (all of them under one schema) and `tasks`
(streams of similar size). `output` publishes a folder, and `damage` tells bad bytes from a failure to read them.
`parquet`, `feather` and `text` are the formats, of which the last takes in workbooks. `lakes` reads the logs of Delta
and Iceberg tables, and `storage` moves the bytes.
"""
