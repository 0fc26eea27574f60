"""Speed and memory beside the peers. Makes its tables from the KDD http set, and keeps them for next time.

Run it with nothing else on the machine. All the cases take about 50 minutes and 20 GB of disk.
"""

import compileall
import os
from collections.abc import Callable
from pathlib import Path

import click

import typicality
from jobs.benchmark.bench import Bench, Command, Setup

MILLION = 10**6
CUBIC = ["--features", "duration,src_bytes,dst_bytes", "--transform", "log", "--degree", "3"]
SMALL_TABLES = {"taxi": "raw/taxi.csv", "hospital": "pairs/hospital/dirty.csv.gz"}


def ours(table: Path, *options: object, command: str = "run") -> Command:
    return ["typicality", command, table, "--out", "OUT", "--workers", 2, "--json", "--quiet", *options]


def peer(name: str, table: Path) -> Command:
    return ["jobs.benchmark.peers", name, table, "OUT"]


def target(what: str, value: float, relation: str, goal: float) -> None:
    met = value <= goal if relation == "<=" else value >= goal
    click.echo(f"  {what}: {value:.3g}, target {relation} {goal:g}: {'met' if met else 'MISSED'}")


def peers(bench: Bench) -> None:
    table = bench.table(50 * MILLION, 50)
    contenders = {name: peer(name, table) for name in ("floor", "obvious", "forest", "polars", "duckdb")}
    methods = {"default model": ("--transform", "log"), "local --robust": ("--method", "local", "--robust")}
    run, default, local, floor, obvious, forest, _, _ = bench.race(
        {"typicality": ours(table, *CUBIC), **{name: ours(table, *how) for name, how in methods.items()}, **contenders}
    )
    target("time against the floor", run.seconds / floor.seconds, "<=", 1.25)
    target("speed against the obvious version", obvious.seconds / run.seconds, ">=", 4)
    target("speed against IsolationForest", forest.seconds / run.seconds, ">=", 25)
    target("peak MB", run.megabytes, "<=", 450)
    click.echo(f"  the default model's speed against IsolationForest: {forest.seconds / default.seconds:.3g}")
    target("local's time against the floor", local.seconds / floor.seconds, "<=", 3.5)
    target("local's speed against IsolationForest", forest.seconds / local.seconds, ">=", 12)
    target("local's peak MB", local.megabytes, "<=", 600)
    per_row = {step: round(2 * run.step(step) / bench.rows(50 * MILLION) * 1e9) for step in ("fit", "score")}
    click.echo(f"  nanoseconds of one core per row: {per_row}")


def columns(bench: Bench) -> None:
    """All 42 columns of KDD, of which 39 only pass through."""
    table = bench.table(10 * MILLION, 10, whole=1)
    run, floor, *engines = bench.race(
        {"typicality": ours(table, *CUBIC), **{name: peer(name, table) for name in ("floor", "polars", "duckdb")}}
    )
    target("time against the floor", run.seconds / floor.seconds, "<=", 0.45)
    target("peak MB", run.megabytes, "<=", 450)
    click.echo(f"  time against the faster of polars and DuckDB: {run.seconds / min(e.seconds for e in engines):.3g}")


def scan(bench: Bench) -> None:
    """15 numbers and 5 categories, with nulls."""
    table = bench.table(5 * MILLION, 10, raw=1)
    run, forest = bench.race(
        {"scan": ours(table, command="scan"), "forest": ["jobs.benchmark.raw", "forest", table, "OUT"]}
    )
    (large,) = bench.race({"scan, ten times the rows": ours(bench.table(50 * MILLION, 100, raw=1), command="scan")}, 1)
    target("speed against IsolationForest", forest.seconds / run.seconds, ">=", 2)
    target("peak MB", run.megabytes, "<=", 800)
    target("time with ten times the rows", large.seconds / run.seconds, "<=", 11)
    target("memory with ten times the rows", large.megabytes / run.megabytes, "<=", 1.2)


def names(bench: Bench) -> None:
    """The table of `scan`, with a unique id and a million distinct names."""
    small, large = (
        ours(bench.table(n * MILLION, 2 * n, raw=1, names=bench.rows(MILLION)), command="scan") for n in (5, 50)
    )
    (run,), (tenfold,) = bench.race({"scan": small}), bench.race({"scan, ten times the rows": large}, 1)
    target("time with ten times the rows", tenfold.seconds / run.seconds, "<=", 11)
    target("memory with ten times the rows", tenfold.megabytes / run.megabytes, "<=", 1.2)


