"""The URLs by which a log names files. A file's *key* is its path below the table, or else its whole URL."""

from fsspec.core import strip_protocol

from typicality.errors import InputError
from typicality.tables.storage.place import Place

_SAME_STORAGE = {"s3a": "s3", "s3n": "s3", "abfss": "abfs"}


def normal_url(url: str) -> str:
    """One spelling for `file:/a`, `file:///a` and `/a`, and for `s3a://b` and `s3://b`."""
    scheme, colon, rest = url.partition(":/")
    if not colon:
        return url
    return f"/{rest.lstrip('/')}" if scheme == "file" else f"{_SAME_STORAGE.get(scheme, scheme)}:/{rest}"


def key_of(url: str, location: str) -> str:
    """`location` is where the table's own files say that it is."""
    return normal_url(url).removeprefix(f"{normal_url(location).rstrip('/')}/")


def place_of(root: Place, key: str) -> Place:
    scheme, colon, _ = key.partition("://")
    if not colon and not key.startswith("/"):
        return root / key
    if (scheme if colon else "file") not in root.protocols:
        raise InputError(f"the table {root} keeps {key} on another kind of storage, which is not supported.")
    return Place(root.fs, strip_protocol(key))
