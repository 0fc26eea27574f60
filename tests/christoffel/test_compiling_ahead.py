"""Compiling in other processes, met by whole programs that run a copy of the package with a catalogue of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import typicality
from tests.conftest import ROOT
from tests.processes import wait_for
from typicality.christoffel.kernels.ahead import catalogue

KERNELS = """
import os, pathlib, time
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.lanes import instruction

@instruction
def slowly(typing, x):
    if "DRIVER" in os.environ and os.environ["DRIVER"] != str(os.getpid()):
        pathlib.Path("begun").touch()
        while os.path.exists("hold"):
            time.sleep(0.01)
    return x(x), lambda context, builder, signature, args: args[0]

@kernel
def first(x):
    return x + 1

@kernel
def second(x):
    return slowly(x) * 2
"""
PROGRAM = """
import os, sys, time, psutil
from typicality.christoffel.kernels.ahead.pool import compiling_ahead
from typicality.tiny import first, second
os.environ["DRIVER"] = str(os.getpid())

def children():
    return psutil.Process().children()

def until_begun():
    while not os.path.exists("begun"):
        assert children()[0].status() != "zombie"
        time.sleep(0.01)
"""


@pytest.fixture
def site(tmp_path):
    package = tmp_path / "typicality"
    shutil.copytree(Path(typicality.__file__).parent, package, ignore=shutil.ignore_patterns("*.kernel"))
    (package / "tiny.py").write_text(KERNELS)
    (package / "christoffel/kernels/ahead/catalogue.txt").write_text("[a]\ntiny.first(int64)\ntiny.second(int64)\n")
    return tmp_path


def start(site, *arguments):
    env = os.environ | {"NUMBA_CACHE_DIR": str(site / "cache")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *arguments], cwd=site, env=env, text=True, **pipes)


def run(site, *arguments):
    process = start(site, *arguments)
    out, errors = process.communicate(timeout=120)
    return process.returncode, out.strip(), errors.strip()


def printed_by(site, program):
    status, out, errors = run(site, "-c", PROGRAM + program)
    assert (status, errors) == (0, "")
    return out


def test_another_process_compiles_what_comes_next_even_if_no_folder_can_be_written_to(site):
    (site / "cache").write_text("A file is in the way.")
    program = """
with compiling_ahead(2):
    first(1)
    until_begun()
    print(second(4), len(second.stats.cache_hits), len(children()))
print(len(children()))
"""
    assert printed_by(site, program).split() == ["8", "1", "1", "0"]


def test_a_job_compiles_for_itself_what_a_killed_process_had_begun(site):
    (site / "hold").touch()
    program = """
with compiling_ahead(2):
    first(1)
    until_begun()
    children()[0].kill()
    print(second(4), len(second.stats.cache_hits))
"""
    assert printed_by(site, program) == "8 0"


def test_no_process_outlives_a_job_that_is_killed(site):
    (site / "hold").touch()
    job = start(site, "-c", PROGRAM + "with compiling_ahead(2): first(1); time.sleep(120)")
    try:
        wait_for((site / "begun").exists)
        (child,) = psutil.Process(job.pid).children()
    finally:
        job.kill()
        job.communicate()

    def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(has_ended)


@pytest.mark.parametrize(
    "setting",
    [
        "first(1)",
        "sys.executable = '/bin/cat'",
        "sys.executable = '/nowhere/python'",
        "from distributed import Client; client = Client(processes=False, n_workers=1, protocol='tcp', "
        "host='127.0.0.1', dashboard_address='127.0.0.1:0')",
    ],
    ids=["nothing to compile", "embedded", "no executable", "Dask worker"],
)
def test_no_process_is_started_where_none_is_needed_or_safe(site, setting):
    assert printed_by(site, f"{setting}\nwith compiling_ahead(2): print(first(1), children())") == "2 []"


def test_the_command_fills_the_cache_and_says_when_it_compiles(site):
    status, out, errors = run(site, "-m", "typicality", "compile")
    assert (status, out) == (0, f"2 kernels are ready in {site}/cache/typicality, and 2 of them are new.")
    assert errors.count("compiling for this machine") == 1
    assert run(site, "-m", "typicality", "compile") == (0, out.replace("and 2", "and 0"), "")
    assert printed_by(site, "print(first(1), second(4), len(first.stats.cache_hits | second.stats.cache_misses))") == (
        "2 8 1"
    )
    shutil.rmtree(site / "cache")
    assert run(site, "-m", "typicality", "compile", "--quiet") == (0, "", "")


def test_the_command_fails_if_it_cannot_keep_what_it_compiles(site):
    (site / "cache").write_text("A file is in the way.")
    status, _, errors = run(site, "-m", "typicality", "compile", "--quiet")
    assert status == 1 and f"{site}/cache/typicality" in errors and "NUMBA_CACHE_DIR" in errors


def test_every_entry_names_a_kernel_and_its_types():
    for entry in (entry for section in catalogue.sections().values() for entry in section):
        kernel, signature = catalogue.kernel_of(entry)
        assert catalogue.entry_of(kernel.py_func, signature) == entry
        assert len(signature) == kernel.py_func.__code__.co_argcount, entry


def test_the_catalogue_lists_what_every_method_calls_here_and_on_a_cluster(tmp_path):
    subprocess.run([sys.executable, "-m", "jobs.kernel_catalogue", "--out", tmp_path / "now"], cwd=ROOT, check=True)
    called, listed = (set(path.read_text().splitlines()) for path in (tmp_path / "now", catalogue.FILE))
    assert len(called) > 40 and called - listed == set(), "Run `python -m jobs.kernel_catalogue`."
