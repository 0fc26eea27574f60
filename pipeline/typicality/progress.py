"""Tell the user what is going on, and let a running task notice that it should stop."""

import logging
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

log = logging.getLogger("typicality")
_thread = threading.local()
_LINE_SECONDS = 10


def redact(text: str) -> str:
    """Take the user, password and query out of every URL in some text."""
    text = re.sub(r"(?<=://)[^/\s:@]*:[^@\s]*@|(?<=://)[^/\s@]+@(?=[^/\s]*)", "", text)
    return re.sub(r"(://[^\s?]*)\?[\w.%-]+=[^\s'\"]*", r"\1", text)


def printable(text: object) -> str:
    """Text that is safe on a terminal: control characters are shown as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


@contextmanager
def track(label: str, total: int, *, minor: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` tasks: a bar on a terminal, else log lines.

    A minor step is logged only if it turns out slow.
    """
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda: bar.advance(task)
        return
    done, last = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if (done == total and not minor) or time.monotonic() - last > _LINE_SECONDS:
            last = time.monotonic()
            log.info("%s: %d of %d tasks done", label, done, total)

    yield advance


def stop_on(event: threading.Event) -> None:
    """Make `checkpoint` in this thread raise once the event is set."""
    _thread.stop = event


def checkpoint() -> None:
    stop = getattr(_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError
