"""Draw the paper's pictures of points in the plane: python -m jobs.figures"""

from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.random import Generator

from typicality import ChristoffelDetector, plot_level_sets


def two_gaussians(rng: Generator, rows: int = 500) -> np.ndarray:
    left = rng.multivariate_normal([-2.4, 0.2], [[0.5, 0.4], [0.4, 0.8]], rows // 2)
    right = rng.multivariate_normal([2.4, -0.2], [[1.0, -0.4], [-0.4, 0.4]], rows - rows // 2)
    return np.r_[left, right]


def ring(rng: Generator, rows: int = 1000) -> np.ndarray:
    return _polar(rng.normal(1, 0.06, rows), rng.uniform(0, 2 * np.pi, rows))


def moons(rng: Generator, rows: int = 600) -> np.ndarray:
    arcs = _polar(rng.normal(1, 0.07, rows), rng.uniform(0, np.pi, rows)) - [0.5, 0.2]
    return arcs * rng.choice([-1, 1], (rows, 1))


def cross(rng: Generator, rows: int = 800) -> np.ndarray:
    return _polar(rng.uniform(-1, 1, rows), rng.choice([1, 3], rows) * np.pi / 4) + rng.normal(0, 0.04, (rows, 2))


def clusters(rng: Generator, rows: int = 400) -> np.ndarray:
    return _polar(np.ones(rows), rng.integers(5, size=rows) * 2 * np.pi / 5) + rng.normal(0, 0.11, (rows, 2))


def _polar(radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
    return np.c_[radius * np.cos(angle), radius * np.sin(angle)]


def _draw(ax: Axes, points: np.ndarray, degree: int, title: str, multiples: tuple[float, ...] = (4, 16, 64)) -> None:
    """The level s(d) in red, and multiples of it in grey, so that panels can be compared."""
    detector = ChristoffelDetector(degree).fit(points)
    plot_level_sets(detector, points, levels=[k * detector.polynomial_.level for k in multiples], ax=ax)
    ax.set_title(title)


def level_sets(rng: Generator) -> Figure:
    figure = Figure((8, 4.6), layout="constrained")
    ax = figure.subplots()
    _draw(ax, two_gaussians(rng), 4, "Level sets of Q around 500 points, d = 4", (0.5, 4, 16, 64, 256, 1024))
    ax.plot([], color="red", label="Q = s(d) = 15, its mean over the points")
    ax.plot([], color="0.6", linewidth=0.8, label="other levels, rising outwards")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    ax.set(xticks=[], yticks=[])
    return figure


def ring_with_outliers(rng: Generator) -> Figure:
    points = np.r_[ring(rng), rng.uniform(-2, 2, (40, 2))]
    scores = ChristoffelDetector(8).fit(points).polynomial_(points)
    figure = Figure((6.6, 5.6), layout="compressed")
    ax = figure.subplots()
    x, y = points.T
    dots = ax.scatter(x, y, s=4 + scores / 6, c=scores, norm=LogNorm(), cmap="viridis", alpha=0.85, linewidths=0)
    figure.colorbar(dots, label="Q, shown by colour and size", ticks=[20, 50, 100, 200, 500, 1000], format="%d")
    ax.set(title="1,000 points near a ring and 40 uniform ones, d = 8", aspect="equal", xticks=[], yticks=[])
    return figure


def gallery(rng: Generator) -> Figure:
    shapes, degrees = (ring, moons, cross, clusters), (2, 3, 5, 8)
    figure = Figure((11, 11), layout="constrained")
    for row, shape in zip(figure.subplots(len(shapes), len(degrees)), shapes, strict=True):
        points = shape(rng)
        for ax, degree in zip(row, degrees, strict=True):
            _draw(ax, points, degree, f"d = {degree}" if shape is shapes[0] else "")
            ax.set(xticks=[], yticks=[])
        row[0].set_ylabel(f"{shape.__name__}, n = {len(points):,}", fontsize="large")
    figure.suptitle("Q = s(d) in red, and 4, 16 and 64 times that in grey")
    return figure


def affine_invariance(rng: Generator) -> Figure:
    points = two_gaussians(rng) + np.array([3, 2])
    rotated = points @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    clouds = {
        "Original": points,
        "Rotated by 45°": rotated,
        "Centred and scaled": (points - points.mean(axis=0)) / points.std(axis=0),
    }
    figure = Figure((13, 4.4), layout="compressed")
    shapes = [np.divide(*np.ptp(cloud, axis=0)) for cloud in clouds.values()]
    for ax, (title, cloud) in zip(figure.subplots(1, 3, width_ratios=shapes), clouds.items(), strict=True):
        _draw(ax, cloud, 4, title)
        ax.set_aspect("equal")
    figure.suptitle("Three separate fits at d = 4: the level sets move with the points")
    return figure


FIGURES: dict[str, Callable[[Generator], Figure]] = {
    "level-sets": level_sets,
    "ring": ring_with_outliers,
    "gallery": gallery,
    "affine-invariance": affine_invariance,
}


@click.command(context_settings={"show_default": True})
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="out/figures", help="Output folder.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seed of the random points.")
def main(out: Path, seed: int) -> None:
    """Draw the level sets, the ring with outliers, the gallery and the affine triple as PNG files."""
    out.mkdir(parents=True, exist_ok=True)
    for name, draw in FIGURES.items():
        draw(np.random.default_rng(seed)).savefig(path := out / f"{name}.png", dpi=120)
        click.echo(path)


if __name__ == "__main__":
    main()
