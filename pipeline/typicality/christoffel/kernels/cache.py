"""Keep the machine code of kernels on disk.

Numba's own cache looks only at the file that defines a kernel, and numbers its entries in an index that two
writers can leave pointing at each other's code. Here an entry is one file, named by a digest of all that
shaped it and put in place by a rename. So any mix of releases, CPUs and processes can share a folder
without a lock. Whatever goes wrong with an entry, the kernel is compiled instead.
"""

import hashlib
import logging
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from typicality.christoffel.kernels.ahead.catalogue import entry_of
from typicality.christoffel.kernels.ahead.pool import compiled_ahead
from typicality.christoffel.kernels.sources import PACKAGE, digest_sources

_log = logging.getLogger(__name__)
#: The releases of Numba that are known to run cached code with nothing but their runtime loaded.
_TRIED = (0, 61) <= numba.version_info.short <= (0, 68)
#: Numba's settings that change the machine code, besides those that name the CPU.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
_SUFFIX = ".kernel"
_DAY = 24 * 3600
#: Another key may belong to a release or a CPU that is still in service, so entries go by disuse alone.
_IDLE_SECONDS = 30 * _DAY
_MOST_ENTRIES = 1000
#: In a process that compiles for another, this is given the name and the content of each new entry.
on_compiled: Callable[[str, bytes], None] | None = None


class KernelCache:
    """The cache of one kernel. Numba's dispatcher calls it before and after compiling for a signature."""

    def __init__(self, function: Callable[..., Any], null_cache: Any) -> None:
        code = function.__code__
        self._function = function
        self._null_cache = null_cache
        self._name = function.__name__
        self._source = function.__module__, self._name, code.co_firstlineno, digest_sources(code.co_filename)

    def __getattr__(self, name: str) -> Any:
        """Whatever else a release of Numba asks of a cache is answered by its own, which does nothing."""
        return getattr(self._null_cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (compiled := self._load(signature, context)) is not None:
            return compiled
        _announce_compiling()
        try:
            code = compiled_ahead(entry_of(self._function, signature))
            if payload := code.get(self._entry_name(signature, context.codegen())):
                return _rebuild(payload, signature, context)
        except Exception as error:
            _log.debug("%s was not compiled ahead: %r", self._name, error)
        return self._load(signature, context)  # Another job may have saved it during the wait.

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            # Such code holds addresses that mean nothing in another process.
            if compiled.library.has_dynamic_globals or compiled.lifted:
                return
            name = self._entry_name(signature, compiled.codegen)
            payload = numba.core.serialize.dumps((signature, compiled._reduce()))
        except Exception as error:
            _log.debug("%s cannot be saved: %r", self._name, error)
            return
        if on_compiled:
            on_compiled(name, payload)
        for folder in folders():
            try:
                return _write(folder / name, payload)
            except Exception as error:
                _log.debug("%s was not saved in %s: %r", self._name, folder, error)

    def _load(self, signature: Any, context: Any) -> Any:
        for folder in folders():
            try:
                return _rebuild(_read(folder / self._entry_name(signature, context.codegen())), signature, context)
            except Exception as error:
                _log.debug("%s was not loaded from %s: %r", self._name, folder, error)
        return None

    def _entry_name(self, signature: Any, codegen: Any) -> str:
        cpu = codegen.magic_tuple()
        tools = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), np.__version__
        compiler = numba.__version__, llvmlite.__version__, [getattr(numba.config, name, None) for name in _SETTINGS]
        key = repr((self._source, signature, cpu, tools, compiler))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}{_SUFFIX}"


def folder_holding(kernel: Any, signature: Any) -> Path | None:
    """The first folder that has a sound entry for this kernel."""
    if isinstance(kernel._cache, KernelCache):
        name = kernel._cache._entry_name(signature, kernel.targetctx.codegen())
        for folder in folders():
            with suppress(OSError, ValueError):
                _read(folder / name)
                return folder
    return None


@cache
def _announce_compiling() -> None:
    """Once in a process."""
    _log.info("compiling for this machine, which only the first run has to do")


def _rebuild(payload: bytes, signature: Any, context: Any) -> Any:
    stored_signature, parts = pickle.loads(payload)
    if stored_signature != signature:
        raise ValueError("the code is for other arguments")
    # A refresh imports the whole compiler and SciPy, which takes as long as fitting ten million rows.
    if _TRIED:
        numba.core.runtime.rtsys.initialize(context)
    else:
        context.refresh()
    return numba.core.compiler.CompileResult._rebuild(context, *parts)


def folders() -> list[Path]:
    """Entries are looked for in each of these, and saved in the first that takes them."""
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        return [Path(chosen, PACKAGE.name)]
    folders = [PACKAGE / "__pycache__" / "kernels"]
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(personal):  # It is not for a user without a home.
        folders.append(Path(personal, PACKAGE.name, "kernels"))
    return folders


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).hexdigest().encode()


def _read(path: Path) -> bytes:
    """Damaged machine code would kill the process or give wrong numbers, so it is checked before it is loaded."""
    checksum, _, payload = path.read_bytes().partition(b"\n")
    if checksum != _checksum(path, payload):
        raise ValueError(f"{path.name} is damaged")
    with suppress(OSError):
        if time.time() - path.stat().st_mtime > _DAY:
            path.touch()
    return payload


def _write(path: Path, payload: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    _prune(path.parent)
    draft = path.with_name(f"draft-{uuid.uuid4().hex}{_SUFFIX}")
    try:
        draft.write_bytes(_checksum(path, payload) + b"\n" + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Make room for one entry, and delete those that have lain unused, with the drafts of killed processes."""
    idle = {}
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):
            idle[path] = time.time() - path.stat().st_mtime
    for rank, path in enumerate(sorted(idle, key=idle.__getitem__), start=1):
        if rank >= _MOST_ENTRIES or idle[path] > _IDLE_SECONDS:
            with suppress(OSError):
                path.unlink()
