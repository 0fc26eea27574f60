import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from tests.making import cloud, textbook_scores
from typicality import ChristoffelDetector, InputError, plot_level_sets

X = cloud(600)[:, :2]


def lines(ax, colour):
    found = [each for each in ax.collections if isinstance(each, ContourSet)]
    paths = [path for each in found if same_color(each.get_edgecolor()[0], colour) for path in each.get_paths()]
    return [path.vertices for path in paths]


def draw(X, degree=3, levels=None, **options):
    return plot_level_sets(ChristoffelDetector(degree, **options).fit(X), X, levels=levels, ax=Figure().subplots())


def test_the_red_line_is_where_q_is_the_number_of_monomials():
    (red,) = lines(draw(X), "red")
    np.testing.assert_allclose(textbook_scores(X, 3, red), 10, rtol=0.01)


def test_grey_lines_are_at_the_levels_asked_for():
    for line, level in zip(lines(draw(X, levels=[500, 50]), "0.6"), [50, 500], strict=True):
        np.testing.assert_allclose(textbook_scores(X, 3, line), level, rtol=0.01)
    assert not lines(draw(X, levels=()), "0.6")


def test_a_log_transform_is_drawn_in_the_units_of_the_table():
    raw = np.exp(X + 3)
    ax = draw(raw, 2, feature_transform="log")
    np.testing.assert_allclose(ax.collections[0].get_offsets(), raw)
    (red,) = lines(ax, "red")
    np.testing.assert_allclose(textbook_scores(np.log(raw + 0.1), 2, np.log(red + 0.1)), 6, rtol=0.01)


def test_column_names_label_the_axes_as_plain_text(tmp_path):
    ax = draw(pd.DataFrame(X, columns=[r"$\nonsense$", "b"]), degree=None)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\nonsense$", "b")
    ax.figure.savefig(tmp_path / "picture.png")


def test_without_axes_a_figure_is_made():
    matplotlib.use("agg")
    ax = plot_level_sets(ChristoffelDetector(2).fit(X), X[:1])
    assert ax.get_xlim()[0] < X[0, 0] < ax.get_xlim()[1]
    matplotlib.pyplot.close(ax.figure)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(NotFittedError):
        plot_level_sets(ChristoffelDetector(), X)
    with pytest.raises(InputError, match="two features"):
        draw(cloud(100))
    with pytest.raises(InputError, match="in memory"):
        draw(da.from_array(X))
    with pytest.raises(InputError, match="positive"):
        draw(X, levels=[0])
