import numpy as np
import pytest
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import SkewNormalField
from skmvn.metrics import crps, log_score
from tests.field.models import PARAMS, TwoKnots

X, Y = np.array([[0.0], [0.5], [0.55], [0.3]]), np.array([0.9, 0.6, 1.0, -0.4])
NEW, OBSERVED = np.array([[0.25], [0.9], [1.1]]), np.array([0.1, -1.5, 1.2])
GRID = np.linspace(-12, 8, 2000, endpoint=False) + 0.005


def integrated(cdf):
    """The mean CRPS from its definition."""
    return np.mean(np.sum((cdf - (OBSERVED[:, None] <= GRID)) ** 2, axis=1)) * 0.01


def test_a_regressor_in_a_pipeline_with_its_noise_in_either_place():
    white, alpha = (
        make_pipeline(
            StandardScaler(),
            GaussianProcessRegressor(kernel, alpha=a, normalize_y=True, optimizer=None),
        ).fit(X, Y)
        for kernel, a in ((RBF() + WhiteKernel(0.2), 0.0), (RBF(), 0.2))
    )
    mean, std = white.predict(NEW, return_std=True)
    for model in (white, alpha):
        assert log_score(model, NEW, OBSERVED) == pytest.approx(
            norm.logpdf(OBSERVED, mean, std).mean()
        )
        assert crps(model, NEW, OBSERVED) == pytest.approx(
            -integrated(norm.cdf(GRID, mean[:, None], std[:, None])), rel=1e-4
        )


def test_a_skewed_field_is_scored_by_its_own_law():
    field = SkewNormalField(
        nu=1.5, knots=TwoKnots.knots, params=PARAMS, optimizer=None, random_state=0
    ).fit(X, Y)
    model = TwoKnots(X, Y)
    means, cov = model.conditional(NEW)
    laws = [
        norm(mean, np.sqrt(variance + 0.04))
        for mean, variance in zip(means, cov.diagonal(), strict=True)
    ]
    cdf = np.array([law.cdf(GRID[:, None]) @ model.weights for law in laws])
    density = [law.pdf(y) @ model.weights for law, y in zip(laws, OBSERVED, strict=True)]
    assert crps(field, NEW, OBSERVED) == pytest.approx(-integrated(cdf), rel=5e-3)
    assert log_score(field, NEW, OBSERVED) == pytest.approx(np.log(density).mean(), abs=0.02)


def test_both_serve_as_scoring():
    regressor = GaussianProcessRegressor(RBF() + WhiteKernel(), optimizer=None)
    scores = cross_validate(
        regressor, X, Y, cv=2, scoring={"log": log_score, "crps": crps}, error_score="raise"
    )
    assert scores["test_log"][0] == log_score(regressor.fit(X[2:], Y[2:]), X[:2], Y[:2])


def test_a_point_predictor_is_refused():
    with pytest.raises(ValueError, match="no predictive distribution"):
        crps(Ridge().fit(X, Y), NEW, OBSERVED)
