import multiprocessing
import os
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster, WorkerPlugin

from gpytorch_het import ClusteredGP, HetGP, LocalGP, SequentialDesign
from gpytorch_het.problems import Bumps
from gpytorch_het.runtime import parallel
from tests.helpers import close, points, runs

# Starting workers is slow, so these tests stay together and share them.
pytestmark = pytest.mark.xdist_group("executors")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    folder = str(tmp_path_factory.mktemp("dask"))
    with (
        LocalCluster(n_workers=2, local_directory=folder, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask", "dask executor"])
def executor(request):
    if "dask" in request.param:
        client = request.getfixturevalue("client")
        yield client if request.param == "dask" else client.get_executor()
        return
    if request.param == "threads":
        pool = ThreadPoolExecutor(2)
    else:
        pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    with pool:
        yield pool


@pytest.fixture(scope="module")
def local():
    return LocalGP(*runs(100), size=15, stages=2).fit()


@pytest.mark.slow
def test_local_predictions_are_equal(executor, local):
    found, expected = (
        local.predict(points(20), executor=e, chunk_size=3) for e in (executor, None)
    )
    close(found.mean, expected.mean, 1e-12)
    close(found.total_variance, expected.total_variance, 1e-12)


@pytest.mark.slow
def test_clustered_fits_are_equal(executor):
    found, expected = (
        ClusteredGP(*runs(40), clusters=3).fit(max_iterations=3, executor=e)
        for e in (executor, None)
    )
    assert torch.equal(found.labels, expected.labels)
    close(found.predict(points(4)).mean, expected.predict(points(4)).mean, 1e-10)


class Shared:
    """Shared data whose ``copy`` is different each time that they are unpickled."""

    copy = None

    def __reduce__(self):
        return Shared, (), {"sent": True}

    def __setstate__(self, state):
        self.copy = time.perf_counter_ns()


def which_copy(shared, item):
    return os.getpid(), shared.copy


@pytest.mark.slow
def test_shared_data_reach_each_worker_once(executor):
    with parallel.workers(executor, Shared()) as pool:
        seen = {*pool.map(which_copy, range(20)), *pool.map(which_copy, range(20))}
    assert len(seen) == len({process for process, _ in seen})


@pytest.mark.slow
def test_replicates_in_a_batch_get_their_own_noise(executor):
    design = SequentialDesign([0, 1], candidates=[0.2, 0.7]).run(
        Bumps(0), 10, q=8, executor=executor
    )
    assert len(design.history.Y.unique()) == 10


def unseeded(X):
    return np.random.default_rng().standard_normal(len(X))


@pytest.mark.slow
def test_replicates_of_a_plain_function_are_separate_runs(executor):
    design = SequentialDesign([0, 1], candidates=[0.2, 0.7])
    assert len(design.run(unseeded, 7, q=5, executor=executor).history.Y.unique()) == 7


def fails_on_the_left(X):
    if X[0, 0] < 0.25:
        raise RuntimeError("no licence")
    return X[:, 0]


@pytest.mark.slow
def test_runs_that_finish_are_kept_when_others_fail(executor):
    design = SequentialDesign([0, 1], initial_sites=8)
    with pytest.raises(RuntimeError, match="no licence"):
        design.run(fails_on_the_left, 8, executor=executor)
    assert (len(design.history.Y), len(design.pending)) == (6, 0)
    close(design.history.Y, design.history.X[:, 0])


class DieOnce(WorkerPlugin):
    """A Dask plugin that makes the first worker to start a task exit at once."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **details):
        if finish == "executing":
            try:
                Path(self.marker).touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_results_are_equal_when_a_worker_dies(client, local, tmp_path):
    client.register_plugin(DieOnce(str(tmp_path / "died")), name="die")
    found = local.predict(points(20), executor=client, chunk_size=2)
    client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    close(found.mean, local.predict(points(20)).mean, 1e-12)


@pytest.mark.slow
def test_shared_data_outlast_the_memory_manager_of_dask(client):
    with parallel.workers(client, Shared()) as pool:
        seen = set(pool.map(which_copy, range(20)))
        client.amm.run_once()  # drops all but one copy of any scattered data
        seen |= set(pool.map(which_copy, range(20)))
    assert len(seen) == len({process for process, _ in seen})


@pytest.mark.slow
def test_shared_data_outlast_every_worker_and_end_with_the_job(client):
    def plugins(dask_scheduler):
        return set(dask_scheduler.worker_plugins)

    before = client.run_on_scheduler(plugins)
    with parallel.workers(client, np.arange(3)) as pool:
        client.restart()
        assert list(pool.map(np.take, [2, 1])) == [2, 1]
    assert client.run_on_scheduler(plugins) == before


class Inline:
    """An executor that runs each task at once, in the calling thread."""

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_file_is_sent_the_data():
    with parallel.workers(Inline(), np.arange(3)) as pool:
        Path(pool._path).unlink()
        assert list(pool.map(np.take, [2, 1])) == [2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["threads", "dask"], indirect=True)
def test_vecchia_fits_are_equal(executor):
    found, expected = (
        HetGP(*runs(600, most=2), approximation="vecchia", warp=False, site_effect=False)
        .fit(executor=e)
        .predict(points(4))
        for e in (executor, None)
    )
    close(found.mean, expected.mean, 1e-7)
    close(found.noise, expected.noise, 1e-6)
