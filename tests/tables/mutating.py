"""Damage files at random, and see what a command's reader makes of them."""

from typing import NamedTuple

from tests.tables.text.reading import inspect, values
from typicality.errors import InputError
from typicality.tables.shards import Shard
from typicality.tables.table import Table


class Outcome(NamedTuple):
    refusal: str = ""
    rows: int = 0
    columns: dict | None = None
    warnings: tuple = ()


def outcome(path, content, read=values):
    """Any error but an `InputError`, which is exit status 2, fails the test."""
    path.write_bytes(content)
    try:
        (found,) = inspect(path)
        if isinstance(found, Shard):
            return Outcome("", found.rows, read(Table([found])), found.notes)
        refusal = found.reason
    except InputError as error:
        refusal = str(error)
    assert path.name in refusal
    return Outcome(refusal)


def mutated(data, rng, start=0, stop=None):
    """One change between two positions, of a kind that a bad copy or a bad disk makes."""
    at = rng.randrange(start, stop or len(data))
    length = rng.choice([1, 1, 2, 4, 16])
    match rng.choice(["flip", "flip", "overwrite", "zero", "insert", "drop", "repeat", "cut"]):
        case "flip":
            return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        case "overwrite":
            return data[:at] + rng.randbytes(length) + data[at + length :]
        case "zero":
            return data[:at] + bytes(length) + data[at + length :]
        case "insert":
            return data[:at] + rng.randbytes(length) + data[at:]
        case "drop":
            return data[:at] + data[at + length :]
        case "repeat":
            return data[: at + length] + data[at:]
    return data[:at]
