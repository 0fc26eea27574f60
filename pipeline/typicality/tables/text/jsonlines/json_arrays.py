"""A JSON array as JSON Lines, streamed: each of its items becomes a line."""

from collections.abc import Iterator
from typing import TextIO

import numpy as np

from typicality.errors import DamageError
from typicality.tables.text.decoding import MAX_RECORD

_QUOTE, _COMMA, _LINE_END, _SPACE, _OPENING, _CLOSING = b'",\n []'
#: By byte: how it changes the depth of nesting, and whether it may begin or end an item.
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_IS_MARK = (_STEPS != 0) | (np.arange(256) == _COMMA)


def item_lines(text: TextIO, name: str, size: int) -> Iterator[str]:
    """Whole lines, from about `size` characters at a time. Arrays that follow one another are read as one."""
    rest, depth, line = b"", 0, 1
    # Reading at least as much again keeps the time linear in the length of an item that spans many pieces.
    while more := text.read(max(size, len(rest))):
        data = rest + more.encode()
        lines, depth = _whole_items(data, depth, name, line)
        rest, line = data[len(lines) :], line + data.count(b"\n", 0, len(lines))
        if len(rest) > MAX_RECORD:
            raise _broken(name, line, f"an item does not end within {MAX_RECORD:,} bytes")
        if lines:
            yield lines.decode()
    if depth or rest.lstrip().startswith(b"["):
        raise DamageError(f"{name} ends inside its JSON array, as if it were cut short. Export it again.")
    if rest.strip():
        raise _broken(name, line + rest.count(b"\n", 0, len(rest) - len(rest.lstrip())), "text follows the array")


def _whole_items(data: bytes, depth: int, name: str, line: int) -> tuple[bytes, int]:
    """The start of `data`, up to the end of its last whole item, with a line end after each item and nowhere else.

    `data` starts on `line`, between two items if `depth` is 1 and outside the array if it is 0. Also returns the depth
    at the end of the result.
    """
    codes = np.frombuffer(data.replace(b"\\\\", b"  ").replace(b'\\"', b"  "), np.uint8)
    is_quoted = np.logical_xor.accumulate(codes == _QUOTE)
    line_ends = np.flatnonzero(codes == _LINE_END)
    if (unclosed := np.flatnonzero(is_quoted[line_ends])).size:
        raise _broken(name, line + int(unclosed[0]), "a string is not closed")
    places = np.flatnonzero(_IS_MARK[codes] & ~is_quoted)
    marks, depths = codes[places], depth + np.cumsum(_STEPS[codes[places]], dtype=np.int64)
    is_end = ((marks == _COMMA) & (depths == 1)) | ((marks == _CLOSING) & (depths == 0))
    if (strays := places[(depths <= 0) & ~is_end]).size:
        raise _broken(name, line + data.count(b"\n", 0, int(strays[0])), "the brackets do not match")
    if not is_end.any():
        return b"", depth
    lines = np.frombuffer(data, np.uint8).copy()
    lines[line_ends] = lines[places[(marks == _OPENING) & (depths == 1)]] = _SPACE
    lines[places[is_end]] = _LINE_END
    return lines[: places[is_end][-1] + 1].tobytes(), int(depths[is_end][-1])


def _broken(name: str, line: int, cause: str) -> DamageError:
    return DamageError(f"{name}, line {line:,}: {cause}, so the items of the JSON array cannot be told apart. Fix it.")
