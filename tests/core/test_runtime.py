"""Threads, interrupts, memory limits, progress and installs."""

import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern
from threadpoolctl import threadpool_info, threadpool_limits

import skmvn
from skmvn import (
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    KernelCovariance,
    MemoryLimitError,
    SkewNormalField,
    conservative_set,
    mvn_probability,
    sample_truncated,
)
from skmvn.datasets import make_skew_normal_field
from skmvn.engines import TLR, Dense, Hierarchical, Vecchia
from tests.problems import spatial_problem

COV, UPPER = spatial_problem("tail", 256)
X, Y = make_skew_normal_field(64, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize("engine", ["dense", "hierarchical", "tlr", "vecchia", "anmc"])
def test_the_answer_does_not_depend_on_n_jobs(engine):
    one, three = (
        mvn_probability(COV, upper=UPPER + 1, engine=engine, rtol=0.002, random_state=0, n_jobs=n)
        for n in (1, 3)
    )
    assert one == three


def test_calls_from_several_threads_repeat_and_restore_blas():
    def work(seed):
        field = SkewNormalField(nu=0.5, random_state=seed).fit(X, Y)
        return field.params_, mvn_probability(COV, upper=UPPER, random_state=seed)

    before = blas_threads()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(4))) == [work(seed) for seed in range(4)]
    assert blas_threads() == before


@pytest.fixture(scope="module")
def _compiled():
    """Python drops an interrupt that arrives in one of the compiler's callbacks."""
    mvn_probability(COV, upper=UPPER, rtol=1e-3, random_state=0)
    field = SkewNormalField(optimizer="local", random_state=0)
    field.fit(*make_skew_normal_field(900, random_state=0))


@pytest.mark.usefixtures("_compiled")
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
@pytest.mark.parametrize(
    "call",
    [
        lambda: mvn_probability(COV, upper=UPPER, rtol=1e-9, max_samples=10**9),
        lambda: mvn_probability(COV, upper=UPPER, rtol=1e-9, max_samples=10**9, n_jobs=2),
        lambda: SkewNormalField(optimizer="local").fit(
            *make_skew_normal_field(900, random_state=0)
        ),
        lambda: SkewNormalField(max_evals=10**9).fit(X, Y),
    ],
)
def test_ctrl_c_gets_through_and_restores_blas(call):
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with threadpool_limits(2, "blas"):
            before = blas_threads()
            signal.setitimer(signal.ITIMER_REAL, 0.5)
            with pytest.raises(KeyboardInterrupt):
                call()
            assert blas_threads() == before
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize(
    "engine",
    [
        "dense",
        "ep",
        "anmc",
        TLR(max_memory=1e8),
        Hierarchical(max_memory=1e8),
        Vecchia(max_memory=1e8),
    ],
    ids=str,
)
def test_work_that_cannot_fit_is_refused_before_allocating(engine):
    cov = KernelCovariance(Matern(0.1), np.random.default_rng(0).random((100_000, 2)))
    tracemalloc.start()
    with pytest.raises(MemoryLimitError, match=r"needs [\d,.]+ [GM]iB.*raise max_memory"):
        mvn_probability(cov, upper=0, engine=engine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_a_limit_can_be_lowered_and_raised():
    with pytest.raises(ValueError, match="engine='vecchia'"):
        mvn_probability(COV, upper=UPPER, engine=Dense(max_memory=1e4))
    assert mvn_probability(
        COV, upper=UPPER, engine=Dense(max_memory=np.inf), random_state=0
    ).converged
    with pytest.raises(MemoryLimitError, match="approximation='vecchia'"):
        GaussianField(approximation="dense").fit(np.arange(1e5)[:, None], np.arange(1e5))


def test_inputs_are_never_modified():
    cov, upper, sites, y = (np.array(a, order="F") for a in (COV.toarray(), UPPER + 1, X, Y))
    originals = [array.copy() for array in (cov, upper, sites, y)]
    for engine in skmvn.engines.available_engines():
        mvn_probability(cov, upper=upper, engine=engine, rtol=0.05, random_state=0)
    sample_truncated(cov, 2, upper=upper, random_state=0)
    conservative_set(upper, cov, threshold=0, random_state=0)
    ConservativeExcursionSet(threshold=y.mean(), domain=sites, random_state=0).fit(sites, y)
    for array, original in zip((cov, upper, sites, y), originals, strict=True):
        np.testing.assert_array_equal(array, original)


@pytest.mark.parametrize(
    "call, shown",
    [
        (lambda v: mvn_probability(COV, upper=UPPER, verbose=v), "rel_error="),
        (
            lambda v: mvn_probability(COV, upper=UPPER + 1, engine="anmc", rtol=0.02, verbose=v),
            "rel_error=",
        ),
        (lambda v: mvn_probability(COV, upper=UPPER, engine="ep", verbose=v), "log p"),
        (lambda v: GaussianField(verbose=v).fit(X, Y), "best log likelihood"),
        (lambda v: conservative_set(UPPER, COV, threshold=0, verbose=v), "+-"),
        (
            lambda v: (
                GPOrthantProbability(threshold=Y.mean(), verbose=v)
                .fit(X, Y)
                .score(X[:20] + 0.03, Y[:20])
            ),
            "rel_error=",
        ),
    ],
)
def test_only_verbose_prints_and_it_shows_the_estimate(call, shown, capsys):
    call(False)
    assert capsys.readouterr() == ("", "")
    call(True)
    assert shown in capsys.readouterr().err


def test_an_install_where_numba_cannot_cache_works_without_vector_units(tmp_path):
    package = shutil.copytree(
        Path(skmvn.__file__).parent,
        tmp_path / "skmvn",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file in the place of each cache folder stops even root from writing there.
    for blocked in [
        tmp_path / "home",
        *(init.parent / "__pycache__" for init in package.rglob("__init__.py")),
    ]:
        blocked.touch()
    home = str(tmp_path / "home")
    environment = {
        **os.environ,
        "HOME": home,
        "XDG_CACHE_HOME": home,
        "NUMBA_CACHE_DIR": "",
        "NUMBA_CPU_NAME": "generic",
    }
    code = (
        "import numpy, skmvn, sys; assert 'matplotlib' not in sys.modules; "
        "print(skmvn.mvn_probability(.5 + .5 * numpy.eye(9), upper=0, random_state=0).value)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert float(output) == pytest.approx(0.1, rel=0.02)
    assert not list(tmp_path.rglob("*.nbi"))
