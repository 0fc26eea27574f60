"""Find the unusual rows in tables of any size, with the inverse moment matrix polynomial.

The modules at this level are the ways of calling it: `api`, `cli`, `estimator` and `plot`, with their `settings`.
Below them, `commands.run` reads as the whole flow, and `christoffel` is the paper.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from typicality.errors import InputError, RunError
from typicality.version import __version__

if TYPE_CHECKING:
    from typicality.api import check, evaluate, export, fit, inspect, merge, repair, report, run, scan, score, update
    from typicality.estimator import ChristoffelDetector
    from typicality.plot import plot_level_sets

__all__ = [
    "ChristoffelDetector",
    "InputError",
    "RunError",
    "__version__",
    "check",
    "evaluate",
    "export",
    "fit",
    "inspect",
    "merge",
    "plot_level_sets",
    "repair",
    "report",
    "run",
    "scan",
    "score",
    "update",
]
_HOMES = {"ChristoffelDetector": "estimator", "plot_level_sets": "plot"}


def _load(name: str) -> Any:
    """Import on first use: Numba, Dask and scikit-learn take seconds, and `--help` needs none of them."""
    if name not in __all__:
        raise AttributeError(f"module 'typicality' has no attribute {name!r}")
    return getattr(import_module(f"typicality.{_HOMES.get(name, 'api')}"), name)


if not TYPE_CHECKING:  # A type checker that saw this would accept any name at all.
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
