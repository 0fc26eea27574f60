"""The same graph on real schedulers and worker processes."""

import os
import runpy
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin, WorkerPlugin

import typicality
from tests.conftest import ROOT
from tests.making import ABC, cloud, table_of, textbook_scores, write_shards
from tests.processes import free_port, wait_for
from typicality import ChristoffelDetector, InputError, RunError
from typicality.engine.workers.cluster import open_runner
from typicality.settings import Running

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


@pytest.fixture
def background():
    with ThreadPoolExecutor() as pool:
        yield pool.submit


def threads_cluster(workers):
    """A scheduler and workers that talk over loopback, but are quick to start as they live in this process."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    loopback["worker_dashboard_address"] = "127.0.0.1:0"
    return LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **loopback)


def other_install(folder, version):
    """The environment of a process that has another version of typicality, or none."""
    (folder / "other/typicality").mkdir(parents=True)
    missing = "raise ModuleNotFoundError(\"No module named 'typicality'\")"
    (folder / "other/typicality/__init__.py").write_text("" if version else missing)
    (folder / "other/typicality/version.py").write_text(f"__version__ = {version!r}")
    return {"PYTHONPATH": str(folder / "other")}


def add_up(scheduler, work, count, shared, merge=sum):
    with dask.config.set({"typicality.worker-wait": 30}), open_runner(Running(scheduler=str(scheduler))) as runner:
        return runner.reduce("sum", work, range(count), shared, merge)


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


def test_an_adaptive_cluster_starts_from_no_workers(data, expected, tmp_path):
    with threads_cluster(0) as cluster, Client(cluster) as client, dask.config.set({"typicality.worker-wait": 20}):
        cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=1)
        assert not client.nthreads()
        typicality.run(data, out=tmp_path / "out", **OPTIONS)
        wait_for(lambda: not client.nthreads(), 20)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), expected, rtol=1e-9, atol=0)


def test_work_is_cut_for_workers_that_join_later():
    with threads_cluster(1) as cluster, Client(cluster) as client, open_runner(Running()) as runner:
        before = runner.threads
        cluster.scale(3)
        client.wait_for_workers(3)
        assert runner.reduce("sum", pow, [7], 2, sum) == 49
        assert runner.threads == 3 * before


def test_a_job_that_gives_up_on_workers_leaves_no_tasks_behind():
    with threads_cluster(0) as cluster, Client(cluster), dask.config.set({"typicality.worker-wait": 0}):
        with open_runner(Running()) as runner, pytest.raises(RunError, match="no workers") as failure:
            runner.reduce("sum", pow, range(9), 2, sum)
        wait_for(lambda: not cluster.scheduler.tasks, 10)
        assert runner.threads > 1 and "DASK_TYPICALITY__WORKER_WAIT" in str(failure.value)


@pytest.mark.parametrize(
    ("version", "message"), [(None, "cannot import typicality"), ("0.0.1", "has typicality 0.0.1")]
)
def test_a_worker_that_joins_in_the_middle_of_a_step_is_checked(version, message, tmp_path, background, launch):
    def work(item, shared):
        (tmp_path / "started").touch()
        time.sleep(0.2)
        return item

    # The scheduler has that install too: it only passes our tasks on.
    other = other_install(tmp_path, version)
    launch("scheduler", env=other)
    launch("worker")
    job = background(add_up, tmp_path / "scheduler.json", work, 300, Running())
    wait_for(lambda: (tmp_path / "started").exists() or job.done())
    late = launch("worker", env=other)
    with pytest.raises(RunError, match=rf"a worker {message}.* at tcp://127.0.0.1:\d+\. Install typicality"):
        job.result(60)
    assert late.poll() is None


def test_a_lost_worker_repeats_no_leaf_whose_merged_result_is_safe(tmp_path, background, launch):
    def work(item, shared):
        with open(tmp_path / "leaves", "a") as log:
            print(item, file=log)
        return item

    def merge(parts):
        while sum(parts) == sum(range(16)) and not (tmp_path / "go").exists():
            (tmp_path / "at the root").touch()
            time.sleep(0.01)
        return sum(parts)

    def held(prefix):
        return [key for key, holders in client.who_has().items() if holders and prefix in str(key)]

    launch("scheduler")
    first = launch("worker")
    job = background(add_up, tmp_path / "scheduler.json", work, 16, None, merge)
    wait_for(lambda: (tmp_path / "at the root").exists() or job.done())
    launch("worker")
    with Client(scheduler_file=tmp_path / "scheduler.json", set_as_default=False) as client:
        client.wait_for_workers(2)
        assert len(held("merge")) == 4
        client.sync(client.scheduler.replicate, keys=held("merge"), n=2)
        first.kill()
        first.wait()
        (tmp_path / "go").touch()
        assert job.result(60) == sum(range(16))
    assert sorted(map(int, (tmp_path / "leaves").read_text().split())) == list(range(16))


def test_a_worker_lost_while_faults_are_written_repeats_only_its_own_scoring(tmp_path, monkeypatch):
    scored, lost = [], []

    class Drops(SchedulerPlugin):
        """Drops the worker that holds the buckets' findings, as the first task of the last stage is handed out."""

        def transition(self, key, start, finish, *_, **details):
            step = key[0].split("-")[0]
            if (start, finish) == ("processing", "memory") and step in ("score", "judge"):
                scored.append((step, key, details["worker"]))
            if finish == "processing" and step == "finish" and not lost:
                lost.append(next(worker for each, _, worker in scored if each == "judge"))
                scheduler.loop.add_callback(scheduler.remove_worker, lost[0], stimulus_id="dropped")

    monkeypatch.setattr("typicality.tables.tasks._LEAST_TASK_VALUES", 100)
    orders = pd.read_csv(ROOT / "data/orders.csv", usecols=["order_id", "city", "country", "price"])
    pd.concat([orders, orders[:3]]).to_parquet(source := tmp_path / "in.parquet", index=False, row_group_size=501)
    expected = typicality.scan(source, workers=2).faults
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        (scheduler := cluster.scheduler).add_plugin(Drops())
        found = typicality.scan(source).faults
        wait_for(lambda: not scheduler.tasks)
    pd.testing.assert_frame_equal(found, expected)
    assert "duplicate" in set(found["kind"])
    safe = [key for step, key, worker in scored if step == "score" and worker != lost[0]]
    assert len(safe) == len(set(safe)) > 0


