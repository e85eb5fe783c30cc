"""The rows of the page "Coming from other libraries" that name SciPy or scikit-learn."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, multivariate_t
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from skmvn import GaussianField, batch_probability, mvn_probability, mvt_probability

COV = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 3.0]])
LOWER, UPPER, MEAN = np.array([[-1, -2, -1.5], [0.5, 1, 2], [0.1, -0.2, 0.3]])


def test_scipys_distribution_functions():
    normal, boxes = multivariate_normal(MEAN, COV, seed=0), np.array([UPPER, -LOWER])
    ours = [
        mvn_probability(COV, lower=LOWER, upper=UPPER, mean=MEAN).value,
        mvn_probability(COV, upper=UPPER, mean=MEAN).log_value,
        *batch_probability(COV, upper=boxes, mean=MEAN).value,
        mvt_probability(COV, 4, upper=UPPER, mean=MEAN, rtol=1e-5, random_state=0).value,
    ]
    student = multivariate_t.cdf(UPPER, MEAN, COV, 4, maxpts=10**6, random_state=0)
    theirs = [
        normal.cdf(UPPER, lower_limit=LOWER),
        normal.logcdf(UPPER),
        *normal.cdf(boxes),
        student,
    ]
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("lengths", [0.3, [0.2, 0.5]])
def test_scikit_learns_regressor_under_normalize_y(lengths):
    rng = np.random.default_rng(0)
    X, new, alpha = rng.random((40, 2)), rng.random((9, 2)), rng.uniform(0, 0.1, 40)
    y = 50 + 7 * np.sin(5 * X[:, 0]) + rng.standard_normal(40)
    kernel = ConstantKernel(2.0) * Matern(lengths, nu=1.5) + WhiteKernel(0.05)
    theirs = GaussianProcessRegressor(kernel, alpha=alpha, normalize_y=True, optimizer=None).fit(
        X, y
    )
    params = {"location": y.mean(), "scale": np.sqrt(2.0 * y.var()), "nugget": 0.05 * y.var()}
    anisotropy = "axes" if np.ndim(lengths) else None
    params["length_scales" if anisotropy else "length_scale"] = lengths
    ours = GaussianField(nu=1.5, anisotropy=anisotropy, params=params, optimizer=None)
    ours.fit(X, y, noise=alpha * y.var())
    np.testing.assert_allclose(*(model.predict(new, return_std=True) for model in (ours, theirs)))
    expected = theirs.log_marginal_likelihood_value_ - len(y) * np.log(y.std())
    assert ours.log_likelihood_ == pytest.approx(expected)
