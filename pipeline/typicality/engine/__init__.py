"""The Dask jobs, which join the tables to the mathematics."""
