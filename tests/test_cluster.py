"""The same graph on real schedulers and worker processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import typicality
from tests.making import ABC, cloud, table_of, textbook_scores, write_shards
from tests.processes import free_port, wait_for
from typicality import ChristoffelDetector, InputError, RunError

X = cloud(1_200_000)
OPTIONS = {"features": ABC, "degree": 3, "by": "g", "explain": True}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_shards(tmp_path_factory.mktemp("in"), table_of(X, id=np.arange(len(X)), g=np.arange(len(X)) % 2), 12)


@pytest.fixture(scope="module")
def expected(data, tmp_path_factory):
    return pd.read_parquet(typicality.run(data, out=tmp_path_factory.mktemp("out"), **OPTIONS).out)


@pytest.fixture
def launch(tmp_path):
    """Start `dask scheduler` or `dask worker` on loopback."""
    processes = []

    def start(role, *args, env=None):
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        own = ["--port", "0"] if role == "scheduler" else ["--no-nanny", "--nthreads", "1"]
        command = [sys.executable, "-m", "dask", role, "--host", "127.0.0.1", *quiet, *own, *args]
        command += ["--scheduler-file", str(tmp_path / "scheduler.json")]
        processes.append(
            subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL, env=os.environ | (env or {}))
        )
        wait_for(lambda: (tmp_path / "scheduler.json").exists() and (tmp_path / "scheduler.json").stat().st_size)
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_an_active_client_is_used_and_gives_the_same_scores(data, expected, tmp_path):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        typicality.run(data, out=tmp_path / "out", **OPTIONS)
        assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 2
        with pytest.raises(InputError, match="out of domain"):
            typicality.fit(data, model=tmp_path / "model", transform="log", strict=True)
        lazy = da.from_array(X[:5000], chunks=(1000, 3))
        scores = ChristoffelDetector(3).fit(lazy).transform(lazy).compute()
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), expected, rtol=1e-9, atol=0)
    np.testing.assert_allclose(scores[:, 0], textbook_scores(X[:5000], 3), rtol=1e-9)


def test_a_worker_killed_in_the_fit_and_another_in_scoring_lose_and_double_nothing(data, expected, tmp_path, launch):
    class Dies(WorkerPlugin):
        """Kills the first worker to fit and the first to score, a moment into the task."""

        def transition(self, key, start, finish, **_):
            import os
            import threading

            step = key[0].split("-")[0]
            if finish == "executing" and step in ("fit", "score"):
                try:
                    os.mkdir(f"killed in {step}")
                except FileExistsError:
                    return
                threading.Timer(0.005, os.kill, (os.getpid(), 9)).start()

    launch("scheduler")
    workers = [launch("worker"), launch("worker")]
    with Client(scheduler_file=tmp_path / "scheduler.json", set_as_default=False) as client:
        client.wait_for_workers(2)
        client.register_plugin(Dies())
    with ThreadPoolExecutor() as pool:
        job = pool.submit(typicality.run, data, out=tmp_path / "out", scheduler=tmp_path / "scheduler.json", **OPTIONS)
        assert [worker.wait(120) for worker in workers] == [-9, -9]
        launch("worker")
        job.result(120)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), expected, rtol=1e-9, atol=0)


def test_tls_from_dasks_own_configuration_is_honoured(data, tmp_path, launch, cli):
    from distributed import Security

    security = Security.temporary()
    (tmp_path / "tls.pem").write_text(security.tls_client_key + security.tls_client_cert)
    (tmp_path / "ca.pem").write_text(security.tls_ca_file)
    env = {f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT": "tls.pem" for role in ("SCHEDULER", "WORKER", "CLIENT")}
    env |= {"DASK_DISTRIBUTED__COMM__TLS__CA_FILE": "ca.pem", "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}
    launch("scheduler", "--protocol", "tls", env=env)
    launch("worker", "--protocol", "tls", env=env)
    call = "fit", data, "--model", "model", "--features", "a,b", "--scheduler", "scheduler.json"
    assert "tls://127.0.0.1" in (tmp_path / "scheduler.json").read_text()
    refused = cli(*call)
    assert refused.returncode != 0 and "Traceback" not in refused.stderr
    assert cli(*call, env=os.environ | env).returncode == 0


def test_a_cluster_that_cannot_do_the_work_gets_a_clear_error(data, tmp_path, launch):
    def fit(scheduler):
        typicality.fit(data, model=tmp_path / "model", scheduler=scheduler)

    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), pytest.raises(RunError, match="cannot reach"):
        fit(f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match="does not exist"):
        fit(tmp_path / "scheduler.json")
    launch("scheduler")
    with dask.config.set({"typicality.worker-wait": 0.5}), pytest.raises(RunError, match="no workers"):
        fit(tmp_path / "scheduler.json")
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/typicality.py").write_text("raise ModuleNotFoundError(\"No module named 'typicality'\")")
    launch("worker", env={"PYTHONPATH": str(tmp_path / "bare")})
    with pytest.raises(RunError, match="a worker cannot import typicality"):
        fit(tmp_path / "scheduler.json")
