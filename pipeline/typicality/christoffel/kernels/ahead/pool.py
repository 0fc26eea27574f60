"""Processes that compile what a job is about to need.

None is started until a kernel is missing from the cache. Its section of the catalogue is then queued. The job compiles
what it needs next, and so works from the section's start, while the processes work from its end.
"""

import logging
import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection

from typicality.christoffel.kernels.ahead import catalogue

_log = logging.getLogger(__name__)
#: Each takes about 250 MB, and with more of them the slowest kernel would set the pace.
MOST_PROCESSES = 5
#: After this long, a process is taken to be stuck.
_PATIENCE_SECONDS = 60
#: The path comes first, so that no module is taken from the working folder unless this process would take it too.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__package__}.process import serve; serve(int(sys.argv[1]))"


class Pool:
    """Up to `size` processes. A thread of this one serves each of them."""

    def __init__(self, size: int) -> None:
        self.owner = os.getpid()
        #: The machine code that has come back, by its name in the cache. So no folder has to be writable.
        self.code: dict[str, bytes] = {}
        self._size = min(size, MOST_PROCESSES)
        self._changed = threading.Condition()
        self._queue: list[str] = []  # The last is handed out first.
        self._seen: set[str] = set()
        self._under_way: set[str] = set()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._threads: list[threading.Thread] = []
        self._closed = False

    def add(self, entries: Iterable[str]) -> None:
        """Queue those that are new, and start the processes if they are not yet running."""
        with self._changed:
            new = [entry for entry in entries if entry not in self._seen]
            self._seen.update(new)
            self._queue += new
            while new and len(self._processes) < self._size and not self._closed:
                try:
                    self._start_process()
                except (OSError, RuntimeError) as error:
                    _log.debug("no process was started: %r", error)
                    self._size = 0
            self._changed.notify_all()

    def claim(self, entry: str) -> None:
        """Wait for an entry if a process has begun it. Otherwise no process will, and it is left to the caller."""
        with self._changed:
            self._seen.add(entry)
            if entry in self._queue:
                self._queue.remove(entry)
            if not self._changed.wait_for(lambda: entry not in self._under_way, _PATIENCE_SECONDS):
                self._under_way.discard(entry)

    def close(self) -> None:
        """End the processes at once. What they have finished is in the cache."""
        with self._changed:
            self._closed = True
            self._under_way.clear()
            self._changed.notify_all()
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()
            assert process.stdin
            process.stdin.close()
        for thread in self._threads:
            thread.join(1)  # A fork of this process may be keeping a connection open.

    def _start_process(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *map(str, sys.path)],
                stdin=subprocess.PIPE,  # It closes when this process dies, however that happens.
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
        self._processes.append(process)
        thread = threading.Thread(target=self._serve, args=(ours,), daemon=True)
        thread.start()
        self._threads.append(thread)

    def _serve(self, connection: Connection) -> None:
        entry = None
        try:
            with connection:
                connection.recv()  # It is given nothing until it is ready.
                while entry := self._take():
                    connection.send(entry)
                    self._finish(entry, connection.recv())
        except (EOFError, OSError) as error:
            _log.debug("a process that was compiling has ended: %r", error)
        finally:
            if entry:
                self._finish(entry, {})

    def _take(self) -> str | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closed)
            if self._closed:
                return None
            self._under_way.add(entry := self._queue.pop())
            return entry

    def _finish(self, entry: str, code: dict[str, bytes]) -> None:
        with self._changed:
            self.code.update(code)
            self._under_way.discard(entry)
            self._changed.notify_all()


#: The pools of the jobs that are running. The oldest serves them all.
_pools: list[Pool] = []


@contextmanager
def compiling_ahead(cores: int) -> Iterator[Pool]:
    """Within this, kernels may be compiled on so many cores. No process outlives it."""
    pool = Pool(cores - 1 if _may_start_processes() else 0)
    _pools.append(pool)
    try:
        yield pool
    finally:
        _pools.remove(pool)
        if pool.owner == os.getpid():
            pool.close()


def compiled_ahead(entry: str) -> dict[str, bytes]:
    """Called for a kernel that is not in the cache. Gives all the code that has come back, which may include it."""
    pool = next((pool for pool in _pools.copy() if pool.owner == os.getpid()), None)
    if pool is None:
        return {}
    for heading, entries in catalogue.sections().items():
        if entry in entries and heading != catalogue.RARE:
            pool.add(each for each in entries if each != entry)
    pool.claim(entry)
    return pool.code


def _may_start_processes() -> bool:
    """Not where the executable is some other program, nor in a worker, whose fellows have the other cores."""
    is_python = os.path.basename(sys.executable or "").lower().startswith("python") and not hasattr(sys, "frozen")
    dask_workers = getattr(sys.modules.get("distributed"), "Worker", None)
    is_worker = multiprocessing.parent_process() is not None or bool(getattr(dask_workers, "_instances", ()))
    return is_python and not is_worker and os.name == "posix"
