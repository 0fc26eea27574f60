"""Run a job file on SLURM: `python conf/slurm.py conf/nightly.toml`. Needs dask-jobqueue.

The nodes must share this environment and the storage. The scheduler listens on the network named by
`interface`, so choose the cluster's private one, or set up TLS in Dask's configuration.
"""

import sys

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import typicality

dask.config.set({"typicality.worker-wait": 3600})  # Jobs may sit in the queue.
with SLURMCluster(cores=16, processes=4, memory="32GB", walltime="01:00:00", interface="ib0") as cluster:
    cluster.scale(jobs=4)
    with Client(cluster):
        result = typicality.update(config=sys.argv[1])
sys.exit(3 if result.alert else 0)
