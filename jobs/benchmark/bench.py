"""Time whole processes in alternation.

This process imports nothing large, because a child's peak memory starts at that of its parent.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import click

Command = list[object]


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

    def rows(self, rows: int) -> int:
        return int(rows * self.scale)

    def table(self, rows: int, files: int, **options: int) -> Path:
        """A table of this shape, made once and kept."""
        options = {"rows": self.rows(rows), "files": files, **options}
        path = self.folder / "-".join(f"{name}{value}" for name, value in options.items())
        if not path.exists():
            _run(["jobs.benchmark.tables", path, self.source, json.dumps(options)])
        return path

    def out(self, name: str) -> Path:
        return self.folder / "out" / name.replace(" ", "-")

    def race(self, contenders: dict[str, Command], repeats: int | None = None) -> list[Timing]:
        """Medians over rounds of every contender in turn. "OUT" in a command stands for its output."""
        runs: dict[str, list[Timing]] = {name: [] for name in contenders}
        for _ in range(repeats or self.repeats):
            self.clear()
            for name, command in contenders.items():
                os.sync()  # so that none waits for the writes of the one before
                runs[name].append(_run([self.out(name) if part == "OUT" else part for part in command]))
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
        return json.loads(_run(["jobs.benchmark.probes", *arguments]).printed[0])


def _run(command: Command) -> Timing:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # Every contender has two threads of its own.
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, command)], stdout=subprocess.PIPE, text=True, env=environment
    )
    assert process.stdout is not None
    with process.stdout:
        printed = process.stdout.read()
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise click.ClickException(f"python -m {' '.join(map(str, command))} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return Timing(time.perf_counter() - start, usage.ru_maxrss * unit / 1e6, [printed])
