"""The objects on one line of JSON Lines, parsed in Python."""

import json
import re
from collections import Counter
from itertools import accumulate
from typing import Any

from typicality.tables.text.malformed import Defect
from typicality.tables.text.values.spellings import quoted

#: Python's parser and writer recurse, and this leaves them room wherever they are called from. `Defect` repeats it.
_MOST_LEVELS = 200
#: Files that were joined leave their byte-order marks at the starts of lines.
_GAP = re.compile(r"[\s\ufeff]*")
_STRING = r'"(?:[^"\\]|\\.)*+"?'
_BRACKET = re.compile(rf"{_STRING}|([\[\]{{}}])")
#: Arrow's parser knows these spellings, and Python's does not.
_SHORT_CONSTANT = re.compile(rf"{_STRING}|\bInf\b|-NaN")
_CONSTANTS = {"Inf": "Infinity", "-NaN": "NaN"}
_SURROGATE = re.compile(r"\\\\|\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|(?P<lone>\\u[dD][89a-fA-F][0-9a-fA-F]{2})")
_PLAIN_DECODER = json.JSONDecoder()


class LineError(ValueError):
    def __init__(self, cause: Defect) -> None:
        super().__init__(cause)
        self.cause = cause


class Quirks:
    """What JSON allows but a table cannot hold. The first of each kind becomes a warning."""

    def __init__(self) -> None:
        self.decoder = json.JSONDecoder(object_pairs_hook=self._object)
        self.unplaced: dict[str, str] = {}  # Met on the current line, by kind.
        self._placed: dict[str, str] = {}

    def meet(self, kind: str, text: str) -> None:
        if kind not in self._placed:
            self.unplaced.setdefault(kind, text)

    def place(self, where: str) -> None:
        self._placed |= {kind: f"{where}: {text}" for kind, text in self.unplaced.items()}
        self.unplaced.clear()

    def notes(self) -> list[str]:
        return list(self._placed.values())

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        made = dict(pairs)
        if len(made) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            self.meet("repeat", f"the key {quoted(key)} is repeated. Wherever one is, only its last value is read.")
        return made


def objects_on(line: str, quirks: Quirks | None = None) -> list[dict[str, Any]]:
    """One as a rule, none on a blank line, and several where a line break is missing."""
    if len(line) > _MOST_LEVELS and _is_too_deep(line):
        raise LineError(Defect.TOO_DEEP)
    if "\\ud" in line or "\\uD" in line:
        line = _without_lone_surrogates(line, quirks)
    decoder = quirks.decoder if quirks else _PLAIN_DECODER
    try:
        return _decoded(line, decoder)
    except LineError:
        return _decoded(_SHORT_CONSTANT.sub(lambda match: _CONSTANTS.get(match[0], match[0]), line), decoder)


def holds_objects(line: str) -> bool:
    try:
        return bool(objects_on(line))
    except LineError:
        return False


def _decoded(line: str, decoder: json.JSONDecoder) -> list[dict[str, Any]]:
    objects, at = [], 0
    while at < len(line):
        if line[at] == "{":
            try:
                value, at = decoder.raw_decode(line, at)
            except ValueError:
                raise LineError(Defect.NOT_AN_OBJECT) from None
            objects.append(value)
        elif (gap := _GAP.match(line, at)) and gap[0]:
            at = gap.end()
        else:
            raise LineError(Defect.NOT_AN_OBJECT)
    return objects


def _is_too_deep(line: str) -> bool:
    if line.count("{") + line.count("[") <= _MOST_LEVELS:
        return False
    steps = (1 if bracket in "[{" else -1 for bracket in _BRACKET.findall(line) if bracket)
    return max(accumulate(steps), default=0) > _MOST_LEVELS


def _without_lone_surrogates(line: str, quirks: Quirks | None) -> str:
    """A program that cuts text to a length can leave half of an emoji, which UTF-8 cannot hold."""

    def mended(match: re.Match[str]) -> str:
        if not match["lone"]:
            return match[0]
        if quirks:
            quirks.meet("surrogate", f"{match[0]} is half of a character. Each such half is read as U+FFFD.")
        return r"\ufffd"

    return _SURROGATE.sub(mended, line)