def small_files(bench: Bench) -> None:
    """Real CSV files, with the report."""
    timings = bench.race({name: ours(bench.shared(path), command="scan") for name, path in SMALL_TABLES.items()})
    for name, timing in zip(SMALL_TABLES, timings, strict=True):
        target(f"seconds for {name}", timing.seconds, "<=", 3)


def first(bench: Bench) -> None:
    """In each round the cache of kernels starts empty. The peak is that of the largest process."""
    scan_taxi = Setup(ours(bench.shared(SMALL_TABLES["taxi"]), command="scan"), kernels=bench.out("kernels"))
    fill = Setup(["typicality", "compile", "--workers", 2, "--quiet"], kernels=bench.out("all kernels"))
    cold, warm, _ = bench.race({"the first scan": scan_taxi, "a later scan": scan_taxi, "compile": fill})
    target("the first against a later one", cold.seconds / warm.seconds, "<=", 7)


def profiler(bench: Bench) -> None:
    """ydata-profiling describes columns, and names no wrong cell. It holds the whole table in memory."""
    if not bench.profiler:
        click.echo("  skipped, as there is no --profiler")
        return
    tables = {name: bench.shared(path) for name, path in SMALL_TABLES.items()}
    for name, table in (tables | {"a million rows": bench.table(MILLION, 2, raw=1)}).items():
        theirs = Setup(["jobs.benchmark.profiler", table, "OUT"], python=bench.profiler)
        run, report = bench.race({f"scan, {name}": ours(table, command="scan"), f"ydata-profiling, {name}": theirs})
        click.echo(f"  speed against ydata-profiling: {report.seconds / run.seconds:.3g}")


def text(bench: Bench) -> None:
    """The rows of taxi.csv, 125 times over: 275 MB."""
    path, copies = bench.folder / "taxi.csv", max(bench.rows(125), 1)
    header, _, rows = bench.shared(SMALL_TABLES["taxi"]).read_bytes().partition(b"\n")
    with path.open("wb") as file:
        file.writelines([header + b"\n", *[rows] * copies])
    options = "--features", "trip_distance,fare_amount,total_amount", "--degree", 2
    run, arrow = bench.race(
        {"typicality": ours(path, *options), "pyarrow's conversion": ["jobs.benchmark.raw", "convert", path, "OUT"]}
    )
    target("time against pyarrow's conversion", run.seconds / arrow.seconds, "<=", 2.5)


def ecf(bench: Bench) -> None:
    """Its time grows with the square of the rows, so it gets few."""
    table = bench.table(30_000, 1)
    run, theirs = bench.race({"typicality": ours(table, *CUBIC), "ecf": peer("ecf", table)})
    difference = bench.probe("agreement", bench.out("typicality"), bench.out("ecf"))
    click.echo(f"  speed against ecf: {theirs.seconds / run.seconds:.3g}; relative difference of scores: {difference}")


def large(bench: Bench) -> None:
    small, big = bench.race({f"{n} million": ours(bench.table(n * MILLION, n), *CUBIC) for n in (50, 500)})
    target("time against 50 million", big.seconds / small.seconds, "<=", 11)
    target("memory against 50 million", big.megabytes / small.megabytes, "<=", 1.15)


def shapes(bench: Bench) -> None:
    rows = 50 * MILLION
    plain, groups, small, one, _, _ = bench.race(
        {
            "50 shards": ours(bench.table(rows, 50), *CUBIC),
            "100 groups": ours(bench.table(rows, 50, groups=100), *CUBIC, "--by", "group"),
            "5,000 files": ours(bench.table(rows, 5000), *CUBIC),
            "one file": ours(bench.table(rows, 1), *CUBIC),
            "one row group": ours(bench.table(rows, 1, row_group=rows), *CUBIC),
            "robust": ours(bench.table(rows, 50), *CUBIC, "--robust"),
        }
    )
    target("groups against none", groups.seconds / plain.seconds, "<=", 1.5)
    target("5,000 files against 50", small.seconds / plain.seconds, "<=", 2)
    target("one file against 50", one.seconds / plain.seconds, "<=", 2)


def wide(bench: Bench) -> None:
    cubic, fifty, widest = bench.race(
        {
            "10 features, degree 3": ours(bench.table(5 * MILLION, 20, width=10), "--degree", 3),
            "50 features, default": ours(bench.table(MILLION, 10, width=50)),
            "200 features, default": ours(bench.table(MILLION, 10, width=200)),
        }
    )
    rate, peak = 286**2 * bench.rows(5 * MILLION) / cubic.step("score") / 1e9, 2 * bench.probe("dgemm")["gflops"]
    click.echo(f"  the scoring pass, reading and writing included: {rate:.0f} GFLOP/s; dgemm on two cores: {peak:.0f}")
    target("scoring against dgemm", rate / peak, ">=", 0.6)
    target("peak MB at 50 features", fifty.megabytes, "<=", 600)
    target("peak MB at 200 features", widest.megabytes, "<=", 1000)


