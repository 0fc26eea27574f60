"""Run the commands on a scheduler, two workers and an S3 server that share nothing but a network.

It needs root, Linux and iproute2. The exit status is 1 if any result differs from that of a local run.
"""

import os
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import click

from jobs.hosts.cases import CASES, Case, Cut
from jobs.hosts.cluster import SCHEDULER, Cluster, open_cluster, open_s3
from jobs.hosts.network import ADDRESSES, WORKERS, Network, Traffic, open_network

_BUCKET = "s3://tables"
_MOST_SECONDS = 3600
_MB = 10**6


@dataclass
class Trial:
    """This process imports nothing large, because a child's peak memory starts at that of its parent."""

    network: Network
    rows: dict[str, int]  # by table
    memory_limit: str
    references: dict[Case, str] = field(default_factory=dict)  # the name of each local run

    def judge(self, name: str, case: Case) -> list[str]:
        """Run a case at the desk and on the cluster, print its figures, and return what went wrong."""
        desk = self.network.disk("desk")
        if not (desk / "local" / case.table).exists():
            self.network.run("desk", "jobs.hosts.tables", case.table, self.rows[case.table])
            self.network.run("desk", "jobs.hosts.bucket", "up", case.table)
        reference = self._run_locally(name, case._replace(cut=None))
        problems = self._run_on_cluster(name, case)
        self.network.run("desk", "jobs.hosts.bucket", "down", f"out/{name}")
        shutil.move(self.network.folder / "result.json", desk / "fetched/out" / name)
        comparison = ["jobs.hosts.compare", reference, name]
        with tempfile.TemporaryFile() as printed, self.network.running("desk", comparison, printed) as process:
            if process.wait():
                problems.append(f"the results could not be compared. See {self.network.log('desk')}")
            printed.seek(0)
            return problems + printed.read().decode().splitlines()

    def _run_locally(self, name: str, case: Case) -> str:
        if case not in self.references:
            self.references[case], desk = name, self.network.disk("desk")
            places = {"input": f"local/{case.table}", "out": f"local/out/{name}"}
            if case.before:
                self._call("desk", case.before.format(**places))
            self._call("desk", case.command.format(**places), case.status)
            shutil.move(self.network.folder / "result.json", desk / places["out"])
            for host in ("driver", *WORKERS):  # As if they had been compiled into the hosts' image.
                shutil.copytree(desk / "kernels", self.network.disk(host) / "kernels", dirs_exist_ok=True)
        return self.references[case]

    def _run_on_cluster(self, name: str, case: Case) -> list[str]:
        places, remote = (
            {"input": f"{_BUCKET}/{case.table}", "out": f"{_BUCKET}/out/{name}"},
            f" --scheduler {SCHEDULER}",
        )
        if case.before:
            with open_cluster(self.network, self.memory_limit):
                self._call("driver", case.before.format(**places) + remote)
        with open_cluster(self.network, self.memory_limit) as cluster:
            earlier = self.network.traffic()
            watch = partial(_cut_when_due, self.network, cluster, case.cut) if case.cut else None
            peak = self._call("driver", case.command.format(**places) + remote, case.status, watch)
            _print_figures(cluster, peak, earlier, self.network.traffic())
            lost, due = len(cluster.events("left")), int(case.cut is not None)
            return [] if lost == due else [f"the scheduler lost {lost} workers, and not {due}"]

    def _call(self, host: str, command: str, status: int = 0, watch: Callable[[], bool] | None = None) -> int:
        """Run `typicality`, calling `watch` until that returns true. Returns its peak memory in bytes."""
        arguments, deadline = ["typicality", *command.split(), "--json"], time.monotonic() + _MOST_SECONDS
        with open(self.network.folder / "result.json", "wb") as out, self.network.running(host, arguments, out) as call:
            while not (ended := os.wait4(call.pid, os.WNOHANG))[0]:
                if time.monotonic() > deadline:
                    raise click.ClickException(f"`{command}` has not ended after {_MOST_SECONDS} s.")
                if watch and watch():
                    watch = None
                time.sleep(0.01)
        _, ending, usage = ended
        if (found := os.waitstatus_to_exitcode(ending)) != status:
            raise click.ClickException(f"`{command}` ended with status {found}. See {self.network.log(host)}.")
        return 1024 * usage.ru_maxrss


def _cut_when_due(network: Network, cluster: Cluster, cut: Cut) -> bool:
    for host in WORKERS:
        if sum(done.step == cut.step and ADDRESSES[host] in done.worker for done in cluster.done()) >= cut.tasks:
            network.unplug(host)
            return True
    return False


def _print_figures(cluster: Cluster, driver_peak: int, earlier: dict[str, Traffic], now: dict[str, Traffic]) -> None:
    peaks = {"driver": driver_peak, **{host: cluster.peak_bytes(host) for host in cluster.processes}}
    click.echo(f"  {'MB':<10}{'sent':>10}{'received':>10}{'memory':>10}")
    for host in (*peaks, "s3"):
        sent, received = ((new - old) / _MB for new, old in zip(now[host], earlier[host], strict=True))
        memory = f"{peaks[host] / _MB:>10,.0f}" if peaks.get(host) else ""
        click.echo(f"  {host:<10}{sent:>10,.1f}{received:>10,.1f}{memory}")
    done = cluster.done()
    tasks = Counter({each.key: each.step for each in done}.values())
    repeats = Counter(each.step for each in done) - tasks
    for label, counts in (("tasks", tasks), ("repeated", repeats)):
        click.echo(f"  {label}: {', '.join(f'{count:,} {step}' for step, count in counts.items()) or 'none'}")


@click.command(help=__doc__)
@click.argument("names", metavar="[CASE]...", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--rows", type=click.IntRange(10**6), default=200_000_000, show_default=True, help="For the polynomial.")
@click.option("--raw-rows", type=click.IntRange(10**5), default=2_000_000, show_default=True, help="For the others.")
@click.option("--memory-limit", default="1GB", show_default=True, help="Of each worker.")
@click.option("--keep", is_flag=True, help="Keep the tables and the logs, as after a failure.")
def main(names: tuple[str, ...], rows: int, raw_rows: int, memory_limit: str, keep: bool) -> None:
    folder, failed = Path(tempfile.mkdtemp(prefix="typicality-hosts-")), []
    sizes = {case.table: raw_rows for case in CASES.values()} | {"traffic": rows}
    with open_network(folder) as network, open_s3(network):
        trial = Trial(network, sizes, memory_limit)
        for name in names or CASES:
            click.echo(f"{name}, {sizes[CASES[name].table]:,} rows")
            problems = trial.judge(name, CASES[name])
            click.echo("\n".join(f"  {line}" for line in problems or ["equal to the local run"]))
            failed += [name] if problems else []
    if failed:
        raise click.ClickException(f"{', '.join(failed)} failed. The tables and the logs are in {folder}.")
    if keep:
        click.echo(f"The tables and the logs are in {folder}.")
    else:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
