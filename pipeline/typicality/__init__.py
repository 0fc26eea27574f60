"""Find the unusual rows in tables of any size, with the inverse moment matrix polynomial."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from typicality.errors import InputError, RunError
from typicality.version import __version__

if TYPE_CHECKING:
    from typicality.api import evaluate, fit, inspect, merge, report, run, score, update
    from typicality.estimator import ChristoffelDetector
    from typicality.plot import plot_level_sets

__all__ = [
    "ChristoffelDetector",
    "InputError",
    "RunError",
    "__version__",
    "evaluate",
    "fit",
    "inspect",
    "merge",
    "plot_level_sets",
    "report",
    "run",
    "score",
    "update",
]
_HOMES = {"ChristoffelDetector": "estimator", "plot_level_sets": "plot"}


def __getattr__(name: str) -> Any:
    """Import on first use: Numba, Dask and scikit-learn take seconds, and `--help` needs none of them."""
    if name not in __all__:
        raise AttributeError(f"module 'typicality' has no attribute {name!r}")
    return getattr(import_module(f"typicality.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
