"""What the tasks of one stage send to those of the next: through a scratch file on threads, and Dask on a cluster."""

import os
import pickle
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import dask.config

#: An outbox holds this much before it writes to the scratch file.
_HELD_BYTES = 2**23


class Extent(NamedTuple):
    offset: int
    size: int


class Scratch:
    """A file with no name, so that not even a kill leaves it behind."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor, self._size, self._lock = file.fileno(), 0, threading.Lock()

    def put(self, data: bytes) -> Extent:
        with self._lock:
            extent, self._size = Extent(self._size, len(data)), self._size + len(data)
        written = 0
        while written < len(data):
            written += os.pwrite(self._descriptor, memoryview(data)[written:], extent.offset + written)
        return extent

    def get(self, extent: Extent) -> bytes:
        return os.pread(self._descriptor, extent.size, extent.offset)


@contextmanager
def open_scratch() -> Iterator[Scratch]:
    with tempfile.TemporaryFile(dir=dask.config.get("temporary-directory", None)) as file:
        yield Scratch(file)


class Parcel(NamedTuple):
    """All that one task sends to another. Each bundle is a list of pickled items, or says where one is."""

    bundles: list[list[bytes] | Extent]
    scratch: Scratch | None

    def items(self) -> Iterator[Any]:
        for bundle in self.bundles:
            if isinstance(bundle, Extent):
                assert self.scratch is not None
                yield from map(pickle.loads, pickle.loads(self.scratch.get(bundle)))
            else:
                yield from map(pickle.loads, bundle)


class Outbox:
    def __init__(self, addresses: int, scratch: Scratch | None) -> None:
        self._parcels = [Parcel([], scratch) for _ in range(addresses)]
        self._held: list[list[bytes]] = [[] for _ in range(addresses)]
        self._scratch, self._held_bytes = scratch, 0

    def post(self, address: int, item: Any) -> None:
        self._held[address].append(data := pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
        self._held_bytes += len(data)
        if self._held_bytes > _HELD_BYTES:
            self._bundle()

    def close(self) -> list[Parcel]:
        self._bundle()
        return self._parcels

    def _bundle(self) -> None:
        for parcel, held in zip(self._parcels, self._held, strict=True):
            if held:
                parcel.bundles.append(self._scratch.put(pickle.dumps(held)) if self._scratch else held)
        self._held, self._held_bytes = [[] for _ in self._held], 0
