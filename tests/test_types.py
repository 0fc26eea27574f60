"""Editors, type checkers and `help` know each command's options."""

import dataclasses
import inspect
import pydoc
import re
import subprocess
import sys

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import typicality
from tests.conftest import ROOT
from typicality import InputError
from typicality.commands.result import Result
from typicality.records import RunRecord
from typicality.settings import COMMAND_OPTIONS, options_of

PROGRAM = """
from pathlib import Path
import typicality

result = typicality.run(["a", Path("b")], out="o", features=["x"], degree=3, threshold="mean", window=7, by=None)
print(result.rows_flagged + 1, typicality.merge(["a", "b"], model="m", overwrite=True).features)
typicality.run("in", contamnation=0.05)  # wrong
typicality.run("in", degree="three")  # wrong
typicality.rnu("in")  # wrong
typicality.score("in", model="m", degree=3)  # wrong
typicality.fit("in", model="m", transform="sqrt")  # wrong
typicality.update("in", model="m", overwrite=True)  # wrong
"""


@pytest.mark.parametrize("command", COMMAND_OPTIONS)
def test_the_typed_options_are_the_declared_ones_and_help_lists_them(command):
    function, declared = getattr(typicality, command), options_of(*COMMAND_OPTIONS[command])
    typed = set(inspect.signature(function).parameters) - {"input", "models", "config", "model", "out"}
    assert typed == {*declared, "storage"}
    shown = " ".join(pydoc.render_doc(function, renderer=pydoc.plaintext).split())
    assert all(f"{name} : " in shown and option.metadata["help"] in shown for name, option in declared.items())


def test_mypy_refuses_a_misspelt_name_and_a_value_of_the_wrong_type(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "program.py"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = {k for k, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"program\.py:(\d+): error", printed))) == wrong, printed


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, lambda c: pd.DataFrame(c).values])
def test_a_table_in_memory_is_not_taken_for_paths(make, tmp_path):
    with pytest.raises(InputError, match=r"in memory.*ChristoffelDetector"):
        typicality.run(make({"a": [1.0], "b": [2.0]}), out=tmp_path / "out")


def test_a_result_has_the_keys_that_its_record_declares():
    assert {field.name for field in dataclasses.fields(Result)} == set(RunRecord.__annotations__)
