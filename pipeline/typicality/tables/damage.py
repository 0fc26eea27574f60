"""Tell a damaged shard from a failure to read it. Only bytes that were read and are wrong are damage."""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from typicality.errors import DamageError, RunError
from typicality.tables.found import Found
from typicality.tables.storage.stamps import stamp_of

#: Reading writes nothing but temporary files.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class FooterError(ValueError):
    """A footer contradicts itself or its file. The text is the cause, and `diagnosing` adds the file's name."""


@contextmanager
def diagnosing(file: Found, remedy: str = "") -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into a `DamageError` or a `RunError`."""
    try:
        yield
    except MemoryError:
        raise
    except (DamageError, FooterError, UnicodeDecodeError, OSError, pa.ArrowException) as error:
        if is_failure(error):
            raise RunError(_failure_text(file, error)) from error
        require_unchanged(file)
        if isinstance(error, DamageError):
            raise
        cause = " ".join(str(error).split()).rstrip(".")
        raise DamageError(f"{file.place} is truncated, damaged or unreadable ({cause}).{remedy}") from None


def require_unchanged(file: Found) -> None:
    """A file that is still being written looks truncated, and must not be skipped as if it were."""
    if (info := file.place.info()) is None:
        raise RunError(_gone(file))
    # A table's data file is stamped by its log, not by the storage.
    if info["size"] != file.size or not (file.logged or stamp_of(info) in (file.stamp, "")):
        raise RunError(f"{file.place} changed while it was being read. Run again once its writer has finished.")


def is_failure(error: BaseException) -> bool:
    """Arrow raises a plain OSError, with no number, for bad bytes. A wrong offset in a footer gives EINVAL."""
    return isinstance(error, OSError) and (type(error) is not OSError or error.errno not in (None, errno.EINVAL))


def _gone(file: Found) -> str:
    return f"{file.place} has gone, is a link to nothing, or is not visible to the worker that should read it."


def _failure_text(file: Found, error: BaseException) -> str:
    if isinstance(error, FileNotFoundError) and not file.place.exists():
        return _gone(file)
    again = "then run the same command again, which reuses any finished work."
    if getattr(error, "errno", None) in _NO_ROOM:
        return (
            f"the temporary folder {tempfile.gettempdir()} has no room for reading {file.place} ({error}). "
            f"Free some or set TMPDIR, {again}"
        )
    return f"cannot read {file.place} ({error}). Check the storage and the access to it, {again}"
