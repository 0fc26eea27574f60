"""Imports point one way, and no folder grows past what a newcomer can take in."""

import ast
from graphlib import TopologicalSorter

import pytest

import typicality
from tests.conftest import ROOT

PACKAGE = ROOT / "pipeline/typicality"
BASE = {"errors", "progress", "records", "version"}
HEAVY = {"click", "sklearn", "matplotlib"}
CLUSTER = {"dask", "distributed"}
BELOW_TABLES = ["settings", "christoffel", "columns", "detection", "rules", "batches"]
#: For each folder: what it may import from the package, and what it must not from outside.
LAYERS = {
    "christoffel": ({"errors"}, HEAVY | CLUSTER | {"pyarrow", "fsspec", "pandas"}),
    "columns": (BASE | {"christoffel"}, HEAVY | CLUSTER | {"pyarrow", "fsspec", "pandas"}),
    "detection": (BASE | {"christoffel", "columns"}, HEAVY | CLUSTER | {"pyarrow", "fsspec", "pandas"}),
    "rules": (BASE | {"christoffel", "columns", "detection"}, HEAVY | CLUSTER | {"pyarrow", "fsspec", "pandas"}),
    "batches": (BASE | {"christoffel", "columns"}, HEAVY | CLUSTER | {"pyarrow", "fsspec", "pandas", "scipy"}),
    "tables": (BASE, HEAVY | CLUSTER | {"numba"}),
    "model": (BASE | {*BELOW_TABLES, "tables"}, HEAVY | CLUSTER),
    "engine": (BASE | {*BELOW_TABLES, "tables", "model"}, HEAVY),
    "reporting": (BASE | {*BELOW_TABLES, "tables", "model", "engine"}, HEAVY),
    "sql": (BASE | {*BELOW_TABLES, "tables", "model", "engine"}, HEAVY | CLUSTER),
    "commands": (BASE | {*BELOW_TABLES, "tables", "model", "engine", "reporting"}, HEAVY),
}


def imports_of(*paths):
    modules = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules |= {f"{node.module}.{alias.name}" for alias in node.names}
    return modules


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_lies_below_it(layer):
    modules, (allowed, barred) = imports_of(*(PACKAGE / layer).rglob("*.py")), LAYERS[layer]
    assert {name.split(".")[1] for name in modules if name.startswith("typicality.")} - {layer} <= allowed
    assert not {name.split(".")[0] for name in modules} & barred


def test_the_engine_the_model_and_the_commands_know_no_method():
    methods = tuple(f"typicality.detection.{path.parent.name}." for path in PACKAGE.glob("detection/*/__init__.py"))
    paths = [path for layer in ("model", "engine", "commands") for path in (PACKAGE / layer).glob("*.py")]
    assert methods and [name for name in imports_of(*paths) if name.startswith(methods)] == []


def test_the_papers_path_meets_neither_the_exact_route_nor_simd():
    modules = imports_of(*(PACKAGE / f"christoffel/{name}.py" for name in ("basis", "moments", "factor")))
    assert [name for name in modules if ".exact" in name or ".lanes" in name or "numba" in name] == []


def test_every_folder_is_small_and_says_what_it_holds():
    for start in PACKAGE.rglob("__init__.py"):
        assert len(list(start.parent.glob("[!_]*.py"))) <= 14, start.parent
        assert ast.get_docstring(ast.parse(start.read_text())), start


def test_every_public_name_resolves_to_something_documented():
    assert [name for name in typicality.__all__ if not getattr(typicality, name).__doc__] == []


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports_of(path)} & paths.keys()
        for module, path in paths.items()
    }
    assert "typicality.tables.found" in graph["typicality.tables.discover"]
    TopologicalSorter(graph).prepare()  # Its error lists a circle.
