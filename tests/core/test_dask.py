import os
import signal
import threading
import time

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from skmvn import GaussianField, conservative_set, mvn_probability
from skmvn.datasets import load_wind
from skmvn.model_selection import compare_models
from tests.problems import spatial_problem

COV, UPPER = spatial_problem("tail", 900)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def executed(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_the_factor_is_sent_once_and_the_answer_is_that_of_one_core(client, monkeypatch):
    submitted, submit, before = [], client.submit, executed(client)

    def watched(function, *arguments, **options):
        submitted.append(getattr(function, "__name__", ""))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", watched)
    options = {
        "upper": UPPER,
        "engine": "dense",
        "rtol": None,
        "max_samples": 2**15,
        "random_state": 0,
    }
    with joblib.parallel_config(backend="dask"):
        result = mvn_probability(COV, n_jobs=-1, **options)
    assert result == mvn_probability(COV, **options)
    assert submitted.count("_identity") == 1 and executed(client) > before + 2


def test_sets_and_cross_validation_run_on_the_cluster(client):
    (X, y), models = load_wind("stations", return_X_y=True), [GaussianField(nu=0.5, random_state=0)]

    def work(n_jobs):
        found = conservative_set(
            UPPER, COV, threshold=0, engine="vecchia", random_state=0, n_jobs=n_jobs
        )
        return found.probability, compare_models(models, X, y, cv=3, n_jobs=n_jobs).drop(
            columns="fit_time"
        )

    before = executed(client)
    with joblib.parallel_config(backend="dask"):
        remote = work(-1)
    local = work(None)
    assert remote[0] == local[0] and executed(client) > before + 4
    pd.testing.assert_frame_equal(remote[1], local[1])


def test_a_worker_may_die_midway(client):
    pids, before, killed = list(client.run(os.getpid).values()), executed(client), threading.Event()

    def kill():
        while executed(client) < before + 4:
            time.sleep(0.01)
        os.kill(pids[0], signal.SIGKILL)
        killed.set()

    threading.Thread(target=kill, daemon=True).start()
    options = {
        "upper": UPPER,
        "engine": "dense",
        "rtol": None,
        "max_samples": 2**18,
        "random_state": 0,
    }
    with joblib.parallel_config(backend="dask"):
        result = mvn_probability(COV, n_jobs=-1, **options)
    assert killed.is_set()
    assert result == mvn_probability(COV, **options)
