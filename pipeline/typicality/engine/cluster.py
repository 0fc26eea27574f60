"""Run one map and its tree reduction as a Dask graph, on local threads or on a cluster."""

import asyncio
import json
import os
import pkgutil
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import dask.config
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from typicality import progress
from typicality.engine.blas import single_threaded
from typicality.errors import InputError, RunError
from typicality.settings import Running
from typicality.version import __version__

_Item = TypeVar("_Item")
_Shared = TypeVar("_Shared")
_Result = TypeVar("_Result")
_FAN_IN = 4
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.04
_WORKER_WAIT_SECONDS = 120


class _Opaque:
    """Keeps Dask from searching an argument for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(box: _Opaque) -> Any:
    return box.value


def _map(work: Callable[[Any, Any], Any], item: _Opaque, shared: Any) -> Any:
    with single_threaded():
        return work(item.value, shared)


def _merge(merge: Callable[[list[Any]], Any], *parts: Any) -> Any:
    return merge(list(parts))


def _ignore(result: Any) -> None:
    """Stands for a finished task, so that following progress holds no result in memory."""


class Runner:
    """Local threads. Work is cut into at least twice as many tasks as `threads`."""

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
        token = uuid.uuid4().hex
        graph: dict[Any, Task] = {}

        def add(key: Any, *call: Any) -> Any:
            graph[key] = Task(key, *call)
            return key

        common = TaskRef(add(f"shared-{token}", _unwrap, _Opaque(shared)))
        name = f"{label.replace(' ', '_')}-{token}"
        leaves = level = [add((name, k), _map, work, _Opaque(item), common) for k, item in enumerate(items)]
        while len(level) > 1:
            runs = [level[k : k + _FAN_IN] for k in range(0, len(level), _FAN_IN)]
            level = [add((f"merge-{token}", len(graph)), _merge, merge, *map(TaskRef, run)) for run in runs]
        with progress.track(label, len(leaves), minor=minor) as advance:
            return self._compute(graph, level[0], leaves, advance)

    def _compute(self, graph: dict[Any, Task], root: Any, leaves: list[Any], advance: Callable[[], None]) -> Any:
        stop, counted = threading.Event(), set(leaves)

        def finished(key: Any, *_: Any) -> None:
            if key in counted:
                advance()

        with ThreadPoolExecutor(self.threads, initializer=progress.stop_on, initargs=(stop,)) as pool:
            try:
                return dask.threaded.get(graph, root, pool=pool, callbacks=[(None, None, None, finished, None)])
            finally:
                stop.set()  # After an error or a signal, the other tasks give up at their next batch.


class _ClusterRunner(Runner):
    def __init__(self, client: Any) -> None:
        self._client = client
        self._check(client.run_on_scheduler, "the scheduler")
        self._await_workers()
        self._check(client.run, "a worker")
        # Given no more than two tasks a thread, the scheduler puts them all beside the one copy of `shared`.
        super().__init__(2 * sum(client.nthreads().values()))

    def _await_workers(self) -> None:
        seconds = float(dask.config.get("typicality.worker-wait", _WORKER_WAIT_SECONDS))
        deadline = time.monotonic() + seconds
        if not self._client.nthreads():
            progress.log.info("waiting up to %g s for a worker to join the scheduler", seconds)
        while not self._client.nthreads():
            if time.monotonic() > deadline:
                raise RunError(
                    f"the scheduler has had no workers for {seconds:g} s. Start some, or wait longer by setting "
                    "DASK_TYPICALITY__WORKER_WAIT."
                )
            time.sleep(0.2)

    def _check(self, run: Callable[..., Any], who: str) -> None:
        remedy = f"Install typicality {__version__} wherever the scheduler and the workers run."
        try:
            # The standard library does the asking, as the other side may have no code of ours.
            answer = run(pkgutil.resolve_name, "typicality.version:__version__")
        except ImportError as error:
            raise RunError(f"{who} cannot import typicality ({error}). {remedy}") from None
        for address, version in (answer if isinstance(answer, dict) else {"": answer}).items():
            if version != __version__:
                raise RunError(f"{who} {address} has typicality {version}. {remedy}")

    def _compute(self, graph: dict[Any, Task], root: Any, leaves: list[Any], advance: Callable[[], None]) -> Any:
        from distributed import KilledWorker, as_completed

        ticks = {(f"done-{name}", k): TaskRef((name, k)) for name, k in leaves}
        graph |= {key: Task(key, _ignore, leaf) for key, leaf in ticks.items()}
        futures = self._client.get(graph, [root, *ticks], sync=False)
        pending, checked = as_completed(futures, loop=self._client.loop), time.monotonic()
        try:
            while not pending.is_empty():
                for future in pending.next_batch(block=False):
                    if future.status != "finished":
                        future.result()
                    if future is not futures[0]:
                        advance()
                time.sleep(_POLL_SECONDS)
                if time.monotonic() - checked > 2:
                    self._await_workers()
                    checked = time.monotonic()
            return futures[0].result()
        except KilledWorker as error:
            raise RunError(f"workers keep dying on one task, perhaps for lack of memory: {error}") from None
        except BaseException as error:
            if self._client.status == "running":
                self._client.cancel(futures)
            elif isinstance(error, Exception):
                raise RunError("the connection to the scheduler was lost. Run the command again.") from error
            raise


@contextmanager
def open_runner(running: Running) -> Iterator[Runner]:
    """The scheduler that was named, else the active client, else Dask's configured one, else threads."""
    if not running.scheduler and not running.workers and (client := _active_client()):
        yield _ClusterRunner(client)
    elif address := running.scheduler or (not running.workers and dask.config.get("scheduler-address", None)):
        with _connect(address) as client:
            yield _ClusterRunner(client)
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
