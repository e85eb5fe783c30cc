import numpy as np
import pytest
from scipy.stats import multivariate_normal, skewnorm
from sklearn.gaussian_process.kernels import Matern

from skmvn import GaussianField, SkewNormalField
from skmvn._field.latent import systems
from skmvn.datasets import make_skew_normal_field
from tests.field.models import PARAMS, TwoKnots

PAPER = {
    "location": 0,
    "scale": 1,
    "length_scale": 0.3,
    "skew": 1,
    "skew_length_scale": 0.3,
    "nugget": 0,
}


def paper_model(**options):
    return SkewNormalField(
        nu=0.5,
        knots="sites",
        centered=False,
        params=PAPER,
        optimizer=None,
        random_state=0,
        **options,
    )


@pytest.mark.parametrize("y", [-6.0, 0.2, 4.0])
@pytest.mark.parametrize("engine", ["auto", "dense"])
def test_one_site_is_scipys_skew_normal(y, engine):
    field = paper_model(engine=engine).set_params(params=PARAMS).fit([[0.5]], [y])
    deviation = np.sqrt(0.5**2 + 0.04)
    law = skewnorm(-1.5 / deviation, 0.3, np.hypot(deviation, 1.5))
    assert field.log_likelihood_ == pytest.approx(law.logpdf(y), abs=1e-7)
    assert field.skewness_ == pytest.approx(law.stats("s"))


@pytest.mark.parametrize("centered", [True, False])
def test_two_sites_match_quadrature(centered):
    X, y = np.array([[0.1], [0.4]]), np.array([0.4, -0.9])
    field = SkewNormalField(
        nu=1.5, knots="sites", centered=centered, params=PARAMS, optimizer=None
    ).fit(X, y)
    expected = TwoKnots(X, y, centered=centered, knots=X).log_likelihood
    assert field.log_likelihood(engine="dense") == pytest.approx(expected, abs=1e-7)
    assert field.log_likelihood_ == field.log_likelihood() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("n_sites", [256, 1024])
def test_ep_and_dense_agree_on_the_papers_simulation(n_sites):
    field = paper_model().fit(*make_skew_normal_field(n_sites, random_state=0))
    assert field.log_likelihood(engine="dense") == pytest.approx(field.log_likelihood_, abs=0.2)


@pytest.mark.parametrize("nu", [0.5, 1.2, 2.5, np.inf])
@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_the_gaussian_likelihood_is_scipys_with_noise_per_row(nu, approximation):
    rng = np.random.default_rng(0)
    X, y, noise = rng.random((25, 2)), rng.standard_normal(25), rng.random(25)
    params = {name: value for name, value in PARAMS.items() if "skew" not in name}
    field = GaussianField(nu=nu, params=params, optimizer=None, approximation=approximation).fit(
        X, y, noise=noise
    )
    cov = 0.25 * Matern(0.4, nu=nu)(X) + np.diag(0.04 + noise)
    assert field.log_likelihood_ == pytest.approx(
        multivariate_normal(np.full(25, 0.3), cov).logpdf(y)
    )
    assert field.approximation_ == approximation


def test_vecchia_and_local_tiles_stay_close_to_dense_algebra(monkeypatch):
    X, y = make_skew_normal_field(900, random_state=1)
    dense, sparse = (paper_model(approximation=a).fit(X, y) for a in ("dense", "vecchia"))
    monkeypatch.setattr(systems, "MOST_DENSE", 100)
    local = paper_model(approximation="vecchia", n_jobs=2).fit(X, y)
    assert sparse.log_likelihood_ == pytest.approx(dense.log_likelihood_, abs=0.005 * 900)
    assert local.log_likelihood_ == pytest.approx(sparse.log_likelihood_, abs=0.05)
    assert local.log_likelihood(engine="tlr") == pytest.approx(sparse.log_likelihood_, abs=0.2)
    with pytest.warns(UserWarning, match="no knot of its own"):
        predictions = [model.predict(X[:50] + 0.02, return_std=True) for model in (local, sparse)]
    np.testing.assert_allclose(*predictions, atol=0.01)
