"""The mathematics: NumPy arrays in and out, with no knowledge of Dask, Arrow or files."""
