import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from skmvn import log_probability_gradient
from tests.references import log_one_factor, one_factor_covariance

LOADINGS = np.array([0.8, 0.6, -0.5, 0.7, 0.4])
COV = one_factor_covariance(LOADINGS)
BOXES = {
    "one side": (-np.inf, [0.3, 0.3, 0.8, 1, 0.5]),
    "mixed": ([-1, -np.inf, 0.2, -np.inf, -3], [0.5, 0, np.inf, np.inf, -1]),
    "ties": (-1.0, 1.0),
    "tail": (-np.inf, -8.0),
    "far tail": ([40, 38, -np.inf, 30, 35], [np.inf, 39, -20, np.inf, np.inf]),
    "narrow": ([0.5, -1, 2, 0, -np.inf], [0.5004, 1, 2.0002, 3, 0]),
}


def limits_of(name):
    return [np.broadcast_to(limit, 5).astype(float) for limit in BOXES[name]]


def slope(function, step):
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (
        12 * step
    )


@pytest.mark.parametrize("n_samples", [64, 1024])
@pytest.mark.parametrize("name", BOXES)
def test_the_derivatives_are_those_of_its_own_value(name, n_samples):
    rng, scale = np.random.default_rng(0), np.array([1, 2, 0.5, 3, 1])
    lower, upper = (scale * limit for limit in limits_of(name))
    given = {"cov": COV * np.outer(scale, scale), "lower": lower, "upper": upper, "mean": 0 * scale}
    found = log_probability_gradient(**given, n_samples=n_samples)
    for key, value in given.items():
        change = rng.normal(size=value.shape)
        change = change + change.T

        def moved(step, key=key, value=value, change=change):
            options = given | {key: value + step * change, "n_samples": n_samples}
            return log_probability_gradient(**options).log_value

        expected = slope(moved, 1e-6 if name == "narrow" else 1e-4)
        assert np.sum(getattr(found, key) * change) == pytest.approx(expected, rel=2e-6, abs=1e-6)


@pytest.mark.parametrize("name", BOXES)
def test_the_derivatives_are_near_those_of_the_exact_value(name):
    (lower, upper), rng = limits_of(name), np.random.default_rng(1)
    runs = [
        log_probability_gradient(COV, lower=lower, upper=upper, random_state=s) for s in range(9)
    ]
    changes = rng.normal(size=(3, 5))
    d_cov = np.outer(LOADINGS, changes[0]) * (1 - np.eye(5))

    def exact(step, parts):
        moved = [LOADINGS, lower, upper] + step * np.array(parts)[:, None] * changes
        return log_one_factor(*moved, points=2001)

    for parts, estimates in [
        ([1, 0, 0], [np.sum(run.cov * (d_cov + d_cov.T)) for run in runs]),
        ([0, 1, 0], [run.lower @ changes[1] for run in runs]),
        ([0, 0, 1], [run.upper @ changes[2] for run in runs]),
    ]:
        expected = slope(lambda step, parts=parts: exact(step, parts), 1e-6)
        error = np.std(estimates, ddof=1) / 3
        assert abs(np.mean(estimates) - expected) <= 5 * error + 1e-5 * abs(expected)
        assert error <= 0.01 * (1 + abs(expected))
    assert abs(runs[0].log_value - exact(0, [0, 0, 0])) < 4 * runs[0].rel_error < 0.02


def test_known_gradients():
    found = log_probability_gradient(COV, upper=BOXES["one side"][1], n_samples=2**15)
    assert found.upper[0] == pytest.approx(0.469344, abs=2e-4) and not found.lower.any()
    lower, upper = [0, -np.inf, -np.inf], [np.inf, 0, 0]
    found = log_probability_gradient(
        0.5 + 0.5 * np.eye(3), lower=lower, upper=upper, n_samples=2**15
    )
    np.testing.assert_allclose(found.mean, [1.45576, -0.93790, -0.93790], atol=2e-4)


def test_a_batch_is_its_boxes_and_an_empty_one_has_no_slope():
    rng = np.random.default_rng(0)
    covs, upper = COV * rng.uniform(1, 2, (500, 1, 1)), rng.normal(size=(500, 5))
    upper[3, 2] = -np.inf
    batch = log_probability_gradient(covs, upper=upper, n_jobs=2)
    one = log_probability_gradient(covs[-1], upper=upper[-1])
    assert batch.log_value[-1] == one.log_value and np.array_equal(batch.cov[-1], one.cov)
    assert np.array_equal(one.cov, one.cov.T) and batch.mean.shape == (500, 5)
    assert batch.log_value[3] == -np.inf and np.isnan(batch.mean[3]).all()


def test_collapsed_weights_warn():
    sites = np.linspace(0, 1, 200)
    cov, signs = np.exp(-np.abs(sites[:, None] - sites)), np.sign(np.sin(40 * sites + 0.1))
    with pytest.warns(ConvergenceWarning, match="Few samples carry the weight"):
        found = log_probability_gradient(cov * np.outer(signs, signs), upper=0, n_samples=128)
    assert not found.converged


def test_a_singular_matrix_is_named():
    with pytest.raises(ValueError, match=r"cov\[1\] is singular"):
        log_probability_gradient([np.eye(2), np.ones((2, 2))], upper=0)


def test_a_probit_model_converges_from_zeros():
    rng, below = np.random.default_rng(0), np.tril_indices(4, -1)
    x, slopes = rng.normal(size=(2000, 1)), np.array([0.5, -1, 0.3, 0.8])
    is_one = x * slopes + rng.multivariate_normal(np.zeros(4), COV[:4, :4], 2000) > 0
    limits = {"lower": np.where(is_one, 0, -np.inf), "upper": np.where(is_one, np.inf, 0)}

    def model(theta):
        root = np.eye(4)
        root[below] = theta[4:]
        return root, root @ root.T

    def loss(theta):
        root, cov = model(theta)
        g = log_probability_gradient(cov, mean=x * theta[:4], n_samples=128, **limits)
        by_root = 2 * g.cov.mean(axis=0) @ root
        return -g.log_value.mean(), -np.r_[(g.mean * x).mean(axis=0), by_root[below]]

    fit = minimize(loss, np.zeros(10), jac=True, method="L-BFGS-B")
    cov = model(fit.x)[1]
    deviation = np.sqrt(cov.diagonal())
    # Standard errors are about 0.04.
    assert fit.success and np.abs(fit.jac).max() < 1e-4
    np.testing.assert_allclose(fit.x[:4] / deviation, slopes, atol=0.16)
    np.testing.assert_allclose(cov / np.outer(deviation, deviation), COV[:4, :4], atol=0.16)
