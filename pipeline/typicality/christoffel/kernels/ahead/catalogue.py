"""The kernels that jobs are known to use. `python -m jobs.kernel_catalogue` writes the file.

An entry is a kernel with its argument types, such as `christoffel.kernels.search.find(float64[1], float64[1])`.
The number in brackets counts an array's dimensions. Each section is in the order in which a job needs its entries.
"""

import ast
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import types

from typicality.christoffel.kernels.sources import PACKAGE

FILE = Path(__file__).with_suffix(".txt")
#: The heading of the entries that few jobs need. Only `typicality compile` compiles them ahead.
RARE = "rare"


@cache
def sections() -> dict[str, list[str]]:
    """The entries under each heading. A job that needs one entry of a section will need most of the others."""
    found: dict[str, list[str]] = {}
    for line in FILE.read_text("utf-8").splitlines():
        if line.startswith("["):
            entries = found.setdefault(line.strip("[]"), [])
        elif line and not line.startswith("#"):
            entries.append(line)
    return found


def entry_of(function: Callable[..., Any], signature: Sequence[Any]) -> str:
    return f"{_name_of(function)}({_describe_each(signature)})"


def kernel_of(entry: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and the signature that an entry stands for."""
    call = ast.parse(entry, mode="eval").body
    assert isinstance(call, ast.Call)
    return _named(call.func), tuple(map(_parse, call.args))


def _name_of(definition: Any) -> str:
    return f"{definition.__module__.removeprefix(PACKAGE.name + '.')}.{definition.__name__}"


def _named(node: ast.expr) -> Any:
    module, _, name = ast.unparse(node).rpartition(".")
    return getattr(import_module(f"{PACKAGE.name}.{module}"), name)


def _describe_each(kinds: Sequence[Any]) -> str:
    return ", ".join(map(_describe, kinds))


def _describe(kind: Any) -> str:
    if isinstance(kind, types.Array):
        details = [str(kind.ndim)]
        if kind.layout != "C":
            details.append(kind.layout)
        if not kind.mutable:
            details.append("readonly")
        if not kind.aligned:
            details.append("unaligned")
        return f"{kind.dtype}[{', '.join(details)}]"
    if isinstance(kind, types.NamedTuple | types.NamedUniTuple):
        return f"{_name_of(kind.instance_class)}({_describe_each(kind.types)})"
    if isinstance(kind, types.Tuple | types.UniTuple):
        return f"[{_describe_each(kind.types)}]"
    return str(kind)


def _parse(node: ast.expr) -> Any:
    if isinstance(node, ast.Subscript):
        dimensions, *details = ast.unparse(node.slice).strip("()").split(", ")
        layout: Any = next((each for each in details if each in ("F", "A")), "C")
        readonly, aligned = "readonly" in details, "unaligned" not in details
        return types.Array(_parse(node.value), int(dimensions), layout, readonly=readonly, aligned=aligned)
    if isinstance(node, ast.Call):
        return types.BaseTuple.from_types([_parse(each) for each in node.args], _named(node.func))
    if isinstance(node, ast.List):
        return types.BaseTuple.from_types([_parse(each) for each in node.elts])
    name = ast.unparse(node)
    return types.boolean if name == "bool" else getattr(types, name)
