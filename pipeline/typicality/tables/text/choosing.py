"""Which files of a folder may hold tables as archives, other compressed text, JSON, Arrow or workbooks.

Such a file is as often a backup, a log or the download that its neighbours came from. So Parquet and plain CSV
files come first, and the others count only where they stand alone or are named like more of the same.
"""

import posixpath
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from typicality.errors import RunError
from typicality.tables.found import Found
from typicality.tables.text.packing import signatures

#: A Parquet shard needs no extension, so some files are opened to see whether the folder is one of Parquet.
_MOST_PROBES = 32
_HEAD_BYTES = 2**16


def choose(files: list[Found]) -> list[Found]:
    """The files of one input, with `may_be_text` set, and without the `.json` files that describe the others."""
    documents = [file for file in files if signatures.JSON_NAME.search(file.place.path) and not file.named]
    others = [file for file in files if not signatures.JSON_NAME.search(file.place.path) or file.named]
    if any(file.named or signatures.PARQUET_NAME.search(file.place.path) for file in others):
        return others
    plain = [file for file in others if signatures.is_plain_csv_name(file.place.path)]
    rest = [file for file in others if not signatures.is_plain_csv_name(file.place.path)]
    if any(_head(file, 4) == b"PAR1" for file in sorted(rest, key=_looks_like_text)[:_MOST_PROBES]):
        return others
    if plain := plain or [file for file in others if signatures.JSON_LINES_NAME.search(file.place.path)]:
        return _beside(plain, others)
    if any(map(_looks_like_text, others)):
        return _marked(others, _is_not_binary_table)
    if any(map(_has_lines, documents[:_MOST_PROBES])):
        return _marked(files, lambda file: _is_not_binary_table(file) and not _is_array(file))
    if any(signatures.ARROW_NAME.search(file.place.name) for file in others):
        return _marked(others, lambda file: not signatures.WORKBOOK_NAME.search(file.place.name))
    if all(map(_is_not_binary_table, others)) and any(map(_is_array, documents[:_MOST_PROBES])):
        others = files
    return _marked(others, lambda file: True)


def _marked(files: list[Found], may_be_table: Callable[[Found], bool]) -> list[Found]:
    return [replace(file, may_be_text=may_be_table(file)) for file in files]


def _is_not_binary_table(file: Found) -> bool:
    return not (signatures.WORKBOOK_NAME.search(file.place.name) or signatures.ARROW_NAME.search(file.place.name))


def _beside(plain: Sequence[Found], files: list[Found]) -> list[Found]:
    """Beside `a1.csv`, take `b.csv.xz` and `a2.zip`, but neither `backup.zip` nor its own packed copy `a1.zip`."""
    paths, stems = {file.place.path for file in plain}, set(map(_stem, plain))
    patterns = set(map(_pattern, stems))

    def belongs(file: Found) -> bool:
        if file.place.path in paths or _stem(file) in stems:
            return file.place.path in paths
        name = signatures.unpacked_name(file.place.name)
        is_same_format = bool(signatures.DELIMITED_NAME.search(name)) or not signatures.is_plain_csv_name(
            plain[0].place.name
        )
        return (is_same_format and signatures.is_text_table_name(name)) or _pattern(_stem(file)) in patterns

    return [replace(file, may_be_text=True) if belongs(file) else file for file in files]


def _stem(file: Found) -> str:
    path = signatures.unpacked_name(file.place.path)
    return posixpath.splitext(path)[0] if signatures.is_text_table_name(path) else path


def _pattern(stem: str) -> str:
    return re.sub("[0-9]+", "0", stem)


def _looks_like_text(file: Found) -> bool:
    name = signatures.unpacked_name(file.place.name)
    return not signatures.PARQUET_NAME.search(name) and (name != file.place.name or signatures.is_text_table_name(name))


def _has_lines(file: Found) -> bool:
    """Whether a `.json` file starts with two objects on two lines, or with one if its name is that of a part."""
    second = rb"(\{|$)" if file.place.name.startswith("part") else rb"\{"
    return bool(re.match(rb"\s*\{[^\n]*\}[ \t\r]*\n\s*" + second, _ascii_head(file)))


def _is_array(file: Found) -> bool:
    is_json = signatures.JSON_NAME.search(file.place.name)
    return bool(is_json and signatures.JSON_ARRAY_START.match(_ascii_head(file).decode("latin-1")))


def _ascii_head(file: Found) -> bytes:
    """The start of a file, in which ASCII reads the same whatever the encoding."""
    return _head(file, _HEAD_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")


def _head(file: Found, length: int) -> bytes:
    try:
        with file.place.open(file.size) as stream:
            return stream.read(length)
    except FileNotFoundError:  # If it is a shard, its absence is reported when it is inspected.
        return b""
    except OSError as error:
        if signatures.JSON_NAME.search(file.place.path) and isinstance(error, PermissionError):
            return b""  # Another tool's private notes.
        raise RunError(f"cannot read {file.place} ({error}). Check the storage and the access to it.") from error
