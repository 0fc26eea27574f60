"""What one call carries from start to end: settings, workers, warnings and timings."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from typicality.engine.blas import single_threaded
from typicality.engine.cluster import Runner, open_runner
from typicality.progress import log, redact
from typicality.settings import Settings
from typicality.tables.storage import Place

_Item = TypeVar("_Item")
_Shared = TypeVar("_Shared")
_Result = TypeVar("_Result")


@dataclass
class Job:
    settings: Settings
    resources: ExitStack  # closed when the job ends
    started: float = field(default_factory=time.perf_counter)
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    reads: int = 0

    @cached_property
    def runner(self) -> Runner:
        return self.resources.enter_context(open_runner(self.settings.running))

    def place(self, url: str) -> Place:
        return Place.of(url, self.settings.running.storage)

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

    def read(
        self,
        step: str,
        work: Callable[[_Item, _Shared], _Result],
        items: Sequence[_Item],
        shared: _Shared,
        merge: Callable[[list[_Result]], _Result],
    ) -> _Result:
        """One pass over the rows."""
        self.reads += 1
        with self.timing(step):
            return self.runner.reduce(step, work, items, shared, merge)


@contextmanager
def start_job(settings: Settings) -> Iterator[Job]:
    with ExitStack() as resources, single_threaded():
        yield Job(settings, resources)
