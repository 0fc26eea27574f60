"""Run a Dask graph, such as a map and its tree reduction, on local threads or on a cluster."""

import asyncio
import json
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import dask.config
import dask.threaded
from dask.system import CPU_COUNT

from typicality import progress
from typicality.engine.workers.graph import Graph, Key
from typicality.engine.workers.sealed_tasks import UNFIT_WORKER, unseal
from typicality.errors import InputError, RunError
from typicality.settings import Running
from typicality.version import __version__

_Item = TypeVar("_Item")
_Shared = TypeVar("_Shared")
_Result = TypeVar("_Result")
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.04
_COUNT_SECONDS = 1
_WORKER_WAIT_SECONDS = 120
#: Given no more than two tasks a thread, the scheduler puts them all beside the one copy of `shared`.
_OVERSUPPLY = 2
#: What a cluster without workers is taken to grow to. An adaptive one grows only as far as there are tasks.
_EXPECTED_THREADS = 8


def concatenated(parts: list[list[_Item]]) -> list[_Item]:
    return list(chain.from_iterable(parts))


def _listed(item: _Item, work: Callable[[_Item], _Result]) -> list[_Result]:
    return [work(item)]


class Runner:
    """Local threads. Work is cut into at least twice as many tasks as `threads`."""

    #: Whether tasks share this process's memory and open files.
    is_local = True

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def reduce(
        self,
        label: str,
        work: Callable[[_Item, _Shared], _Result],
        items: Sequence[_Item],
        shared: _Shared,
        merge: Callable[[list[_Result]], _Result],
        *,
        minor: bool = False,
    ) -> _Result:
        """Merge `work(item, shared)` over the items, in their order. `shared` enters the graph once."""
        graph = self.graph()
        common = graph.constant(shared)
        leaves = [graph.call(label, partial(work, item), common) for item in items]
        return self.compute(label, graph, graph.merged(leaves, merge), leaves, minor=minor)

    def each(self, label: str, work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """A task for each item. It shows no progress, so several threads may call it at once."""
        graph = self.graph()
        common = graph.constant(work)
        leaves = [graph.call(label, partial(_listed, item), common) for item in items]
        return self._compute(graph, graph.merged(leaves, concatenated), leaves, lambda: None) if items else []

    def graph(self) -> Graph:
        return Graph(sealed=not self.is_local)

    def compute(self, label: str, graph: Graph, root: Key, counted: list[Key], *, minor: bool = False) -> Any:
        """The result of `root`. Progress is that of the `counted` tasks."""
        with progress.track(label, len(counted), minor=minor) as advance:
            return self._compute(graph, root, counted, advance)

    def _compute(self, graph: Graph, root: Any, leaves: list[Any], advance: Callable[[], None]) -> Any:
        stop, counted = threading.Event(), set(leaves)

        def finished(key: Any, *_: Any) -> None:
            if key in counted:
                advance()

        with ThreadPoolExecutor(self.threads, initializer=progress.stop_on, initargs=(stop,)) as pool:
            try:
                return dask.threaded.get(graph.tasks, root, pool=pool, callbacks=[(None, None, None, finished, None)])
            finally:
                stop.set()  # After an error or a signal, the other tasks give up at their next batch.


class _ClusterRunner(Runner):
    """A scheduler whose workers may come and go. An adaptive one starts none until it has been given tasks."""

    is_local = False

    def __init__(self, client: Any) -> None:
        super().__init__(0)
        self._client = client
        if not self._count_threads():
            self.threads = _OVERSUPPLY * _EXPECTED_THREADS

    def _count_threads(self) -> int:
        """The threads that the cluster has now. Later steps are cut for the most that it has had."""
        count = sum(self._client.nthreads().values())
        self.threads = max(self.threads, _OVERSUPPLY * count)
        return count

    def _compute(self, graph: Graph, root: Any, leaves: list[Any], advance: Callable[[], None]) -> Any:
        from distributed import KilledWorker

        futures = []
        try:
            with warnings.catch_warnings():
                # It is large by one copy of the model, and the user could do nothing about that.
                warnings.filterwarnings("ignore", "Sending large graph")
                futures = self._client.get(graph.tasks, [root, *(key for key in leaves if key != root)], sync=False)
            result = self._follow(futures[0], futures[1:], graph.kept, advance)
            for future in futures:
                future.release()
            if root in leaves:
                advance()
            self._count_threads()
        except BaseException as error:
            if self._client.status == "running":
                # Releasing stops the tasks too. Cancelling a leaf that is half released can drop the whole client.
                for future in futures:
                    future.release()
            elif isinstance(error, Exception):
                raise RunError("the connection to the scheduler was lost. Run the command again.") from error
            if isinstance(error, KilledWorker):
                raise RunError(f"workers keep dying on one task, perhaps for lack of memory: {error}") from None
            if isinstance(error, ImportError) and error.name == UNFIT_WORKER:
                raise RunError(f"{error}. Install typicality {__version__} wherever the workers run.") from None
            raise
        return unseal(result)

    def _follow(self, root: Any, leaves: list[Any], kept: set[Key], advance: Callable[[], None]) -> bytes:
        """Wait for the root's result, count the leaves as they finish, and give up if no worker is there for long."""
        watch, ended = _WorkerWatch(self._count_threads), threading.Event()
        root.add_done_callback(lambda _: ended.set())
        while not root.done():
            ended.wait(_POLL_SECONDS)
            progress.checkpoint()
            leaves = _release_finished(leaves, kept, advance)
            watch.check()
        # The last worker may go while the result is on its way, so even the fetch is waited for in short spells.
        fetched = _fetched_in_background(root)
        while not wait([fetched], _POLL_SECONDS).done:
            watch.check()
        value = fetched.result()
        for _ in leaves:
            advance()
        return value


def _fetched_in_background(future: Any) -> "Future[bytes]":
    """A Dask future's result. The thread ends when that future is fetched or cancelled, and holds up no exit."""
    fetched: Future[bytes] = Future()

    def fetch() -> None:
        try:
            fetched.set_result(future.result())
        except BaseException as error:
            fetched.set_exception(error)

    threading.Thread(target=fetch, daemon=True).start()
    return fetched


def _release_finished(leaves: list[Any], kept: set[Key], advance: Callable[[], None]) -> list[Any]:
    """Return the others. A leaf that is still held would be run again if its worker were lost, merged or not."""
    unfinished = []
    for leaf in leaves:
        if leaf.status == "finished":
            if leaf.key not in kept:
                leaf.release()
            advance()
        else:
            unfinished.append(leaf)
    return unfinished


class _WorkerWatch:
    """Ends the wait for a cluster that has gone too long without a worker."""

    def __init__(self, count_threads: Callable[[], int]) -> None:
        self._count_threads = count_threads
        self._patience = float(dask.config.get("typicality.worker-wait", _WORKER_WAIT_SECONDS))
        self._next_count = time.monotonic()
        self._deadline: float | None = None

    def check(self) -> None:
        now = time.monotonic()
        if now < self._next_count:
            return
        self._next_count = now + _COUNT_SECONDS
        if self._count_threads():
            self._deadline = None
        elif self._deadline is None:
            progress.log.info("waiting up to %g s for a worker to join the scheduler", self._patience)
            self._deadline = now + self._patience
        elif now > self._deadline:
            raise RunError(
                f"the scheduler has had no workers for {self._patience:g} s. Start some, or wait longer by setting "
                "DASK_TYPICALITY__WORKER_WAIT."
            )


@contextmanager
def open_runner(running: Running) -> Iterator[Runner]:
    """The scheduler that was named, else the active client, else Dask's configured one, else threads."""
    if not running.scheduler and not running.workers and (client := _active_client()):
        yield _ClusterRunner(client)
    elif address := running.scheduler or (not running.workers and dask.config.get("scheduler-address", None)):
        client = _connect(address)
        try:
            yield _ClusterRunner(client)
        finally:
            # Dask can fail to close a client that is still trying a lost scheduler, which would hide the real error.
            with suppress(RuntimeError):
                client.close()
    else:
        yield Runner(running.workers or CPU_COUNT)


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _connect(target: str) -> Any:
    from distributed import Client

    configured = dask.config.get("distributed.comm.timeouts.connect")
    timeout = _CONNECT_SECONDS if configured == "30s" else configured  # Dask's default is slow to fail.
    try:
        address = _address_of(target)
        # A client that fails to start takes long to give up and is noisy about it, so knock first.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(asyncio.run, _knock(address, timeout)).result()
        return Client(address, timeout=timeout, set_as_default=False)
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or error} does not exist. Is the scheduler running?") from None
    except (OSError, RuntimeError) as error:
        raise RunError(f"cannot reach the scheduler {target}: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"--scheduler {target} is not a usable address or scheduler file: {error}") from None


def _address_of(target: str) -> str:
    if not (target.endswith(".json") or os.path.isfile(target)):
        return target
    with open(target, "rb") as file:
        return json.load(file)["address"]


async def _knock(address: str, timeout: Any) -> None:
    from distributed import Security
    from distributed.comm import connect

    connection = await connect(address, timeout, **Security().get_connection_args("client"))
    await connection.close()
