"""A preload for the scheduler. It writes a line for each worker that comes or goes, and for each task that ends."""

from typing import Any

from distributed import SchedulerPlugin


class Journal(SchedulerPlugin):
    def __init__(self) -> None:
        self._write("started")

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._write(f"joined {worker}")

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._write(f"left {worker}")

    def transition(self, key: Any, start: Any, finish: Any, *_: Any, **details: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            name, number = key
            self._write(f"done {details['worker']} {name.partition('-')[0]} {name}-{number}")

    def _write(self, line: str) -> None:
        with open("journal", "a") as file:
            file.write(line + "\n")


def dask_setup(scheduler: Any) -> None:
    scheduler.add_plugin(Journal())
