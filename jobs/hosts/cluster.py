"""Dask and S3 on the hosts, and what can be seen of them from outside."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import click
import psutil

from jobs.hosts.network import ADDRESSES, S3_PORT, WORKERS, Network

SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
_START_SECONDS = 120


class Done(NamedTuple):
    """A task that has ended."""

    worker: str  # its address
    step: str
    key: str


@dataclass(frozen=True)
class Cluster:
    journal: Path
    processes: dict[str, int]  # by host

    def events(self, kind: str) -> list[list[str]]:
        lines = self.journal.read_text().split("\n")[:-1] if self.journal.exists() else []
        return [rest for first, *rest in map(str.split, lines) if first == kind]

    def done(self) -> list[Done]:
        return [Done(*event) for event in self.events("done")]

    def peak_bytes(self, host: str) -> int:
        """Of the host's largest process, or 0 if all have ended. A worker is a child of the first."""
        first, peaks = psutil.Process(self.processes[host]), [0]
        for process in (first, *first.children(recursive=True)):
            with suppress(OSError):
                peaks += map(int, re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()))
        return 1024 * max(peaks)


@contextmanager
def open_cluster(network: Network, memory_limit: str) -> Iterator[Cluster]:
    """A scheduler and two workers of one thread, with Dask's own timeouts."""
    cluster = Cluster(network.disk("scheduler") / "journal", {})
    cluster.journal.unlink(missing_ok=True)
    with ExitStack() as started:

        def start(host: str, *arguments: object) -> None:
            command = ["dask", *arguments, "--host", ADDRESSES[host], "--dashboard-address", "127.0.0.1:0"]
            cluster.processes[host] = started.enter_context(network.running(host, command)).pid

        start("scheduler", "scheduler", "--no-dashboard", "--preload", "jobs.hosts.journal")
        for host in WORKERS:
            network.plug(host)
            start(host, "worker", SCHEDULER, "--no-dashboard", "--nthreads", 1, "--memory-limit", memory_limit)
        _await(lambda: len(cluster.events("joined")) == len(WORKERS), network.log("scheduler"))
        yield cluster


@contextmanager
def open_s3(network: Network) -> Iterator[None]:
    with network.running("s3", ["moto.server", "--host", ADDRESSES["s3"], "--port", S3_PORT]):
        _await(lambda: "Running on" in network.log("s3").read_text(), network.log("s3"))
        yield


def _await(is_ready: Callable[[], bool], log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not is_ready():
        if time.monotonic() > deadline:
            raise click.ClickException(f"a server has not started after {_START_SECONDS} s. See the logs beside {log}.")
        time.sleep(0.1)
