"""The Arrow type that holds every value of a JSON key."""

import json
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from types import NoneType
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from typicality.tables.text.values.spellings import quoted

#: An object with more keys than this uses them as data, and would make a column that is nearly all nulls.
_MOST_MEMBERS = 1000
#: The same holds for so many members at all levels together.
_MOST_WIDTH = 10_000
#: Arrow reads a Parquet schema of up to 100 levels, and a list takes two.
_MOST_LEVELS = 48
_INT64 = range(-(2**63), 2**63)
#: Doubles hold every whole number up to this.
_EXACT = 2**53
_CLASS_NAMES = {bool: "booleans", str: "strings", int: "numbers", float: "numbers", list: "lists", dict: "objects"}
_SIMPLE_TYPES = {bool: pa.bool_(), str: pa.string(), float: pa.float64()}


class JsonShape:
    """What the values in one place have been: those of a key, of an object's member, or of the items of a list."""

    def __init__(self, level: int = 1) -> None:
        self._level = level
        self._classes: set[type] = set()
        self._least = self._greatest = 0  # Of the whole numbers.
        self._members: dict[str, JsonShape] = {}
        self._items: JsonShape | None = None
        self._is_too_large = False  # Too deep or too wide for a type, whatever follows.

    @staticmethod
    def add_members(shapes: dict[str, "JsonShape"], objects: Sequence[dict[str, Any]], level: int = 1) -> None:
        by_key = defaultdict(list)
        for each in objects:
            for key, value in each.items():
                by_key[key].append(value)
        for key, values in by_key.items():
            if key not in shapes:
                shapes[key] = JsonShape(level)
            shapes[key].add(values)

    def add(self, values: Sequence[Any]) -> None:
        classes = set(map(type, values)) - {NoneType}
        self._classes |= classes
        if self.is_nested and self._level > _MOST_LEVELS:
            self._is_too_large = True
        if self._is_too_large or self._is_mixed:
            self._members, self._items = {}, None
            return
        if int in classes:
            whole = [value for value in values if type(value) is int]
            self._least, self._greatest = min(self._least, min(whole)), max(self._greatest, max(whole))
        elif list in classes:
            self._items = self._items or JsonShape(self._level + 1)
            self._items.add(list(chain.from_iterable(filter(None, values))))
        elif dict in classes:
            self.add_members(self._members, list(filter(None, values)), self._level + 1)

    @property
    def is_nested(self) -> bool:
        return list in self._classes or dict in self._classes

    @property
    def has_only_integers(self) -> bool:
        return self._classes == {int}

    @property
    def _is_mixed(self) -> bool:
        """Whether no one type holds the values, such as numbers beside strings."""
        if self._classes == {int, float}:
            return self._largest > sys.float_info.max
        return len(self._classes) > 1

    def settle(self) -> pa.DataType | None:
        """The type so far, or None if there is none. The members of a shape that has none are forgotten.

        A column of mixed values has none. Inside a list or an object they are text, and their neighbours keep types.
        """
        if self._is_mixed:
            return None if self._level == 1 else pa.string()
        is_crowded = len(self._members) > (_MOST_MEMBERS if self._level == 1 else _MOST_WIDTH)
        kind = None if self._is_too_large or is_crowded else self._type()
        if kind is None or (self._level == 1 and width_of(kind) > _MOST_WIDTH):
            self._is_too_large, self._members, self._items = True, {}, None
            return None
        return kind

    def column_type(self) -> pa.DataType | None:
        """None is for values that are to be kept as JSON text."""
        kind = self.settle()
        return None if kind is None or kind == pa.struct([]) else _writable(kind)

    def _type(self) -> pa.DataType | None:
        if self._items:
            item = self._items.settle()
            return None if item is None else pa.list_(item)
        if dict in self._classes:
            members = {key: shape.settle() for key, shape in self._members.items()}
            return None if any(kind is None for kind in members.values()) else pa.struct(members)
        if self.has_only_integers:
            return pa.int64() if self._fits_int64 else pa.string()
        if int in self._classes:
            return pa.float64()
        return _SIMPLE_TYPES[next(iter(self._classes))] if self._classes else pa.null()

    @property
    def _fits_int64(self) -> bool:
        return self._least in _INT64 and self._greatest in _INT64

    @property
    def _largest(self) -> int:
        return max(-self._least, self._greatest)

    def is_outgrown_by(self, values: pa.Array) -> bool:
        """Whether some values of its type may hold its first whole number that a double would round."""
        if self._items:
            return self._items.is_outgrown_by(values.flatten())
        if self._members:
            return any(shape.is_outgrown_by(values.field(k)) for k, shape in enumerate(self._members.values()))
        if values.type not in (pa.int64(), pa.float64()) or self._largest > _EXACT:
            return False
        return any(abs(bound or 0) >= _EXACT for bound in pc.min_max(values).as_py().values())

    def notes(self, path: str) -> Iterator[str]:
        """Warnings of values that do not keep their JSON types. A plain column of mixed values is typed as in CSV."""
        if self._is_too_large:
            yield f"{quoted(path)} has too many keys or levels for a column of its own type, so it is JSON text."
            return
        if self._is_mixed:
            if self.is_nested or self._level > 1:
                kinds = sorted({_CLASS_NAMES[each] for each in self._classes})
                yield f"{quoted(path)} holds {' and '.join(kinds)} that no one type fits, so it is text."
            return
        if self._items:
            yield from self._items.notes(path)
        for key, shape in self._members.items():
            yield from shape.notes(f"{path}.{key}")
        if self.has_only_integers and not self._fits_int64:
            yield f"{quoted(path)} holds whole numbers beyond 64 bits, so it is text, which keeps all their digits."
        elif float in self._classes and self._largest > _EXACT:
            yield (
                f"{quoted(path)} holds whole numbers of 16 digits or more beside numbers that are not whole, so it is "
                "float64, which may change their last digits."
            )


def width_of(kind: pa.DataType) -> int:
    """How many flat columns a type amounts to."""
    return max(sum(width_of(kind.field(k).type) for k in range(kind.num_fields)), 1)


def fitted(value: Any, kind: pa.DataType) -> Any:
    """A value with its parts made doubles or JSON text where its type says so. Arrow refuses to do that."""
    if isinstance(value, list) and pa.types.is_list(kind):
        return [fitted(item, kind.value_type) for item in value]
    if isinstance(value, dict) and pa.types.is_struct(kind):
        return {member.name: fitted(value.get(member.name), member.type) for member in kind}
    if isinstance(value, int) and pa.types.is_floating(kind):
        return float(value)
    if pa.types.is_string(kind) and not isinstance(value, str | None):
        return json.dumps(value, ensure_ascii=False)
    return value


def _writable(kind: pa.DataType) -> pa.DataType:
    """Parquet has no struct without members, so objects that are always empty are text."""
    if pa.types.is_list(kind):
        return pa.list_(_writable(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct({member.name: _writable(member.type) for member in kind}) if len(kind) else pa.string()
    return kind
