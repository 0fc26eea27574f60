"""A Dask graph, built call by call."""

import operator
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dask.task_spec import Task, TaskRef

from typicality.engine.workers.blas import single_threaded
from typicality.engine.workers.sealed_tasks import sealed_constant, sealed_task

_FAN_IN = 4
Key = Any


def _call(work: Callable[..., Any], *inputs: Any) -> Any:
    with single_threaded():
        return work(*inputs)


def _merge(merge: Callable[[list[Any]], Any], *parts: Any) -> Any:
    return merge(list(parts))


class Graph:
    """On a cluster its tasks are `sealed`. Bind an item to its call, or Dask will search it for keys and tasks."""

    def __init__(self, *, sealed: bool) -> None:
        self.tasks: dict[Key, Task] = {}
        #: Counted tasks whose results a cluster keeps to the end, to make again what a lost worker held.
        self.kept: set[Key] = set()
        self._sealed, self._token = sealed, uuid.uuid4().hex

    def _key(self, name: str) -> Key:
        return f"{name.replace(' ', '_')}-{self._token}", len(self.tasks)

    def constant(self, value: Any) -> Key:
        """A value that enters the graph once, however many tasks take it."""
        key = self._key("shared")
        self.tasks[key] = sealed_constant(key, value) if self._sealed else Task(key, lambda: value)
        return key

    def call(self, name: str, work: Callable[..., Any], *inputs: Key, has_parts: bool = False) -> Key:
        """If it `has_parts`, its result is a sequence, and is only for `part`."""
        key, call = self._key(name), partial(_call, work)
        references: list[Any] = [each if isinstance(each, Task) else TaskRef(each) for each in inputs]
        self.tasks[key] = (
            sealed_task(key, call, *references, has_parts=has_parts) if self._sealed else Task(key, call, *references)
        )
        return key

    def part(self, whole: Key, index: int) -> Key:
        """One item of a result, which travels to another worker without the rest."""
        if not self._sealed:  # Threads share the whole, so the call that wants an item picks it itself.
            return Task(None, operator.getitem, TaskRef(whole), index)
        key = self._key("part")
        self.tasks[key] = Task(key, operator.getitem, TaskRef(whole), index)
        return key

    def merged(self, keys: Sequence[Key], merge: Callable[[list[Any]], Any]) -> Key:
        """A tree that merges some results, in their order."""
        while len(keys) > 1:
            runs = [keys[k : k + _FAN_IN] for k in range(0, len(keys), _FAN_IN)]
            keys = [self.call("merge", partial(_merge, merge), *run) for run in runs]
        return keys[0]
