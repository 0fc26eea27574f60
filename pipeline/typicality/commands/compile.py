"""`compile`: fill the cache of kernels, so that no later job has to wait for the compiler."""

from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT

from typicality import progress
from typicality.christoffel.kernels import cache
from typicality.christoffel.kernels.ahead import catalogue
from typicality.christoffel.kernels.ahead.pool import compiling_ahead
from typicality.errors import RunError, listing


def compile_kernels(workers: int | None) -> dict[str, Any]:
    entries = [entry for section in catalogue.sections().values() for entry in section]
    folders = {entry: _folder_of(entry) for entry in entries}
    missing = [entry for entry in entries if folders[entry] is None]
    with (
        compiling_ahead(workers or CPU_COUNT) as pool,
        progress.track("compile", len(missing), minor=True) as advance,
    ):
        pool.add(missing)
        for entry in missing:
            kernel, signature = catalogue.kernel_of(entry)
            kernel.compile(signature)
            folders[entry] = _folder_of(entry)
            if folders[entry] is None:
                raise RunError(
                    f"cannot keep the kernels in {listing(map(str, cache.folders()))}. "
                    "Set NUMBA_CACHE_DIR to a folder that can be written to."
                )
            advance()
    return {"kernels": len(entries), "compiled": len(missing), "folders": sorted(set(map(str, folders.values())))}


def _folder_of(entry: str) -> Path | None:
    kernel, signature = catalogue.kernel_of(entry)
    return cache.folder_holding(kernel, signature)
