"""Paths on a local disk or in any fsspec file system."""

import io
import operator
import os
import posixpath
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, Self, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from typicality.errors import InputError, RunError
from typicality.progress import log, redact

_T = TypeVar("_T")
_RETRY_SECONDS = (0.5, 2.0, 8.0)
_REQUESTS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Place:
    """An absolute path and the file system that it belongs to. It prints without credentials."""

    fs: fsspec.AbstractFileSystem
    path: str

    @classmethod
    def of(cls, url: str, options: Mapping[str, Any] | None = None) -> Self:
        if "://" not in url or url.startswith("file://"):
            return cls(LocalFileSystem(), os.path.abspath(os.path.expanduser(url.removeprefix("file://"))))
        if url.startswith("s3") and redact(url) != url:
            raise InputError(f"{redact(url)} came with credentials in it. Give them in the environment instead.")
        try:
            # Another process may be writing, so a listing must never come from a cache.
            fs, path = fsspec.core.url_to_fs(url, **{"use_listings_cache": False, **(options or {})})
        except ImportError as error:
            remedy = 'Install typicality with its "s3" extra.' if url.startswith("s3") else str(error)
            raise InputError(f"{redact(url)} needs a package that is not installed. {remedy}") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use {redact(url)}: {error}") from None
        return cls(fs, path.rstrip("/"))

    def __str__(self) -> str:
        return self.path if self.is_local else redact(self.fs.unstrip_protocol(self.path))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Place) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, posixpath.normpath(f"{self.path}/{name}") if self.is_local else f"{self.path}/{name}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> "Place":
        return Place(self.fs, posixpath.dirname(self.path))

    def resolved(self) -> "Place":
        return Place(self.fs, os.path.realpath(self.path)) if self.is_local else self

    def holds(self, other: "Place") -> bool:
        """Whether the other place is this one or lies under it. Resolve both first."""
        return f"{other}/".startswith(f"{str(self).rstrip('/')}/")

    def attempt(self, action: Callable[..., _T], *args: Any, **kwargs: Any) -> _T:
        """Call something that can safely be repeated, trying again after a passing remote error."""
        if self.is_local:
            return action(*args, **kwargs)
        pauses = list(_RETRY_SECONDS)
        while True:
            try:
                return action(*args, **kwargs)
            except PermissionError as error:
                raise PermissionError(f"access to {self} was refused: {error}") from None
            except TypeError as error:
                raise InputError(f"a storage option does not suit {self}: {error}") from None
            except (FileNotFoundError, FileExistsError, NotImplementedError):
                raise
            # Each file system has error classes of its own, with no common base.
            except Exception as error:
                if not pauses or "Credentials" in type(error).__name__:
                    raise RunError(f"the storage holding {self} failed: {redact(str(error))}") from error
                log.info("trying %s again after: %s", self, redact(str(error)))
                time.sleep(pauses.pop(0))

    def info(self) -> dict[str, Any] | None:
        """fsspec's description, or None if nothing is there."""
        try:
            return self.attempt(self.fs.info, self.resolved().path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        return self.info() is not None

    def children(self) -> list[str]:
        """The names in a folder. A folder that is not there has none."""
        try:
            paths = self.attempt(self.fs.ls, self.path, detail=False)
        except FileNotFoundError:
            return []
        return sorted(posixpath.basename(p.rstrip("/")) for p in paths if p.rstrip("/") != self.path)

    def read(self) -> bytes:
        if self.is_local:
            with open(self.path, "rb", buffering=0) as file:
                return file.readall()
        return self.attempt(self.fs.cat_file, self.path)

    def open(self, size: int) -> BinaryIO:
        """Open for reading in ranges."""
        return open(self.path, "rb") if self.is_local else io.BufferedReader(_Ranges(self, size), 2**16)

    @contextmanager
    def writing(self, *, durable: bool = True) -> Iterator[str]:
        """Yield the name of a local file to fill. It then appears here whole, or not at all."""
        folder = self.parent.path if self.is_local else tempfile.gettempdir()
        scratch = os.path.join(folder, f".{self.name}.{uuid.uuid4().hex}.tmp")
        try:
            yield scratch
            if not self.is_local:
                self.attempt(self.fs.put_file, scratch, self.path)
                return
            if durable:
                with open(scratch, "rb+") as file:
                    os.fsync(file.fileno())
            os.replace(scratch, self.path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(scratch)

    def write(self, data: bytes, *, durable: bool = True) -> None:
        with self.writing(durable=durable) as scratch, open(scratch, "wb") as file:
            file.write(data)

    def sweep(self, name: str | None = None) -> None:
        """Delete what killed calls of `writing` left in this folder, for one name or all. Hold their lock."""
        pattern = rf"\.{re.escape(name) if name else '.+'}\.[0-9a-f]{{32}}\.tmp"
        for child in self.children() if self.is_local else ():
            if re.fullmatch(pattern, child):
                (self / child).remove()

    def copy_to(self, target: "Place") -> None:
        if not self.is_local:
            self.attempt(self.fs.cp_file, self.path, target.path)
            return
        with target.writing(durable=False) as scratch:
            try:
                os.link(self.path, scratch)
            except OSError:
                shutil.copyfile(self.path, scratch)

    def make_folder(self) -> None:
        try:
            if self.is_local:
                os.makedirs(self.path, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError, FileNotFoundError) as error:
            raise InputError(f"cannot create the folder {self}: {error.strerror}.") from None

    def remove(self) -> None:
        """Delete a file, if it is there. fsspec's `rm` would take the name as a pattern."""
        with suppress(FileNotFoundError):
            self.attempt(self.fs.rm_file, self.path)

    def remove_tree(self) -> None:
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
            return
        in_parallel(Place(self.fs, path).remove for path in self.attempt(self.fs.find, self.path))


def in_parallel(requests: Iterable[Callable[[], None]]) -> None:
    """Make many storage requests, whose time is nearly all waiting, and return when all are done."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(operator.call, requests))


class _Ranges(io.RawIOBase):
    """A remote file, each read of which is one request that can be tried again."""

    def __init__(self, place: Place, size: int) -> None:
        self._place, self._size, self._position = place, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, end = self._position, min(self._position + len(buffer), self._size)
        if start >= end:
            return 0
        data = self._place.attempt(self._place.fs.cat_file, self._place.path, start=start, end=end)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
