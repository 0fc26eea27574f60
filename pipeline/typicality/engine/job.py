"""What one call carries from start to end: settings, workers, warnings and timings."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import pyarrow as pa
from dask.system import CPU_COUNT

from typicality.christoffel.kernels.ahead.pool import compiling_ahead
from typicality.detection.pergroup import in_turn
from typicality.detection.threads import idle_threads
from typicality.engine.workers.blas import single_threaded
from typicality.engine.workers.cluster import Runner, concatenated, open_runner
from typicality.engine.workers.graph import Graph, Key
from typicality.engine.workers.heap import release_memory
from typicality.progress import checkpoint, log, redact
from typicality.records import RunRecord
from typicality.settings import Settings
from typicality.tables.storage.place import CATALOG_SCHEME, Place

_Item = TypeVar("_Item")
_Shared = TypeVar("_Shared")
_Result = TypeVar("_Result")
_LEAST_SPREAD, _CALLS_PER_TASK = 32, 500


def _call_each(calls: Sequence[tuple[Any, ...]], work: Callable[..., Any]) -> list[Any]:
    results = []
    for arguments in calls:
        checkpoint()
        results.append(work(*arguments))
    return results


@dataclass
class Job:
    settings: Settings
    resources: ExitStack  # closed when the job ends
    started: float = field(default_factory=time.perf_counter)
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    reads: int = 0
    written: RunRecord = field(default_factory=RunRecord)  # what the result says of how the output was made
    fault_tables: list[pa.Table] | None = None  # gets every fault, if the caller wants them in memory

    @cached_property
    def runner(self) -> Runner:
        return self.resources.enter_context(open_runner(self.settings.running))

    def place(self, url: str) -> Place:
        return Place.of(url, self.settings.running.storage)

    def input_places(self) -> list[Place]:
        """The inputs that are paths, and not names in a catalog."""
        return [self.place(url) for url in self.settings.paths.input if not url.startswith(CATALOG_SCHEME)]

    def warn(self, *messages: str) -> None:
        for message in map(redact, messages):
            if message not in self.warnings:
                self.warnings.append(message)
                log.warning("%s", message)

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[step] = round(self.timings.get(step, 0.0) + time.perf_counter() - start, 4)

    def spread(self, step: str, work: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Make many small calls on the workers, with progress. A few are not worth the journey."""
        if len(calls) < _LEAST_SPREAD:
            with idle_threads(self.runner.threads if self.runner.is_local else 1):
                return in_turn(step, work, calls)
        size = min(-(-len(calls) // (4 * self.runner.threads)), _CALLS_PER_TASK)
        tasks = [calls[k : k + size] for k in range(0, len(calls), size)]
        with self.timing(step):
            return self.runner.reduce(step, _call_each, tasks, work, concatenated, minor=len(calls) < _CALLS_PER_TASK)

    def read(
        self,
        step: str,
        work: Callable[[_Item, _Shared], _Result],
        items: Sequence[_Item],
        shared: _Shared,
        merge: Callable[[list[_Result]], _Result],
    ) -> _Result:
        """One pass over the rows."""
        graph, work = self.runner.graph(), self.with_spare_threads(work, len(items))
        common = graph.constant(shared)
        leaves = [graph.call(step, partial(work, item), common) for item in items]
        return self.read_by(step, graph, graph.merged(leaves, merge), leaves)

    def read_by(self, step: str, graph: Graph, root: Key, reading: list[Key]) -> Any:
        """One pass over the rows, by a graph of any shape."""
        self.reads += 1
        with self.timing(step):
            result = self.runner.compute(step, graph, root, reading)
        release_memory()
        return result

    def with_spare_threads(
        self, work: Callable[[_Item, _Shared], _Result], tasks: int
    ) -> Callable[[_Item, _Shared], _Result]:
        """Where there are few tasks, as for a file of one row group, each may use the threads that are left."""
        has_spare = self.runner.is_local and 0 < 2 * tasks <= self.runner.threads
        return partial(_with_threads, self.runner.threads // tasks, work) if has_spare else work


def _with_threads(count: int, work: Callable[[_Item, _Shared], _Result], item: _Item, shared: _Shared) -> _Result:
    with idle_threads(count):
        return work(item, shared)


@contextmanager
def start_job(settings: Settings) -> Iterator[Job]:
    with compiling_ahead(settings.running.workers or CPU_COUNT), ExitStack() as resources, single_threaded():
        yield Job(settings, resources)
