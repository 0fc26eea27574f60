"""Imports point one way."""

import ast

import pytest

import typicality
from tests.conftest import ROOT

PACKAGE = ROOT / "pipeline/typicality"
BASE = {"errors", "progress", "version"}
LAYERS = {
    "maths": ({"errors", "maths"}, {"dask", "distributed", "pyarrow", "fsspec", "pandas"}),
    "tables": (BASE | {"tables"}, {"dask", "distributed", "numba"}),
    "engine": (BASE | {"settings", "maths", "tables", "engine"}, {"click", "sklearn", "matplotlib"}),
}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_lies_below_it(layer):
    modules = set()
    for node in (node for path in (PACKAGE / layer).rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules |= {f"{node.module}.{alias.name}" for alias in node.names}
    allowed, barred = LAYERS[layer]
    assert {name.split(".")[1] for name in modules if name.startswith("typicality.")} <= allowed
    assert not {name.split(".")[0] for name in modules} & barred


def test_every_public_name_resolves_to_something_documented():
    assert [name for name in typicality.__all__ if not getattr(typicality, name).__doc__] == []
