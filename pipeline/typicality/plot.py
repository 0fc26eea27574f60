"""The paper's picture: points in the plane, and the level sets of Q around them."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
from matplotlib.axes import Axes

from typicality.christoffel.arrays import Floats
from typicality.christoffel.kernels.transforms import undo_transform
from typicality.errors import InputError
from typicality.estimator import ChristoffelDetector

_GRID = 400
_MARGIN = 0.15
_LEVELS = 7


def plot_level_sets(
    detector: ChristoffelDetector, X: Any, *, levels: Sequence[float] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw some rows and the level sets of Q, in the units of X. The level s(d) is red.

    Parameters
    ----------
    detector : ChristoffelDetector
        Fitted to two features. A feature with the log transform gets a logarithmic axis.
    X : array or DataFrame of shape (rows, 2)
        The points to draw, which also set the extent of the picture.
    levels : sequence of float, optional
        The values of Q to draw in grey. By default some are spread over the picture; `()` draws none.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> ax = plot_level_sets(ChristoffelDetector(degree=4).fit(X), X)
    """
    model = detector._ready()
    variables, fitted = model.definition.variables, model.detectors[None]
    if variables.raw:
        raise InputError("level sets are drawn for the methods polynomial and ensemble, whose features are numbers.")
    if len(variables.features) != 2:
        raise InputError(f"level sets need a detector fitted to two features, and this has {len(variables.features)}.")
    if dask.is_dask_collection(X):
        raise InputError("every row of X is drawn, so it must be in memory. Compute a sample of it.")
    if levels is not None and not all(0 < level < np.inf for level in levels):
        raise InputError("levels must be positive values of Q.")
    points = detector._to_block()(detector._validated(X, reset=False, least_rows=1))
    lines = [_grid_line(values) for values in points]
    # Q grows like a power of the distance, so its logarithm is what interpolates well.
    heights = np.log(fitted.score(np.reshape(np.meshgrid(*lines), (2, -1)))).reshape(_GRID, _GRID)
    red = np.log(fitted.level)
    grey = _spread(heights, red) if levels is None else np.log(np.unique(levels))

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots()[1]
    grid = list(map(undo_transform, variables.transforms, lines))
    x, y = map(undo_transform, variables.transforms, points)
    ax.scatter(x, y, s=6, color="#24527a", alpha=0.6, linewidths=0)
    if len(grey):
        ax.contour(*grid, heights, levels=grey, colors="0.6", linewidths=0.6, linestyles="solid")
    ax.contour(*grid, heights, levels=[red], colors="red", linewidths=1.6)
    for axis, name, transform, line in zip("xy", variables.features, variables.transforms, grid, strict=True):
        if transform == "log":  # Linear near zero, as log(x + 0.1) is.
            getattr(ax, f"set_{axis}scale")("symlog", linthresh=0.1, linscale=0.3)
        getattr(ax, f"set_{axis}lim")(line[0], line[-1])
        if hasattr(detector, "feature_names_in_"):
            getattr(ax, f"set_{axis}label")(name, parse_math=False)
    return ax


def _grid_line(values: Floats) -> Floats:
    low, high = values.min(), values.max()
    margin = _MARGIN * ((high - low) or abs(high) or 1.0)
    return np.linspace(low - margin, high + margin, _GRID)


def _spread(heights: Floats, red: float) -> Floats:
    """Levels of log Q: one inside the red line, and the others cutting the outside into equal areas."""
    inside, outside = heights[heights < red], heights[heights > red]
    inner = [np.median(inside)] if len(inside) else []
    outer = np.quantile(outside, np.arange(1, _LEVELS) / _LEVELS) if len(outside) else outside
    return np.unique([*inner, *outer])
