"""The cells of a sheet as text, fetched from `calamine_process`."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.errors import DamageError, InputError, RunError
from typicality.progress import checkpoint
from typicality.tables.text.values.spellings import quoted
from typicality.tables.text.workbooks import calamine_process
from typicality.tables.text.workbooks.container import MOST_BYTES, too_large

MOST_MEMORY = 4 * 2**30


@dataclass(frozen=True)
class Grid:
    """The rows and the columns of a sheet that hold anything. Both are numbered from 1, as the sheet shows them."""

    sheet: str
    is_hidden: bool
    rows: np.ndarray
    columns: dict[int, pa.StringArray]  # From left to right. An empty cell is "".
    fractional: frozenset[int]  # Columns with a true number that is not whole, and so is written with a point.

    def fields(self, start: int, stop: int) -> list[list[str]]:
        """Some rows, by their indexes."""
        return list(map(list, zip(*(cells[start:stop].to_pylist() for cells in self.columns.values()), strict=True)))


@dataclass
class _Gathered:
    sheet: str
    is_hidden: bool
    rows: list[int] = field(default_factory=list)
    chunks: dict[int, list[pa.StringArray]] = field(default_factory=dict)
    lengths: dict[int, int] = field(default_factory=dict)  # How far down each column's chunks go.
    fractional: set[int] = field(default_factory=set)
    size: int = 0  # Of the text, in bytes.

    def add(self, line: dict[str, Any]) -> None:
        for key, texts in line["columns"].items():
            number, cells = int(key), pa.array(texts, pa.string())
            self._fill(number)
            self.chunks[number].append(cells)
            self.lengths[number] += len(cells)
            self.size += cells.nbytes
        self.rows += line["rows"]
        self.fractional.update(line["fractional"])

    def _fill(self, number: int) -> None:
        """Give a column its empty cells, down to the last row so far."""
        lacking = len(self.rows) - self.lengths.get(number, 0)
        self.chunks.setdefault(number, []).append(pa.repeat("", lacking))
        self.lengths[number] = len(self.rows)

    def grid(self) -> Grid:
        columns, is_filled = {}, np.zeros(len(self.rows), bool)  # A cell of spaces is empty too.
        for number in sorted(self.chunks):
            self._fill(number)
            cells = pa.concat_arrays(self.chunks.pop(number))
            if (has_text := pc.not_equal(cells, "").to_numpy(zero_copy_only=False)).any():
                columns[number] = cells
                is_filled |= has_text
        if not is_filled.all():
            columns = {number: cells.filter(is_filled) for number, cells in columns.items()}
        rows = np.array(self.rows, np.int64)[is_filled]
        return Grid(self.sheet, self.is_hidden, rows, columns, frozenset(self.fractional))


def read_grids(workbook: bytes, name: str, sheet: str | None, rows: int | None) -> list[Grid]:
    """One `sheet`, or all. Of all, the first `rows` come only if there are several visible ones to choose from."""
    gathered: list[_Gathered] = []
    with closing(_lines(workbook, name, {"sheet": sheet, "rows": rows, "memory": MOST_MEMORY})) as lines:
        for line in lines:
            checkpoint()
            if "sheet" in line:
                gathered.append(_Gathered(**line))
                continue
            gathered[-1].add(line)
            if gathered[-1].size > MOST_BYTES:  # A file stores a repeated text only once.
                raise too_large(name)
    return [each.grid() for each in gathered]


def _lines(workbook: bytes, name: str, request: dict[str, Any]) -> Generator[dict[str, Any], None, None]:
    if find_spec("python_calamine") is None:
        raise InputError(f'{name} is a workbook. Install typicality with its "excel" extra, or save the sheet as CSV.')
    command = [sys.executable, "-P", calamine_process.__file__, json.dumps(request)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipe, sheet = subprocess.PIPE, None
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment) as process:
        assert process.stdin and process.stdout
        try:
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.write(workbook)
            for line in (json.loads(text) for text in process.stdout if text.endswith(b"\n")):
                if "error" in line:
                    raise _refusal(line["error"], line["message"], name, sheet)
                sheet = line.get("sheet", sheet)
                yield line
            status = process.wait()
        finally:
            process.kill()
    if status == -signal.SIGABRT:
        raise _refusal("MemoryError", "", name, sheet)
    if status:
        raise RunError(f"the process that read {name} ended with status {status}. Check the memory, and run again.")


def _refusal(error: str, message: str, name: str, sheet: str | None) -> Exception:
    if error == "PasswordError":
        return InputError(f"{name} is protected by a password. Save a copy without one.")
    if error in ("ImportError", "ModuleNotFoundError"):
        return RunError(f"cannot load python-calamine to read {name} ({message}). Install it again.")
    if error == "MemoryError" or message.startswith("Cell limit exceeded"):
        return DamageError(
            f"{f'the sheet {quoted(sheet)} of ' if sheet else ''}{name} is too large to hold in memory. "
            "Clear any cell that lies far from the table (Ctrl+End shows the last), or save the sheet as CSV."
        )
    return DamageError(
        f"{name} cannot be read as a workbook ({message.rstrip('.')}). Save it again as .xlsx, or the sheet as CSV."
    )
