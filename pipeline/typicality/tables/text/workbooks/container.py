"""A workbook's file, before calamine gets it: its size is checked, and its error cells are made plain text.

python-calamine gives an error such as #DIV/0! as an empty cell, and a scan is there to find those.
"""

import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from typicality.errors import DamageError
from typicality.progress import checkpoint
from typicality.tables.text.packing.archives import Opener

#: Of the file once it is unpacked.
MOST_BYTES = 2**30
_STEP = 2**22
_CELLS_MEMBER = re.compile(r"xl/worksheets/[^/]+\.xml|content\.xml", re.IGNORECASE)
_END_OF_ROW = b"row>"  # In both formats.
_EXCEL_ERROR = re.compile(rb"""t=["']e["'](?=[^<>]*>)(?<=\st=.e.)""")
_OPEN_ERROR = re.compile(rb'office:string-value="[^"]*" calcext:value-type="error"')
#: A program that is no spreadsheet writes a formula with no result. One that gives "" is marked as text.
_UNCOMPUTED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>')
_BAD_BYTES = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, RuntimeError, ValueError)


class Container(NamedTuple):
    data: bytes
    notes: list[str]


def too_large(name: str) -> DamageError:
    return DamageError(
        f"{name} unpacks to over {MOST_BYTES >> 20:,} MiB, the limit for a workbook. Save the sheet as CSV."
    )


def read_container(open_file: Opener, name: str) -> Container:
    with open_file() as file:
        if file.seek(0, io.SEEK_END) > MOST_BYTES:
            raise too_large(name)
        file.seek(0)
        data = file.read()
    if not data.startswith(b"PK"):  # The old format is not packed.
        return Container(data, [])
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(info.file_size for info in archive.infolist()) <= MOST_BYTES:
                return _checked(archive, data, name)
    except _BAD_BYTES as error:
        raise DamageError(f"{name} is a truncated or damaged workbook. Copy or save it again.") from error
    raise too_large(name)


def _checked(archive: zipfile.ZipFile, data: bytes, name: str) -> Container:
    """Every member is read through, which shows one that is damaged or is longer than it says."""
    has_errors, uncomputed = False, 0
    for info in archive.infolist():
        for piece in _pieces(archive, info):
            if _CELLS_MEMBER.fullmatch(info.filename):
                has_errors = has_errors or _with_errors_as_text(piece) != piece
                uncomputed += len(_UNCOMPUTED.findall(piece)) if b"<f" in piece else 0
    note = (
        f"{name} has no saved result for {uncomputed:,} of its formulas, so those cells are empty. "
        "To compute them, open the workbook in a spreadsheet and save it."
    )
    return Container(_rewritten(archive) if has_errors else data, [note] if uncomputed else [])


def _rewritten(archive: zipfile.ZipFile) -> bytes:
    with zipfile.ZipFile(made := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for info in {info.filename: info for info in archive.infolist()}.values():
            with copy.open(info.filename, "w") as member:
                for piece in _pieces(archive, info):
                    member.write(_with_errors_as_text(piece) if _CELLS_MEMBER.fullmatch(info.filename) else piece)
    return made.getvalue()


def _with_errors_as_text(xml: bytes) -> bytes:
    return _OPEN_ERROR.sub(b"", _EXCEL_ERROR.sub(b't="str"', xml))


def _pieces(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    """A member's bytes, cut between rows where it has any."""
    rest = b""
    with archive.open(info) as member:
        while more := member.read(_STEP):
            checkpoint()
            before, end, after = more.rpartition(_END_OF_ROW)
            yield rest + (before + end if end else more)
            rest = after if end else b""
    yield rest
