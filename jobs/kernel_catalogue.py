"""Write the catalogue of kernels again: `python -m jobs.kernel_catalogue`.

It runs jobs of every kind on small tables, and lists the kernels that they call, with the types of their arguments.
"""

import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np
import pandas as pd
from distributed import Client
from numba.core.dispatcher import Dispatcher
from numba.core.event import install_recorder

import typicality
from typicality.christoffel.kernels.ahead import catalogue

ORDERS = Path(__file__).parent.parent / "data/orders.csv"
HEADER = "# Written by `python -m jobs.kernel_catalogue`. catalogue.py says how to read it.\n"
METHODS: list[dict[str, Any]] = [{"method": "local"}, {"method": "ensemble"}, {"method": "polynomial", "degree": 3}]


def make_tables(folder: Path) -> None:
    random, rows = np.random.default_rng(0), 3000
    numbers = pd.DataFrame(random.lognormal(size=(rows, 3)), columns=["a", "b", "c"])
    numbers["count"], numbers["group"] = random.integers(0, 1000, rows), random.choice(["x", "y"], rows)
    numbers.to_parquet(folder / "numbers.parquet")
    numbers[:1000].to_parquet(folder / "later.parquet")
    numbers.assign(a=numbers.a.mask(numbers.b > 4)).to_parquet(folder / "gaps.parquet", row_group_size=500)
    numbers.assign(a=numbers.a.mask(numbers.index == 0, 2.0**31)).to_parquet(folder / "sentinel.parquet")
    numbers.assign(c=numbers.a.round(), b=2 * numbers.a.round()).to_parquet(folder / "singular.parquet")
    pd.DataFrame(random.normal(size=(rows, 70))).add_prefix("x").to_parquet(folder / "wide.parquet")
    pd.read_csv(ORDERS).to_parquet(folder / "orders.parquet", row_group_size=2000)


def local_jobs(folder: Path) -> None:
    typicality.scan(ORDERS, workers=1)


def polynomial_jobs(folder: Path) -> None:
    typicality.run(folder / "numbers.parquet", out=folder / "first", workers=1)
    typicality.run(folder / "numbers.parquet", out=folder / "second", workers=1, degree=3)


def other_jobs(folder: Path) -> None:
    def output() -> Path:
        return Path(tempfile.mkdtemp(dir=folder), "out")

    def each_method() -> None:
        typicality.scan(folder / "orders.parquet", out=output())
        for method in METHODS:
            variants: list[dict[str, Any]] = [{}, {"robust": True, "by": "group", "transform": "log"}]
            for options in variants:
                model, out = output(), output()
                typicality.fit(folder / "gaps.parquet", model=model, **method, **options)
                typicality.score(folder / "numbers.parquet", model=model, out=out, explain=True, pvalues=True)
                typicality.report(out, out=output().with_suffix(".html"))
                typicality.update(folder / "later.parquet", model=model, out=output())

    each_method()
    for name, degree in [("sentinel", 3), ("singular", 3), ("wide", 1)]:
        typicality.run(folder / f"{name}.parquet", out=output(), degree=degree)
    x = pd.read_parquet(folder / "numbers.parquet")[["a", "b", "c"]].to_numpy()
    typicality.ChristoffelDetector(2).fit(x).online().step(x[:10])
    # Arrays that have travelled to a worker may be read-only, which makes them another type.
    loopback: dict[str, Any] = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **loopback):
        each_method()


def entries_called_by(jobs: Callable[[Path], None], folder: Path) -> list[str]:
    """In the order of their first call. Kernels that only other kernels call are a part of those."""
    called: dict[str, None] = {}
    compile_for = Dispatcher._compile_for_args  # type: ignore[attr-defined]

    def noting(kernel: Any, *arguments: Any) -> Any:
        called[catalogue.entry_of(kernel.py_func, [kernel.typeof_pyval(each) for each in arguments])] = None
        return compile_for(kernel, *arguments)

    with mock.patch.object(Dispatcher, "_compile_for_args", noting):
        jobs(folder)
    return list(called)


def catalogue_text() -> str:
    """Only a process that has not yet called any kernel sees them all."""
    with tempfile.TemporaryDirectory() as name:
        make_tables(folder := Path(name))
        local, polynomials, rare = (
            entries_called_by(jobs, folder) for jobs in (local_jobs, polynomial_jobs, other_jobs)
        )
    # What reads and samples the rows comes first, and is needed by every method.
    first_local = next(k for k, entry in enumerate(local) if entry.startswith("detection.local."))
    sections = {
        "reading": local[:first_local],
        "local": local[first_local:],
        "polynomials": polynomials,
        catalogue.RARE: sorted(rare),
    }
    return HEADER + "".join(f"\n[{heading}]\n" + "\n".join([*entries, ""]) for heading, entries in sections.items())


@click.command(help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default=catalogue.FILE)
def main(out: Path) -> None:
    logging.disable(logging.WARNING)
    with install_recorder("numba:compile") as compiled:
        out.write_text(catalogue_text())
    if compiled.buffer:
        # The call of a kernel goes unseen if it has just been compiled as a part of another.
        click.echo("Some kernels were not in the cache, which can hide others. Run this once more.", err=True)


if __name__ == "__main__":
    main()
