"""How a pass over the rows runs on Dask.

Start at `job`, whose `read` is one pass, run by `workers`. `reading` opens the table and turns it into blocks. The
passes are `fit_pass` (`fit_arrays` for the estimator), `thresholds` and `score_pass`. In the last, `decide` scores a
block, `counts` and `findings` keep track of it, and `output_columns` makes the rows to write.
"""
