"""BLAS threads, and joblib's settings."""

import inspect
import threading
import time
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import skmvn
from skmvn import mvn_probability
from skmvn._core.blas import single_threaded_blas
from skmvn._core.parallel import Workers, thread_map
from skmvn.engines import Dense
from tests.problems import spatial_problem


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    """Leaves threadpoolctl free to heed any thread, which a ``with`` block would not."""
    limit = threadpool_limits(2, "blas")
    with threadpool_limits():
        pass
    yield
    with threadpool_limits():
        pass
    limit.restore_original_limits()
    with threadpool_limits():
        pass


def test_blas_has_one_thread_during_a_call(two_threads):
    class Watching(Dense):
        def check(self, problem):
            seen.append(blas_threads())

    seen = []
    mvn_probability(0.5 + 0.5 * np.eye(4), upper=0, engine=Watching(), random_state=0)
    assert seen == [{1}] and blas_threads() == {2}


@pytest.mark.parametrize("limit", [1, 2])
@pytest.mark.parametrize("call_is_first", [True, False])
def test_another_threads_limit_may_overlap_a_call(two_threads, call_is_first, limit):
    entered, leave = threading.Event(), threading.Event()

    def other():
        with threadpool_limits(limit, "blas"):
            entered.set()
            leave.wait()

    thread = threading.Thread(target=other)
    begin, end = lambda: (thread.start(), entered.wait()), lambda: (leave.set(), thread.join())
    call_is_first or begin()
    with single_threaded_blas():
        (begin if call_is_first else end)()
    call_is_first and end()
    deadline = time.monotonic() + 10
    while blas_threads() != {2} and time.monotonic() < deadline:
        time.sleep(0.01)
    assert blas_threads() == {2}


def test_threads_follow_joblibs_configuration():
    def names():
        return set(thread_map(lambda _: threading.current_thread().name, range(4), None))

    assert names() == {threading.current_thread().name}
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert threading.current_thread().name not in names()


def test_samplers_follow_an_n_jobs_that_is_configured_without_a_backend():
    both_here = threading.Barrier(2, timeout=20)
    with joblib.parallel_config(n_jobs=2):
        arrivals = Workers(both_here, None).map(lambda barrier, _: barrier.wait(), range(2))
        assert sorted(arrivals) == [0, 1]


class PerThreadLibrary:
    """Acts as MKL does under threadpoolctl."""

    internal_api = "mkl"

    def __init__(self):
        self._local = threading.local()

    @property
    def num_threads(self):
        return getattr(self._local, "count", 2)

    def set_num_threads(self, count):
        self._local.count = count


@pytest.fixture
def mkl(monkeypatch):
    library = PerThreadLibrary()
    controller = SimpleNamespace(lib_controllers=[library])
    monkeypatch.setattr(single_threaded_blas, "_controller", controller)
    return library


def test_a_count_for_each_thread_is_held_in_every_worker(mkl):
    with single_threaded_blas():
        assert set(thread_map(lambda _: mkl.num_threads, range(4), 2)) == {1}
        assert set(Workers(mkl, 2).map(lambda own, _: own.num_threads, range(4))) == {1}


def test_a_count_for_each_thread_is_restored_though_calls_overlap(mkl):
    entered, leave, counts = threading.Event(), threading.Event(), []

    def other():
        with single_threaded_blas():
            entered.set()
            leave.wait()
        counts.append(mkl.num_threads)

    thread = threading.Thread(target=other)
    with single_threaded_blas():
        thread.start()
        entered.wait()
    counts.append(mkl.num_threads)
    leave.set()
    thread.join()
    assert counts == [2, 2]


def test_processes_give_the_answer_of_one_core():
    cov, upper = spatial_problem("tail", 256)
    options = {"upper": upper + 1, "rtol": 0.002, "random_state": 0}
    with joblib.parallel_config(backend="loky"):
        found = mvn_probability(cov, n_jobs=2, **options)
    assert found == mvn_probability(cov, **options)


@pytest.mark.parametrize(
    "package", ["", "engines", "kernels", "metrics", "model_selection", "plot", "datasets"]
)
def test_every_export_has_a_source(package):
    module = getattr(skmvn, package, skmvn)
    for name in set(module.__all__) - {"engines"}:
        assert f" {name}" in inspect.getsource(getattr(module, name))