def test_a_worker_unpickles_what_the_tasks_share_once():
    def work(item, shared):
        shared.append(item)
        return len(shared)

    with threads_cluster(1) as cluster:
        assert add_up(cluster.scheduler_address, work, 10, [], max) == 10


def test_the_slurm_recipe_keeps_every_http_port_on_loopback(monkeypatch):
    def describe(**options):
        raise SystemExit(options)

    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=describe))
    with dask.config.set({"typicality.worker-wait": 120}), pytest.raises(SystemExit) as stop:
        runpy.run_path(ROOT / "conf/slurm.py")
    options = stop.value.code
    assert options["scheduler_options"]["dashboard_address"].startswith("127.0.0.1:")
    assert options["worker_extra_args"] == ["--dashboard-address", "127.0.0.1:0"]


def test_a_scheduler_that_dies_ends_the_job(tmp_path, background, launch):
    scheduler = launch("scheduler")
    job = background(add_up, tmp_path / "scheduler.json", pow, 9, 2)
    with Client(scheduler_file=tmp_path / "scheduler.json", set_as_default=False) as client:
        wait_for(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) or job.done())
    scheduler.kill()
    with pytest.raises(RunError, match="connection to the scheduler was lost"):
        job.result(60)


def test_failed_jobs_leave_the_users_client_connected_and_the_scheduler_empty(data, tmp_path):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        own = client.submit(abs, -1)
        for _ in range(15):
            with pytest.raises(InputError, match="out of domain"):
                typicality.fit(data, model=tmp_path / "model", transform="log", strict=True)
        wait_for(lambda: list(cluster.scheduler.tasks) == [own.key])
        assert own.result() == 1
