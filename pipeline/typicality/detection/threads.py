"""Use the driver's own threads while they have no task: between the passes, or in a pass that has too few."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
#: A new thread starts with one, so work that is already shared out is not shared out again.
_idle = ContextVar("idle", default=1)


@contextmanager
def idle_threads(count: int) -> Iterator[None]:
    token = _idle.set(count)
    try:
        yield
    finally:
        _idle.reset(token)


def side_by_side(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """`map`, on the idle threads."""
    if (threads := min(_idle.get(), len(items))) < 2:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, items)
