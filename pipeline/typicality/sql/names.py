"""Take apart the names that hold several: a table with its schema, and a group of several columns."""

import json
import re

from typicality.detection.block import Key
from typicality.errors import InputError

_TABLE_PART = r'"(?:[^"]|"")+"|[^."][^.]*'
_KEY_PART = re.compile(r'("(?:[^"\\]|\\.)*"|[^,"]*), ')


def table_parts(name: str) -> list[str]:
    """`shop.orders` has two parts. A part in double quotes may hold dots, and so may a file's path."""
    if isinstance(name, str) and "/" in name and '"' not in name:
        return [name]
    if not isinstance(name, str) or not re.fullmatch(rf"(?:{_TABLE_PART})(?:\.(?:{_TABLE_PART}))*", name):
        raise InputError(f'--table must be a name such as orders, shop.orders or "orders.2026", not {name!r}.')
    return [part[1:-1].replace('""', '"') if part[0] == '"' else part for part in re.findall(_TABLE_PART, name)]


def group_values(key: Key, columns: int) -> list[str | None]:
    """A group's value in each of the --by columns. This undoes `combined_key`."""
    if columns == 1:
        return [key]
    parts = _KEY_PART.findall(f"{key}, ")
    return [None if part == "null" else json.loads(part) if part.startswith('"') else part for part in parts]
