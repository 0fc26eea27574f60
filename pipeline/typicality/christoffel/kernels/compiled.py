"""How kernels are compiled.

Kernels on the main path use loops instead of `sum`, `min` and `cumsum` of arrays, because loading code
that was compiled with those imports SciPy.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

from typicality.christoffel.kernels.cache import KernelCache


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    """Compile without the GIL on first use, and keep the machine code on disk where that is possible."""
    # No kernel is called from C, so none needs an entry for that.
    options: dict[str, Any] = {"nogil": nogil, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    # Nothing is kept for a closure, whose constants are in no source file, nor if the sources cannot be read
    # or Numba has no place for a cache.
    if not function.__closure__:
        with suppress(OSError, AttributeError):
            compiled._cache = KernelCache(function, compiled._cache)
    return compiled


def brief_kernel(function: Callable[..., Any]) -> Any:
    """For work that is over sooner than the GIL could change hands."""
    return kernel(function, nogil=False)


def kernel_step(function: Callable[..., Any]) -> Any:
    """For a function that only kernels call. It needs no entry from Python, so it is compiled sooner.

    Its machine code is kept as a part of theirs.
    """
    return register_jitable(error_model="numpy")(function)
