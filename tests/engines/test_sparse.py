"""Thousands of binding limits, against exact chains and long dense runs."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

from benchmarks.hard_problems import Case, chain, equicorrelated, field, sign_pattern
from skmvn import KernelCovariance, MemoryLimitError, mvn_probability
from skmvn._sampling.estimators import stopping
from skmvn.engines import Dense, Sparse, Vecchia
from tests.problems import LONG_RUNS, chain_limits, spatial_problem
from tests.references import assert_agrees, log_markov, over_radial_scale

TIMES = np.arange(6000.0)


@pytest.mark.parametrize("limits", [chain_limits(6000, 20), (0, np.inf)], ids=["signs", "positive"])
def test_a_chain_of_6000_converges(limits):
    result = Case(chain(6000, 20), *limits).run(rtol=0.05, random_state=0)
    assert result.engine == "sparse" and result.converged
    assert_agrees(result, log_markov(TIMES, 20, *limits))


def test_a_shuffled_matrix_of_counts_converges_and_repeats_on_threads():
    times, (lower, upper) = np.random.default_rng(0).permutation(3100), chain_limits(3100, 10, 0.5)
    case = Case(np.exp(-np.abs(times[:, None] - times) / 10), lower[times], upper[times])
    result = case.run(rtol=0.05, random_state=0)
    assert result.engine == "sparse" and result == case.run(rtol=0.05, random_state=0, n_jobs=2)
    assert_agrees(result, log_markov(TIMES[:3100], 10, lower, upper))


def test_students_scale_is_found_where_the_limits_pin_it():
    lower, upper = 3 * chain_limits(500, 10, 2.0)
    result = Case(chain(500, 10), lower, upper, 4).run(engine="sparse", rtol=0.02, random_state=0)

    def normal(scale):
        is_near = 0.1 < scale < 1
        return log_markov(TIMES[:500], 10, lower * scale, upper * scale, 40) if is_near else -1e9

    assert result.n_samples < 40_000
    assert_agrees(result, over_radial_scale(normal, 4))


def test_an_orthant_in_the_plane():
    cov, upper = spatial_problem("orthant", 900, 0.03)
    result = mvn_probability(cov, upper=upper, engine="sparse", rtol=0.01, random_state=0)
    assert_agrees(result, *LONG_RUNS["orthant", 900, 0.03, np.inf])


def test_a_smooth_orthant_needs_ep_to_have_settled():
    result = Case(field(2500, 1.5, 0.1), -np.inf, 0).run(engine="sparse", rtol=0.1, random_state=0)
    assert result.converged and result.n_samples <= 2**13


def test_a_coarse_precision_owns_up_to_its_error():
    cov, upper = spatial_problem("orthant", 900)
    with pytest.warns(ConvergenceWarning, match="the factor"):
        result = mvn_probability(cov, upper=upper, engine=Sparse(max_neighbors=4), random_state=0)
    assert result.rel_error > 0.1
    assert_agrees(result, *LONG_RUNS["orthant", 900, 0.1, np.inf], errors=2)


def test_white_noise_needs_no_more_neighbours():
    case = sign_pattern(KernelCovariance(Matern(0.2) + WhiteKernel(0.5), field(900, 1, 1).X))
    result = case.run(engine=Sparse(max_neighbors=32), rtol=0.03, random_state=0)
    dense = case.run(engine="dense", rtol=0.01, random_state=0)
    assert_agrees(result, dense.log_value, dense.rel_error)


def test_near_one_it_samples_the_complement():
    result = mvn_probability(chain(300, 5), upper=5, engine="sparse", random_state=0)
    expected = -np.expm1(log_markov(TIMES[:300], 5, -np.inf, 5))
    assert result.n_samples < 2**15 and result.complement == pytest.approx(expected, rel=0.02)


def test_a_covariance_that_is_not_local_goes_on_to_another_engine():
    result = mvn_probability(equicorrelated(3050, 0.5), upper=0, rtol=0.1, random_state=0)
    assert_agrees(result, -np.log(3051))


def test_what_it_cannot_do_is_refused():
    sites = np.linspace(0, 1, 300)[:, None]
    with pytest.raises(ValueError, match="cov is singular.*engine='dense'"):
        mvn_probability(KernelCovariance(RBF(0.3), sites), upper=0, engine="sparse")
    with pytest.raises(MemoryLimitError, match="max_memory"):
        mvn_probability(chain(300, 5), upper=0, engine=Sparse(max_memory=1e4))
    with pytest.raises(ValueError, match="max_neighbors must be"):
        mvn_probability(chain(300, 5), upper=0, engine=Sparse(max_neighbors=1))


@pytest.mark.parametrize("engine", [Vecchia(proposal="tilted"), Dense(proposal="plain")], ids=str)
def test_weights_that_have_collapsed_give_no_error_estimate(engine):
    case = Case(chain(2000, 20), *chain_limits(2000, 20))
    with pytest.warns(ConvergenceWarning, match="no error estimate.*too low"):
        result = case.run(engine=engine, max_samples=1024, random_state=0)
    assert result.rel_error == np.inf and not result.converged


def test_the_default_budget_is_overrun_only_to_meet_the_tolerance(monkeypatch):
    monkeypatch.setattr(stopping, "_DEFAULT_WORK", 1.0)
    case = Case(chain(100, 20), 0, np.inf)
    options = {"engine": Dense(proposal="tilted"), "random_state": 0}
    error = case.run(rtol=None, max_samples=stopping.LEAST_BUDGET, **options).rel_error
    assert case.run(rtol=0.7 * error, **options).n_samples > stopping.LEAST_BUDGET
    with pytest.warns(ConvergenceWarning):
        assert case.run(rtol=0.2 * error, **options).n_samples == stopping.LEAST_BUDGET
