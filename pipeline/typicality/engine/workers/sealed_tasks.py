"""Tasks that check a worker's version of typicality before anything of ours is unpickled there.

Dask unpickles a task and its inputs as they arrive, and a worker that fails to drops its connection. So calls,
inputs and results all travel as bytes, and the one function that travels openly needs nothing from this package.
The scheduler never looks inside, and needs no typicality.
"""

import pickle
import threading
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from dask.task_spec import Task, TaskRef

from typicality.version import __version__

#: The `name` of the ImportError by which a worker refuses a task, as it may have no error class of ours.
UNFIT_WORKER = "typicality"
_constants: WeakKeyDictionary[Callable[[], Any], Any] = WeakKeyDictionary()
_constants_lock = threading.Lock()


def sealed_task(key: Any, call: Callable[..., Any], *inputs: TaskRef, has_parts: bool = False) -> Task:
    """A task for `call(*inputs)`, whose inputs are sealed tasks or constants, and whose result is for `unseal`.

    If it `has_parts`, each item of its result is sealed apart.
    """
    return Task(key, _check_and_run, _seal(partial(_run, call, has_parts)), *inputs)


def sealed_constant(key: Any, value: Any) -> Task:
    """A value for many tasks. Each worker unpickles it once, and keeps it for as long as Dask keeps the key."""
    return Task(key, partial, pickle.loads, _seal(value))


def unseal(result: bytes) -> Any:
    return pickle.loads(result)


def _seal(value: Any) -> bytes:
    from distributed.protocol.pickle import dumps

    return dumps(value)


def _open_constant(constant: Callable[[], Any]) -> Any:
    with _constants_lock:
        if constant not in _constants:
            _constants[constant] = constant()
        return _constants[constant]


def _run(call: Callable[..., Any], has_parts: bool, *inputs: Any) -> bytes | list[bytes]:
    result = call(*(_open_constant(sealed) if callable(sealed) else unseal(sealed) for sealed in inputs))
    return list(map(_seal, result)) if has_parts else _seal(result)


def _version_gate(wanted: str) -> Callable[..., bytes]:
    """A nested function is pickled by value, so a worker can run this one without importing its module."""

    def check_and_run(call: bytes, *inputs: Any) -> bytes:
        from distributed import get_worker

        try:
            from typicality.version import __version__ as found

            run = pickle.loads(call) if found == wanted else None
        except ImportError as error:
            problem = f"cannot import typicality ({error})"
        else:
            if run:
                return run(*inputs)
            problem = f"has typicality {found}"
        raise ImportError(f"a worker {problem}, at {get_worker().address}", name=UNFIT_WORKER)

    return check_and_run


_check_and_run = _version_gate(__version__)
