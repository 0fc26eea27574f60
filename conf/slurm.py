"""Run a job file on SLURM: `python conf/slurm.py conf/nightly.toml`. Needs dask-jobqueue.

The nodes must share this environment and the storage. The scheduler listens on the network named by
`interface`, so choose the cluster's private one, or set up TLS in Dask's configuration. The dashboard
is on this machine's loopback: reach it with `ssh -L 8787:127.0.0.1:8787`.
"""

import sys

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import typicality

dask.config.set({"typicality.worker-wait": 3600})  # Jobs may sit in the queue.
with SLURMCluster(
    cores=16,
    processes=4,
    memory="32GB",
    walltime="01:00:00",
    interface="ib0",
    # The scheduler and each worker serve HTTP without a password, by default on every interface,
    # whatever `interface` says and even with the dashboard turned off.
    scheduler_options={"dashboard_address": "127.0.0.1:8787"},
    worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
) as cluster:
    cluster.scale(jobs=4)
    with Client(cluster):
        result = typicality.update(config=sys.argv[1], check=True)
sys.exit(3 if result.alert else 0)
