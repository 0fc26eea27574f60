"""Paths on a local disk or in any fsspec file system."""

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
from functools import partial
from typing import Any, BinaryIO, Self, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from typicality.errors import InputError, RunError
from typicality.progress import log, redact
from typicality.tables.storage import ranges

_T = TypeVar("_T")
_RETRY_SECONDS = (0.5, 2.0, 8.0)
_REQUESTS_AT_ONCE = 8
#: These have no real folders, list a whole tree in one call, and show a written file whole or not at all.
_OBJECT_STORES = {"s3", "gs", "abfs", "memory"}
_COPY_SECONDS = 600
#: An input that starts so is a table's name in a catalog, and no place.
CATALOG_SCHEME = "iceberg://"
Info = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Place:
    """An absolute path and the file system that it belongs to. It prints without credentials."""

    fs: fsspec.AbstractFileSystem
    path: str

    @classmethod
    def of(cls, url: str, options: Mapping[str, Any] | None = None) -> Self:
        if "://" not in url or url.startswith("file://"):
            return cls(LocalFileSystem(), os.path.abspath(os.path.expanduser(url.removeprefix("file://"))))
        if url.startswith(CATALOG_SCHEME):
            raise InputError(f"{redact(url)} names a table in a catalog, but a path is needed here.")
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
    def protocols(self) -> set[str]:
        return {self.fs.protocol} if isinstance(self.fs.protocol, str) else set(self.fs.protocol)

    @property
    def is_object_store(self) -> bool:
        return bool(self.protocols & _OBJECT_STORES)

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
            except (FileExistsError, NotImplementedError):
                raise
            # Each file system has error classes of its own, with no common base.
            except Exception as error:
                if (failure := self._failure(error)) is None:
                    raise
                if not pauses or "Credentials" in type(error).__name__ or getattr(failure, "status", 0) in (401, 403):
                    # S3 answers a HEAD request with a status alone, which is 400 for an expired token.
                    hint = ". Check that the credentials have not expired." * ("Bad Request" in str(failure))
                    raise RunError(f"the storage holding {self} failed: {redact(str(failure))}{hint}") from error
                log.info("trying %s again after: %s", self, redact(str(failure)))
                time.sleep(pauses.pop(0))

    def _failure(self, error: Exception) -> BaseException | None:
        """What went wrong, or None if the storage answered that there is no such file."""
        if not isinstance(error, FileNotFoundError):
            return error
        # fsspec's HTTP client says "not found" for a refusal, a server's error and a lost connection too.
        cause = error.__cause__ if "http" in self.protocols else None
        return None if isinstance(cause, FileNotFoundError) or getattr(cause, "status", 0) in (404, 410) else cause

    def info(self) -> Info | None:
        """fsspec's description, or None if nothing is there."""
        try:
            return self.attempt(self.fs.info, self.resolved().path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except PermissionError as refusal:
            return self._info_from_listing(refusal)

    def _info_from_listing(self, refusal: PermissionError) -> Info | None:
        """Under a policy for `events/*`, S3 refuses a question about `events`, and may about any absent key."""
        if "s3" not in self.protocols or "/" not in self.path:
            raise refusal
        try:
            options = {"prefix": self.name, "maxdepth": 1, "withdirs": True, "detail": True}
            info = self.attempt(self.fs.find, self.parent.path, **options).get(self.path)
        except PermissionError:
            return {"type": "directory", "size": 0} if self.entries() else None
        if info and info["type"] != "directory":
            raise refusal
        return info

    def exists(self) -> bool:
        return self.info() is not None

    def entries(self) -> dict[str, Info]:
        """What is in a folder, by name. A folder that is not there holds nothing."""
        try:
            listed = self.attempt(self.fs.ls, self.path, detail=True)
        except FileNotFoundError:
            return {}
        # A folder comes last, and so wins over the empty object of the same name that some tools leave for it.
        listed = sorted(listed, key=lambda info: info["type"] == "directory")
        paths = [info["name"].rstrip("/") for info in listed]
        return {posixpath.basename(path): info for path, info in zip(paths, listed, strict=True) if path != self.path}

    def children(self) -> list[str]:
        """The names in a folder."""
        if not self.is_local:
            return sorted(self.entries())
        try:
            return sorted(os.listdir(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files_below(self) -> dict[str, Info]:
        """Every file under a remote folder, by path. fsspec's own walk passes over folders that fail to list."""
        if self.is_object_store:
            try:
                return self.attempt(self.fs.find, self.path, detail=True)
            except PermissionError as refusal:
                if self._info_from_listing(refusal):
                    raise
                return {}
        files: dict[str, Info] = {}
        for name, info in self.entries().items():
            files |= (self / name).files_below() if info["type"] == "directory" else {(self / name).path: info}
        return files

    def read(self) -> bytes:
        if self.is_local:
            with open(self.path, "rb", buffering=0) as file:
                return file.readall()
        try:
            return self.attempt(self.fs.cat_file, self.path)
        except PermissionError as refusal:
            self._info_from_listing(refusal)
            raise FileNotFoundError(str(self)) from None

    def open(self, size: int) -> BinaryIO:
        """Open for reading in ranges, as a context manager."""
        if self.is_local:
            return open(self.path, "rb")
        return ranges.RemoteFile(partial(self._read_range, size), size, str(self))

    def _read_range(self, size: int, start: int, end: int) -> bytes | None:
        if self.is_object_store or ("http" in self.protocols and size <= ranges.MOST_WHOLE_BYTES):
            return self.attempt(self.fs.cat_file, self.path, start=start, end=end)
        return self.attempt(self._seek_and_read, size, start, end)

    def _seek_and_read(self, size: int, start: int, end: int) -> bytes | None:
        """`cat_file` would download the whole of an HTTP answer that is not a range, and cannot seek on HDFS."""
        is_http = "http" in self.protocols
        options = {"size": size} if is_http else {}
        with self.fs.open(self.path, cache_type="none", **options) as file:
            try:
                file.seek(start)
                return file.read(end - start)
            except ValueError:
                if is_http:
                    return None
                raise

    @contextmanager
    def writing(self, *, durable: bool = True) -> Iterator[str]:
        """Yield the name of a local file to fill. It then appears here whole, or not at all."""
        folder = self.parent.path if self.is_local else tempfile.gettempdir()
        scratch = os.path.join(folder, _scratch_name(self.name))
        try:
            yield scratch
            if not self.is_local:
                self._arrive(self.fs.put_file, scratch)
                return
            if durable:
                with open(scratch, "rb+") as file:
                    os.fsync(file.fileno())
            os.replace(scratch, self.path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(scratch)

    def _arrive(self, transfer: Callable[[str, str], None], source: str) -> None:
        """Upload or copy to this remote place. HDFS and its like write in place, so there a file is renamed."""
        if self.is_object_store:
            self.attempt(transfer, source, self.path)
            return
        scratch = self.parent / _scratch_name(self.name)
        self.attempt(transfer, source, scratch.path)
        self.attempt(self.fs.mv, scratch.path, self.path)

    def write(self, data: bytes, *, durable: bool = True) -> None:
        with self.writing(durable=durable) as scratch, open(scratch, "wb") as file:
            file.write(data)

    def sweep(self, name: str | None = None) -> None:
        """Delete what killed calls of `writing` left in this folder, for one name or all. Hold their lock."""
        pattern = rf"\.{re.escape(name) if name else '.+'}\.[0-9a-f]{{32}}\.tmp"
        for child in () if self.is_object_store else self.children():
            if re.fullmatch(pattern, child):
                (self / child).remove()

    def copy_to(self, target: "Place") -> None:
        if not self.is_local:
            target._arrive(self.fs.cp_file, self.path)
            if "s3" not in self.protocols:
                self._await_copy(target)
            return
        with target.writing(durable=False) as scratch:
            try:
                os.link(self.path, scratch)
            except OSError:
                shutil.copyfile(self.path, scratch)

    def _await_copy(self, target: "Place") -> None:
        """Azure only starts a copy. The target is empty until it ends, and the source must outlive it."""
        size, deadline = (self.info() or {}).get("size"), time.monotonic() + _COPY_SECONDS
        while (target.info() or {}).get("size") != size:
            if time.monotonic() > deadline:
                raise RunError(f"the copy to {target} has not ended after {_COPY_SECONDS} s. Run the command again.")
            time.sleep(0.2)

    def make_folder(self) -> None:
        if not self.is_local:
            if not self.is_object_store:
                self.attempt(self.fs.makedirs, self.path, exist_ok=True)
            return
        try:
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
        in_parallel(Place(self.fs, path).remove for path in self.files_below())
        if not self.is_object_store and self.exists():
            for name in self.children():
                (self / name).remove_tree()
            self.attempt(self.fs.rmdir, self.path)


def _scratch_name(name: str) -> str:
    return f".{name}.{uuid.uuid4().hex}.tmp"


def in_parallel(requests: Iterable[Callable[[], None]]) -> None:
    """Make many storage requests, whose time is nearly all waiting, and return when all are done."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(operator.call, requests))
