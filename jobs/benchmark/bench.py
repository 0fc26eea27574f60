"""Time whole processes in alternation.

This process imports nothing large, because a child's peak memory starts at that of its parent.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import click

Command = list[object]


class Setup(NamedTuple):
    """A command that runs with another Python, or with a cache of kernels of its own."""

    command: Command
    python: str = sys.executable
    #: A folder that is emptied before each round, if it is one of `Bench.out`.
    kernels: Path | None = None


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    printed: list[str]  # by each run

    def step(self, name: str) -> float:
        """The median time that the product itself reports for one of its steps."""
        return median(json.loads(text)["timings"][name] for text in self.printed)


@dataclass(frozen=True)
class Bench:
    folder: Path
    source: Path
    repeats: int
    scale: float
    profiler: str | None  # the Python that has ydata-profiling

    def shared(self, name: str) -> Path:
        """A file of the reference data, in which the source is `kdd99/http`."""
        return self.source.parents[1] / name

    def rows(self, rows: int) -> int:
        return int(rows * self.scale)

    def table(self, rows: int, files: int, **options: int) -> Path:
        """A table of this shape, made once and kept."""
        options = {"rows": self.rows(rows), "files": files, **options}
        path = self.folder / "-".join(f"{name}{value}" for name, value in options.items())
        if not path.exists():
            _run(Setup(["jobs.benchmark.tables", path, self.source, json.dumps(options)]))
        return path

    def out(self, name: str) -> Path:
        return self.folder / "out" / name.replace(" ", "-")

    def race(self, contenders: Mapping[str, Command | Setup], repeats: int | None = None) -> list[Timing]:
        """Medians over rounds of every contender in turn. "OUT" in a command stands for its output."""
        runs: dict[str, list[Timing]] = {name: [] for name in contenders}
        for _ in range(repeats or self.repeats):
            self.clear()
            for name, contender in contenders.items():
                setup = contender if isinstance(contender, Setup) else Setup(contender)
                command = [self.out(name) if part == "OUT" else part for part in setup.command]
                os.sync()  # so that none waits for the writes of the one before
                runs[name].append(_run(setup._replace(command=command)))
        timings = []
        for name, each in runs.items():
            seconds, megabytes, printed = zip(*each, strict=True)
            timings.append(Timing(median(seconds), median(megabytes), [text for (text,) in printed]))
            spread = f"({min(seconds):.2f} to {max(seconds):.2f})"
            click.echo(f"  {name:<32} {median(seconds):7.2f} s {spread} {median(megabytes):6.0f} MB")
        return timings

    def clear(self) -> None:
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        (self.folder / "out").mkdir(parents=True)

    def probe(self, *arguments: object) -> Any:
        return json.loads(_run(Setup(["jobs.benchmark.probes", *arguments])).printed[0])


def _run(setup: Setup) -> Timing:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # Every contender has two threads of its own.
    if setup.kernels:
        environment["NUMBA_CACHE_DIR"] = str(setup.kernels)
    start = time.perf_counter()
    process = subprocess.Popen(
        [setup.python, "-m", *map(str, setup.command)], stdout=subprocess.PIPE, text=True, env=environment
    )
    assert process.stdout is not None
    with process.stdout:
        printed = process.stdout.read()
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise click.ClickException(f"python -m {' '.join(map(str, setup.command))} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return Timing(time.perf_counter() - start, usage.ru_maxrss * unit / 1e6, [printed])
