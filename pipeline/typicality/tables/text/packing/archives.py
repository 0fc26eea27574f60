"""The files inside a file, as streams. A file that is no archive holds just one: itself, decompressed."""

import io
import lzma
import re
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from gzip import BadGzipFile
from typing import IO, Any, BinaryIO, NamedTuple

from typicality.errors import DamageError, InputError
from typicality.tables.damage import is_failure
from typicality.tables.found import natural_order
from typicality.tables.storage.ranges import RemoteFile
from typicality.tables.text.packing import tar
from typicality.tables.text.packing.compression import Borrowed, decompressed
from typicality.tables.text.packing.signatures import SIGNATURE_BYTES, archive_of, compression_of

Opener = Callable[[], AbstractContextManager[BinaryIO]]

_BAD_BYTES = (EOFError, BadGzipFile, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
#: A larger member of a tar file waits in the temporary folder while it is read more than once.
_HELD_BYTES = 2**24
_STEP = 2**20
#: A zip file ends with this record and a comment of up to 64 KiB. The group is the number of its members.
_ZIP_END, _ZIP_END_BYTES = re.compile(rb"(?s).*PK\x05\x06.{6}(..).{10}"), 22 + 2**16
_COUNTED_ELSEWHERE = 0xFFFF


class Member(NamedTuple):
    position: int
    path: str  # Within the archive, or empty if there is none.
    name: str  # As messages give it.
    open: Opener  # Works until the next member is asked for. A link or a device is empty.
    is_plain: bool = False  # Whether it is the whole file, byte for byte.


@contextmanager
def members(
    open_file: Opener, name: str, chosen: Collection[int] | None = None, *, reopened: bool = False
) -> Iterator[Iterator[Member]]:
    """The members at the `chosen` positions, or all. `reopened` says that each may be opened more than once."""
    with open_file() as file:
        if isinstance(file, RemoteFile):
            file.read_ahead()
        head = file.read(SIGNATURE_BYTES)
        raw, packing = Borrowed(file), compression_of(head) or archive_of(head)
        try:
            with closing(_members(raw, name, packing, reopened)) as found:
                yield (member for member in found if chosen is None or member.position in chosen)
        except (*_BAD_BYTES, OSError) as error:
            if raw.failure is not None:
                raise raw.failure from None
            if not packing or (is_failure(error) and not isinstance(error, _BAD_BYTES)):
                raise
            raise DamageError(f"{name} is a truncated or damaged {packing} file. Copy or export it again.") from error


def _members(raw: Borrowed, name: str, packing: str | None, reopened: bool) -> Generator[Member, None, None]:
    if packing == "zip":
        yield from _zip_members(raw, name)
    elif packing and archive_of((stream := _from_start(raw)).peek(SIGNATURE_BYTES)) == "tar":
        yield from _tar_members(stream, name, reopened)
    else:
        yield Member(0, "", name, partial(_from_start, raw), is_plain=not packing)


def _from_start(stream: Any) -> Any:
    stream.seek(0)
    return decompressed(stream)


def _plain_path(stored: str) -> str:
    """`./a/b`, `/a/b`, `../a/b` and `a\\b` as `a/b`, fit to be shown. Nothing is ever written to such a path."""
    path = "/".join(part for part in re.split(r"[/\\]", stored) if part not in ("", ".", ".."))
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", path) or "unnamed"


def _zip_members(raw: Any, name: str) -> Iterator[Member]:
    try:
        archive = zipfile.ZipFile(raw)
    except (NotImplementedError, ValueError, OverflowError) as error:
        raise zipfile.BadZipFile from error
    with archive:
        _require_whole_directory(raw, archive.infolist(), name)
        files = [info for info in archive.infolist() if info.file_size or not info.filename.endswith(("/", "\\"))]
        files.sort(key=lambda info: natural_order(_plain_path(info.filename)))
        for position, info in enumerate(files):
            path = _plain_path(info.filename)
            opener: Opener = partial(_open_zipped, archive, info, f"{name}/{path}")
            is_link = stat.S_ISLNK(info.external_attr >> 16)
            yield Member(position, path, f"{name}/{path}", io.BytesIO if is_link else opener)


def _require_whole_directory(raw: Any, listed: list[zipfile.ZipInfo], name: str) -> None:
    """`zipfile` does not count the members that it finds, and of two joined archives it sees only the last."""
    size = raw.seek(0, io.SEEK_END)
    raw.seek(max(size - _ZIP_END_BYTES, 0))
    tail = raw.read()
    end = _ZIP_END.match(tail)
    if not end or int.from_bytes(end[1], "little") not in (len(listed) % 2**16, _COUNTED_ELSEWHERE):
        raise zipfile.BadZipFile
    if not all(0 <= info.header_offset < size for info in listed) or b"PK\x03\x04" in tail[end.end() :]:
        raise zipfile.BadZipFile
    if min((info.header_offset for info in listed), default=0):
        raise DamageError(
            f"{name} starts with data that its list of members leaves out, as when zip files are joined. "
            "Name each zip file by itself, or pack the tables again."
        )


@contextmanager
def _open_zipped(archive: zipfile.ZipFile, info: zipfile.ZipInfo, name: str) -> Iterator[BinaryIO]:
    if info.flag_bits & 1:
        raise InputError(f"{name} is protected by a password. Unpack the archive, and name the table in it.")
    try:
        stream = archive.open(info)
    except NotImplementedError:
        raise InputError(f"{name} is compressed by a rare method. Unpack the archive, and name the table.") from None
    except UnicodeError as error:
        raise zipfile.BadZipFile from error
    with stream:
        yield decompressed(stream)


def _tar_members(stream: io.BufferedReader, name: str, reopened: bool) -> Iterator[Member]:
    for position, entry in enumerate(tar.entries(stream)):
        path, content = _plain_path(entry.name), entry.content or io.BytesIO()
        with tempfile.SpooledTemporaryFile(_HELD_BYTES) as copy:
            opener = partial(_open_copy, content, copy) if reopened else partial(decompressed, content)
            yield Member(position, path, f"{name}/{path}", opener)


def _open_copy(content: Any, copy: IO[bytes]) -> BinaryIO:
    shutil.copyfileobj(content, copy, _STEP)  # After the first time, nothing is left to copy.
    return _from_start(copy)
