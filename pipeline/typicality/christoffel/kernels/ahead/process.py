"""Compile the entries that a pool sends, and send back their machine code."""

import gc
import os
import threading
from contextlib import suppress
from multiprocessing.connection import Connection

from typicality.christoffel.kernels import cache
from typicality.christoffel.kernels.ahead.catalogue import kernel_of

#: The compiler makes very many objects, and looking for cycles among them as often as usual takes a tenth of its time.
_YOUNG_OBJECTS = 300_000


def serve(descriptor: int) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    code: dict[str, bytes] = {}
    cache.on_compiled = code.__setitem__
    with Connection(descriptor) as connection:
        while True:
            connection.send(code)
            code.clear()
            entry = connection.recv()
            with suppress(Exception):  # A job that needs the kernel will compile it, and meet the error itself.
                kernel, signature = kernel_of(entry)
                kernel.compile(signature)


def _exit_with_parent() -> None:
    os.read(0, 1)  # Nothing is ever written, so this returns when the parent's end is closed.
    os._exit(0)
