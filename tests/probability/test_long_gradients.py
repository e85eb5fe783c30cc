"""Gradients of long problems, of kernels and of Student-t laws, and sums over many boxes."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import t
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as k

from benchmarks.hard_problems import chain, field, sign_pattern
from skmvn import KernelCovariance, SparsePrecision, kernels, mvn_probability
from skmvn import log_probability_gradient as gradient
from skmvn._probability.gradient import kernel as kernel_model
from skmvn._sampling.markov import propagation
from tests.probability.test_gradient import BOXES, COV, LOADINGS, limits_of, slope
from tests.problems import chain_limits, chain_precision
from tests.references import log_markov, log_one_factor, markov_score


def as_limits(pair):
    return dict(zip(("lower", "upper"), pair, strict=True))


def test_the_boxes_of_a_batch_have_independent_errors():
    lower, upper = limits_of("one side")
    batch = gradient(COV, upper=np.tile(upper, (2000, 1)), n_samples=256)
    errors = batch.log_value - log_one_factor(LOADINGS, lower, upper)
    assert batch.method == "sampled"
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(2000)
    assert errors.std() == pytest.approx(batch.rel_error.mean(), rel=0.6)


@pytest.mark.parametrize(
    "size, length, rate", [(2000, 9.5, 0.5), (20_000, 3, None), (6000, 20, None)]
)
def test_an_estimate_of_a_chains_range_hardly_moves(size, length, rate):
    limits = chain_limits(size, length, rate)
    found = gradient(chain(size, length), **as_limits(limits))
    score, information = markov_score(np.arange(size), length, *limits)
    assert found.method == "ep" and found.converged and np.isnan(found.rel_error)
    assert abs(found.theta[0] - score) < 0.2 * np.sqrt(information)
    # Without its correction, EP is off by 0.003 to 0.006 a variable.
    assert abs(found.log_value - log_markov(np.arange(size), length, *limits)) < 0.001 * size


def test_a_probit_models_likelihood_is_that_of_mvn_probability():
    case = sign_pattern(KernelCovariance(4 * k.RBF(0.2) + k.WhiteKernel(), field(361, 1, 1).X))
    limits = {"lower": case.lower, "upper": case.upper}
    sampled = mvn_probability(case.cov, **limits, rtol=0.01, random_state=0)
    assert abs(gradient(case.cov, **limits).log_value - sampled.log_value) < 4 * sampled.rel_error


@pytest.mark.parametrize(
    "options", [{"method": "ep"}, {"df": 3}, {"df": 0.8, "method": "ep"}], ids=str
)
@pytest.mark.parametrize("name", BOXES)
def test_the_derivatives_are_those_of_its_own_value(name, options):
    rng, (lower, upper) = np.random.default_rng(0), limits_of(name)
    given = {"cov": COV, "lower": lower, "upper": upper, "mean": np.zeros(5)}
    if "df" in options:
        given["df"] = np.array(float(options["df"]))
    found = gradient(**options | given)
    for key, value in given.items():
        change = rng.normal(size=value.shape)
        change = change + np.transpose(change)

        def moved(step, key=key, value=value, change=change):
            return gradient(**options | given | {key: value + step * change}).log_value

        expected = slope(moved, 1e-6 if name == "narrow" and key in ("lower", "upper") else 1e-4)
        assert np.sum(getattr(found, key) * change) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("df", [0.8, 4, 1e4])
@pytest.mark.parametrize("name", ["mixed", "tail", "narrow"])
def test_students_t_is_right(name, df):
    lower, upper = limits_of(name)
    found = gradient(COV, lower=lower, upper=upper, df=df)
    exact = log_one_factor(LOADINGS, lower, upper, df, points=301)
    assert abs(found.log_value - exact) < 4 * found.rel_error < 0.02


def test_one_t_variable_shows_the_error_of_the_quadrature():
    upper = np.array([-1e6, -30, -1, 0.5, 4])
    for df in (0.5, 1, 3, 30):
        found = gradient([[1.0]], upper=upper[:, None], df=df)
        np.testing.assert_allclose(found.log_value, t.logcdf(upper, df), atol=1e-6)
        expected = np.exp(t.logpdf(upper, df) - t.logcdf(upper, df))
        np.testing.assert_allclose(found.upper[:, 0], expected, rtol=1e-5)


SITES = np.random.default_rng(0).random((520, 2))
GRID = np.column_stack(np.divmod(np.arange(529), 23)) / 23


@pytest.mark.parametrize(
    "kernel, X",
    [
        (2 * k.Matern([0.2, 0.4]) + k.WhiteKernel(0.3), SITES[:20]),
        (k.RBF(0.2, "fixed") * k.ExpSineSquared(1, 0.3) + k.WhiteKernel(), SITES[:90, :1]),
        (2 * k.Matern([0.2, 0.4]) + k.WhiteKernel(0.3, "fixed"), SITES),
        # Its log length is halfway between two whole numbers, and the grid is full of ties.
        (k.Matern(np.exp(-1.5), nu=0.5), GRID),
    ],
    ids=["sampled", "dense", "sparse", "grid"],
)
def test_theta_is_the_derivative_by_the_kernels_own(kernel, X):
    case = sign_pattern(KernelCovariance(kernel, X))
    limits = {"lower": case.lower, "upper": case.upper}
    found = gradient(case.cov, **limits)
    change = np.random.default_rng(0).normal(size=kernel.n_dims)

    def moved(step):
        other = kernel.clone_with_theta(kernel.theta + step * change)
        return gradient(KernelCovariance(other, X), **limits).log_value

    expected = (moved(1e-3) - moved(-1e-3)) / 2e-3
    assert found.theta @ change == pytest.approx(expected, rel=1e-4, abs=1e-4)
    by_entries = np.einsum("ij,ijk->k", found.cov, kernel(X, eval_gradient=True)[1])
    np.testing.assert_allclose(found.theta, by_entries, rtol=1e-6, atol=1e-6)
    assert len(found.theta_names) == kernel.n_dims and np.array_equal(found.cov, found.cov.T)
    exact = gradient(kernel(X), **limits)
    assert found.log_value == pytest.approx(exact.log_value, abs=0.001 * len(X))


def test_theta_of_our_own_kernels_is_by_the_values_given():
    X = pd.DataFrame({"x": SITES[:80, 0], "y": SITES[:80, 1], "group": np.arange(80) % 7})

    def cov(theta):
        scale, length, ratio, group, noise = np.exp(np.delete(theta, 3))
        shape = {"length_scale": length, "ratio": ratio, "angle": np.degrees(theta[3])}
        spatial = kernels.Matern(["x", "y"], nu=1.5, scale=scale, **shape)
        return KernelCovariance(
            spatial + kernels.Same("group", scale=group) + k.WhiteKernel(noise), X
        )

    theta, upper = np.array([0.2, -1, 0.7, 0.5, -0.4, -1]), np.sin(np.arange(80))
    found = gradient(cov(theta), upper=upper)
    names = [name.rpartition(".")[2] for name in found.theta_names]
    assert names == ["scale", "length_scale", "ratio", "angle", "scale", "noise_level"]
    for by, step in zip(found.theta, 1e-3 * np.eye(6), strict=True):
        above, below = (gradient(cov(theta + s), upper=upper).log_value for s in (step, -step))
        assert by == pytest.approx((above - below) / 2e-3, rel=1e-4, abs=1e-5)


def test_no_dense_matrix_is_formed_until_cov_is_read():
    limits = as_limits(chain_limits(8000, 5))
    gradient(chain(600, 5), upper=0)
    tracemalloc.start()
    found = gradient(chain(8000, 5), **limits)
    stored = pickle.dumps(found)
    assert "method='ep'" in repr(found)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 5 and len(stored) < 1e7
    assert pickle.loads(stored).cov.shape == (8000, 8000)


@pytest.mark.parametrize("size", [10, 700])
def test_a_precision_has_a_derivative_on_its_own_entries(size):
    limits, Q = chain_limits(size, 8, 1.0), chain_precision(size, 8)
    found = gradient(SparsePrecision(Q), **as_limits(limits))
    change = (
        chain_precision(size, 8 * np.exp(1e-5)) - chain_precision(size, 8 / np.exp(1e-5))
    ) / 2e-5
    by_kernel = gradient(chain(size, 8), **as_limits(limits))
    assert found.cov is None and sparse.issparse(found.precision) and found.precision.nnz == Q.nnz
    assert found.log_value == pytest.approx(by_kernel.log_value, abs=1e-3)
    assert (found.precision * change).sum() == pytest.approx(by_kernel.theta[0], abs=1e-2)


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("method", ["sampled", "ep"])
def test_batches_keep_their_axes_and_their_empty_boxes(method, df):
    upper = np.random.default_rng(0).normal(size=(2, 3, 5))
    upper[1, 0, 2] = -np.inf
    covs = COV * np.array([1, 2, 3])[:, None, None]
    batch = gradient(covs, upper=upper, df=df, method=method, n_jobs=2)
    one = gradient(covs[-1], upper=upper[-1, -1], df=df, method=method)
    assert batch.cov.shape == (2, 3, 5, 5) and batch.converged.all()
    np.testing.assert_allclose(batch.cov[-1, -1], one.cov, atol=1e-6)
    assert batch.log_value[1, 0] == -np.inf and np.isnan(batch.mean[1, 0]).all()
    assert gradient(chain(5, 2), upper=upper[0], df=df, method=method).theta.shape == (3, 1)
    assert gradient(COV, upper=np.empty((0, 5)), df=df, method=method).mean.shape == (0, 5)


def test_ep_takes_no_seed_and_no_samples_and_says_when_it_fails(monkeypatch):
    first, second = (gradient(COV, upper=0, method="ep", random_state=s) for s in (0, 1))
    assert first.log_value == second.log_value
    with pytest.raises(ValueError, match="leave out n_samples=64"):
        gradient(COV, upper=0, method="ep", n_samples=64)
    with pytest.raises(ValueError, match="method must be one of"):
        gradient(COV, upper=0, method="exact")
    with pytest.raises(ValueError, match="cov is singular.*WhiteKernel"):
        gradient(KernelCovariance(k.RBF(0.5), SITES), upper=0)
    monkeypatch.setattr(propagation, "_MOST_ROUNDS", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not gradient(chain(100, 20), lower=0).converged


@pytest.mark.parametrize(
    "kernel, n_features",
    [
        (20 * k.DotProduct() + k.WhiteKernel(), 1),
        (k.ConstantKernel(0.3) + k.RBF(5) + k.WhiteKernel(), 1),
        (0.2 * k.Matern(0.3, nu=0.5) + k.WhiteKernel(), 1),
        (k.Matern(0.01, nu=0.5) + k.ConstantKernel(), 1),
        (k.Matern(0.2) + k.WhiteKernel(0.03), 2),
    ],
    ids=["probit regression", "intercept", "noisy chain", "chain and intercept", "little noise"],
)
def test_noise_and_long_ranges_keep_the_whole_matrixs_answer(kernel, n_features):
    X = np.random.default_rng(1).random((800, n_features))
    case = sign_pattern(KernelCovariance(kernel, X))
    found, whole = (gradient(c, lower=case.lower, upper=case.upper) for c in (case.cov, kernel(X)))
    slopes = kernel(X, eval_gradient=True)[1]
    assert found.converged and found.log_value == pytest.approx(whole.log_value, abs=0.1)
    np.testing.assert_allclose(found.theta, np.einsum("ij,ijk", whole.cov, slopes), atol=0.1)
    np.testing.assert_allclose(found.theta, np.einsum("ij,ijk", found.cov, slopes), atol=0.1)
    np.testing.assert_allclose(found.mean, whole.mean, atol=0.2)


def test_an_approximation_that_is_too_coarse_says_so(monkeypatch):
    monkeypatch.setattr(kernel_model, "_LARGEST_DENSE_OTHERWISE", 500)
    X = np.random.default_rng(0).uniform(-1, 1, (800, 1))
    case = sign_pattern(KernelCovariance(20 * k.DotProduct() + k.WhiteKernel(), X))
    with pytest.warns(ConvergenceWarning, match=r"too coarse.*cov.toarray\(\)"):
        assert not gradient(case.cov, lower=case.lower, upper=case.upper).converged
    assert gradient(case.cov.toarray(), lower=case.lower, upper=case.upper).converged


def test_a_limit_whose_log_probability_overflows_is_an_empty_box():
    assert gradient(COV, lower=1e200, method="ep").log_value == -np.inf
