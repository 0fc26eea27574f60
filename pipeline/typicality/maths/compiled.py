"""How kernels are compiled, and loaded again from Numba's cache.

Kernels on the main path use loops instead of `sum`, `min` and `cumsum` of arrays, because loading code
that was compiled with those imports SciPy.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

#: `_QuickCache` leans on Numba's internals, so it is used only with the releases that it was tried on.
_TRIED = (0, 61) <= numba.version_info.short <= (0, 68)


class _QuickCache(FunctionCache):
    """Before it looks in the cache, Numba imports its whole compiler and SciPy, which takes as long as
    fitting ten million rows. Cached code needs only the runtime, and a miss still imports the rest."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    """Compile without the GIL, and keep the machine code on disk if any cache folder is writable."""
    try:
        compiled: Any = numba.njit(nogil=nogil, error_model="numpy", cache=not _TRIED)(function)
        if _TRIED:
            compiled._cache = _QuickCache(function)
    except RuntimeError:
        compiled = numba.njit(nogil=nogil, error_model="numpy")(function)
    return compiled


def brief_kernel(function: Callable[..., Any]) -> Any:
    """For work that is over sooner than the GIL could change hands."""
    return kernel(function, nogil=False)
