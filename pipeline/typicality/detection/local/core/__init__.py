"""The numbers behind `--method local`: which cell of a row is wrong, and what it should have been.

A cell's odds of being wrong start from q(value) / p(value | the rest of its row). p rests on what `prediction` expects.
A row's score joins its highest odds with its remoteness. Nothing here knows of files, names or Dask.
What is called a column here, in `x`, is one of the layout's terms. `z` is a value once it has been standardised.

    local_model      Scoring and explaining rows, and the stored arrays. Start here.
    fitting          The steps of a fit.
    row_judge        The evidence against a row: its highest odds, and its distances.
    column_model     What is asked of each column.
    number_column    A number's answers. `density` has its p and its odds, which are kept on the `grid`.
    category_column  A category's answers. `frequencies` has its p and its odds.
    neighbours       A row's distances from other rows, measured in `coordinates`.
    blend            From the evidence to the score.
    blame            Which cells are wrong, and what they should have been. `given` finds the columns that say so.
"""

from typicality.detection.local.core.blame import Blame
from typicality.detection.local.core.fitting import TrainingSample, fit
from typicality.detection.local.core.local_model import LocalModel, batch_rows
from typicality.detection.local.prediction.category_codes import Levels

__all__ = ["Blame", "Levels", "LocalModel", "TrainingSample", "batch_rows", "fit"]