def workers(bench: Bench) -> None:
    seconds = bench.probe("workers", bench.table(50 * MILLION, 50), bench.out("workers"), bench.repeats)
    click.echo(f"  seconds: { {name: round(value, 2) for name, value in seconds.items()} }")
    for kind in ("threads", "processes"):
        target(f"two {kind} against one", seconds[f"{kind} 1"] / seconds[f"{kind} 2"], ">=", 1.7)


def http(bench: Bench) -> None:
    run, floor, _ = bench.race(
        {
            "typicality": ours(bench.source, *CUBIC),
            "floor": peer("floor", bench.source),
            "--help": ["typicality", "--help"],
        }
    )
    target("seconds", run.seconds, "<=", max(2, round(5 * floor.seconds, 2)))


def online(bench: Bench) -> None:
    figures = bench.probe("online", bench.table(MILLION, 1))
    click.echo(
        f"  microseconds a row: {figures['microseconds']:.1f} with a call each, {figures['in_bulk']:.2f} in one call"
    )
    target(f"error after {figures['rows']:,} updates", figures["error"], "<=", 1e-6)


def exact(bench: Bench) -> None:
    """The same table with and without one sentinel, which forces the exact route."""
    rows = 5 * MILLION
    bench.race(
        {
            "fast route": ours(bench.table(rows, 10, width=3), "--degree", 3),
            "exact route": ours(bench.table(rows, 10, width=3, sentinel=2**31 - 1), "--degree", 3),
        }
    )


def extremes(bench: Bench) -> None:
    """Tables that are small on disk, and large in some other way."""
    model, widest = bench.folder / "groups.typicality", bench.table(200, 1, width=20_000)
    groups, few = (bench.table(rows, 1, width=3, groups=30_000) for rows in (900_000, 10))
    common = "--model", model, "--overwrite", "--quiet", "--workers", 2
    bench.race({"fit of 30,000 groups": ["typicality", "fit", groups, "--by", "group", *common]}, 1)
    repeated, narrow, scored = bench.race(
        {
            "4 GB of repeated text": ours(bench.table(400_000, 1, width=2, text=5000), "--degree", 2),
            "3 features of 20,000 columns": ours(widest, "--features", "x0,x1,x2"),
            "10 rows against 30,000 groups": ["typicality", "score", few, "--out", "OUT", *common],
        }
    )
    target("peak MB with repeated text", repeated.megabytes, "<=", 500)
    target("seconds with 20,000 columns", narrow.seconds, "<=", 3)
    target("seconds to score against 30,000 groups", scored.seconds, "<=", 5)


def sizing(bench: Bench) -> None:
    click.echo(f"  { {name: round(value, 2) for name, value in bench.probe('tasks').items()} }")


CASES: dict[str, Callable[[Bench], None]] = {
    case.__name__: case
    for case in (
        *(peers, columns, scan, names, small_files, first, profiler, text, ecf, large),
        *(shapes, wide, extremes, exact, workers, http, online, sizing),
    )
}
HTTP = Path(os.environ.get("TYPICALITY_SHARED", "../shared"), "data/kdd99/http")


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--source", type=click.Path(exists=True, path_type=Path), default=HTTP, help="KDD http, as Parquet.")
@click.option("--folder", type=click.Path(path_type=Path), default="out/benchmark", show_default=True)
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option("--scale", default=1.0, help="Multiply every row count by this, for a quick trial.")
@click.option("--profiler", metavar="PYTHON", help="The Python of an environment that has ydata-profiling.")
def main(cases: tuple[str, ...], source: Path, folder: Path, repeats: int, scale: float, profiler: str | None) -> None:
    bench = Bench(folder, source, repeats, scale, profiler)
    click.echo("warming up")
    # An installed package has bytecode; a checkout may not.
    compileall.compile_dir(Path(typicality.__file__).parent, quiet=1)
    bench.race({"compile": ["typicality", "compile", "--quiet"]}, 1)
    bench.race({"typicality": ours(bench.table(MILLION, 1, groups=2), *CUBIC, "--by", "group")}, 1)
    for name in cases or CASES:
        click.echo(name)
        CASES[name](bench)
    bench.clear()


if __name__ == "__main__":
    main()
