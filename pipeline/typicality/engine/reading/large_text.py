"""Share the first pass over a large CSV file among a cluster's workers, where one task would hold up all the others."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from typicality import progress
from typicality.engine.workers.cluster import Runner
from typicality.tables.found import Found
from typicality.tables.shards import is_shareable_text
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited.sharing import Crew

_Result = TypeVar("_Result")
_LEAST_SHARED_BYTES = 2**24
#: The driver directs each file from a thread, which holds a block of its text.
_FILES_AT_ONCE = 8


def files_to_share(runner: Runner, files: Sequence[Found], options: CsvOptions) -> list[int]:
    """The positions of those that are more than one thread's share of the input."""
    if runner.is_local:
        return []
    share = 2 * sum(file.size for file in files) / runner.threads  # A cluster counts each of its threads twice.
    large = (k for k, file in enumerate(files) if file.size > share and file.size >= _LEAST_SHARED_BYTES)
    return [k for k in large if is_shareable_text(files[k], options)]


def with_crews(runner: Runner, inspect: Callable[[Found, Crew], _Result], files: Sequence[Found]) -> list[_Result]:
    def direct(file: Found) -> _Result:
        return inspect(file, Crew(partial(file.place.open, file.size), runner.threads, partial(runner.each, "parse")))

    results, stop = [], threading.Event()
    with (
        progress.track("plan", len(files), minor=True) as advance,
        ThreadPoolExecutor(_FILES_AT_ONCE, initializer=progress.stop_on, initargs=(stop,)) as pool,
    ):
        try:
            for result in pool.map(direct, files):
                results.append(result)
                advance()
        finally:
            stop.set()
    return results
