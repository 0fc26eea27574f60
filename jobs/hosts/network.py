"""Hosts on one machine. Each is a network namespace with one cable, to a switch that leads nowhere else."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import click

WORKERS = ("worker1", "worker2")
#: The desk stands for a person's own computer. It makes the tables, and uploads and downloads them.
HOSTS = ("driver", "scheduler", *WORKERS, "s3", "desk")
#: This range is set aside for documentation, so no real host has such an address.
ADDRESSES = {host: f"192.0.2.{number}" for number, host in enumerate(HOSTS, 1)}
S3_PORT = 9000
_ROOT = Path(__file__).resolve().parents[2]
#: In a mount namespace of the host's own, its folder takes the place of the job's, and the rest is read-only.
_OWN_DISK = """
set -e
own=$1 folder=$2
shift 2
mount --bind "$own/hosts" /etc/hosts
mount --bind /dev/null /etc/resolv.conf
mount --bind "$own" "$folder"
mount -t tmpfs tmpfs /dev/shm
for point in / /tmp /var/tmp /home; do
    if mountpoint -q $point; then mount -o remount,bind,ro $point; fi
done
cd "$folder"
exec "$@"
"""


class Traffic(NamedTuple):
    """Bytes on a host's cable, with their headers."""

    sent: int
    received: int


@dataclass(frozen=True)
class Network:
    folder: Path
    prefix: str  # of the namespaces' names

    def disk(self, host: str) -> Path:
        """Where the job finds what `host` knows as `folder`."""
        return self.folder / "disks" / host

    @contextmanager
    def running(
        self, host: str, module: Sequence[object], stdout: IO[bytes] | None = None
    ) -> Iterator["subprocess.Popen[bytes]"]:
        """Run `python -m` on a host. The process and its children end with the block."""
        own_disk = ["unshare", "--mount", "sh", "-c", _OWN_DISK, "sh", self.disk(host), self.folder]
        command = ["ip", "netns", "exec", self.prefix + host, *own_disk, sys.executable, "-m", *module]
        with open(self.log(host), "ab") as log:
            process = subprocess.Popen(
                list(map(str, command)), stdout=stdout or log, stderr=log, env=self._variables(), start_new_session=True
            )
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def run(self, host: str, *module: object) -> None:
        with self.running(host, module) as process:
            if process.wait():
                raise click.ClickException(f"{module[0]} failed on the host {host}. See {self.log(host)}.")

    def log(self, host: str) -> Path:
        return self.folder / f"{host}.log"

    def _variables(self) -> dict[str, str]:
        """None of the caller's credentials, proxies or Dask settings reach a host."""
        return {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": f"{_ROOT}:{_ROOT / 'pipeline'}",
            "HOME": str(self.folder),
            "TMPDIR": str(self.folder),
            "NUMBA_CACHE_DIR": str(self.folder / "kernels"),
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": f"http://{ADDRESSES['s3']}:{S3_PORT}",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def unplug(self, host: str) -> None:
        """No connection is closed, so the others learn of it only by their timeouts."""
        self._at_switch("link", "set", "dev", host, "nomaster")

    def plug(self, host: str) -> None:
        self._at_switch("link", "set", "dev", host, "master", "switch", "up")

    def traffic(self) -> dict[str, Traffic]:
        """Since the network was made. What a port of the switch receives is what its host has sent."""
        ports = {port["ifname"]: port["stats64"] for port in json.loads(self._at_switch("-json", "-stats", "link"))}
        return {host: Traffic(ports[host]["rx"]["bytes"], ports[host]["tx"]["bytes"]) for host in HOSTS}

    def _at_switch(self, *arguments: str) -> str:
        return _ip("-netns", self.prefix + "switch", *arguments)

    def _join(self, host: str) -> None:
        name = self.prefix + host
        self._at_switch("link", "add", "name", host, "type", "veth", "peer", "name", "eth0", "netns", name)
        self.plug(host)
        _ip("-netns", name, "address", "add", f"{ADDRESSES[host]}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            _ip("-netns", name, "link", "set", "dev", device, "up")
        self.disk(host).mkdir(parents=True)
        names = {**ADDRESSES, "localhost": "127.0.0.1"}
        (self.disk(host) / "hosts").write_text("".join(f"{address} {each}\n" for each, address in names.items()))


@contextmanager
def open_network(folder: Path) -> Iterator[Network]:
    network = Network(folder, f"typicality-{os.getpid()}-")
    with ExitStack() as made:
        for name in ("switch", *HOSTS):
            _ip("netns", "add", network.prefix + name)
            made.callback(_ip, "netns", "delete", network.prefix + name)
        network._at_switch("link", "add", "name", "switch", "up", "type", "bridge")
        for host in HOSTS:
            network._join(host)
        yield network


def _ip(*arguments: str) -> str:
    try:
        return subprocess.run(["ip", *arguments], capture_output=True, text=True, check=True).stdout
    except FileNotFoundError:
        raise click.ClickException("the job needs Linux, with the package iproute2.") from None
    except subprocess.CalledProcessError as error:
        cause = error.stderr.strip()
        raise click.ClickException(f"`ip {' '.join(arguments)}` failed: {cause}. The job needs root.") from None
