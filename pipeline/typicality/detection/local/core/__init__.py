"""The numbers behind `--method local`: which cell of a row is wrong, and what it should have been.

Start at `model.py`. Each column is predicted from the others (`columns.py`) by degree-1 Christoffel polynomials on
regions of the table (`partitions/`), and `cells.py` and `frequencies.py` turn that into the odds that a cell is wrong.
`neighbours.py` judges the row as a whole, `scorer.py` joins the two, and `blame.py` explains. Nothing here knows of
files, names or Dask.
"""

from typicality.detection.local.core.blame import Blame
from typicality.detection.local.core.model import LocalModel, batch_rows, fit
from typicality.detection.local.core.training import Levels, Training

__all__ = ["Blame", "Levels", "LocalModel", "Training", "batch_rows", "fit"]
