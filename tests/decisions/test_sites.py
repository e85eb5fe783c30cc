"""The next sites, against conditioning a dense covariance by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmvn import ConservativeExcursionSet, GaussianField, SkewNormalField, suggest_sites
from tests.field.counts import FEW, unfitted
from tests.field.models import GAUSSIAN, PARAMS, covariance, gaussian_data
from tests.problems import unit_grid

X, Y = gaussian_data(25)
DOMAIN, CANDIDATES = unit_grid(12), np.random.default_rng(3).random((60, 2))
FIXED = {"nu": 1.5, "params": GAUSSIAN, "optimizer": None}


def variances_given(sites):
    """Those of the noise-free field on the domain."""
    cov = covariance(np.r_[sites, DOMAIN], params=GAUSSIAN)
    n = len(sites)
    explained = np.sum(cov[:n, n:] * np.linalg.solve(cov[:n, :n], cov[:n, n:]), axis=0)
    return GAUSSIAN["scale"] ** 2 - explained


def greedy(value, count):
    """The choices and their gains, where `value` takes the measured sites."""
    index, gains = [], []
    for _ in range(count):
        sites = np.r_[X, CANDIDATES[index]]
        found = np.array([value(np.r_[sites, [site]]) for site in CANDIDATES]) - value(sites)
        found[index] = -np.inf
        index.append(found.argmax())
        gains.append(found.max())
    return index, gains


@pytest.mark.parametrize("kind", ["dense", "vecchia", "pipeline", "scikit-learn"])
def test_each_site_most_lowers_the_mean_variance_given_the_earlier_ones(kind):
    model = GaussianField(approximation="vecchia" if kind == "vecchia" else "dense", **FIXED)
    if kind == "pipeline":
        model = make_pipeline(FunctionTransformer(np.negative), model)
    elif kind == "scikit-learn":
        kernel = GAUSSIAN["scale"] ** 2 * Matern(GAUSSIAN["length_scale"])
        model = GaussianProcessRegressor(kernel + WhiteKernel(GAUSSIAN["nugget"]), optimizer=None)
    found = suggest_sites(model.fit(X, Y), CANDIDATES, 4, domain=DOMAIN)
    index, gains = greedy(lambda sites: -variances_given(sites).mean(), 4)
    assert found["index"].tolist() == index
    np.testing.assert_allclose(found["gain"], gains, 1e-6)
    np.testing.assert_array_equal(found[["x0", "x1"]], CANDIDATES[index])


@pytest.mark.parametrize("side", ["above", "below", "either"])
def test_each_site_most_raises_the_expected_size_of_a_set(side):
    threshold = np.median(Y)
    model = ConservativeExcursionSet(
        GaussianField(**FIXED), threshold=threshold, side=side, domain=DOMAIN, random_state=0
    ).fit(X, Y)
    margins = np.outer(
        {"above": [1], "below": [-1], "either": [1, -1]}[side],
        model.estimator_.predict(DOMAIN) - threshold,
    )

    def expected_size(sites):
        after = variances_given(sites)
        shift = np.sqrt(np.maximum(variances_given(X) - after, 1e-30))
        return norm.cdf((margins - norm.ppf(model.level_) * np.sqrt(after)) / shift).sum()

    found = suggest_sites(model, CANDIDATES, 3)
    index, gains = greedy(expected_size, 3)
    assert found["index"].tolist() == index
    # The site that sets the level lies on it, and so counts as 0, a half or 1 by rounding.
    np.testing.assert_allclose(found["gain"][1:], gains[1:], 1e-4)
    assert found["gain"].iloc[0] == pytest.approx(gains[0], abs=1.01)


def test_an_empty_set_is_led_to_where_it_could_begin():
    model = ConservativeExcursionSet(GaussianField(**FIXED), threshold=Y.max(), domain=DOMAIN)
    assert not model.fit(X, Y).mask_.any()
    site = suggest_sites(model, CANDIDATES)[["x0", "x1"]].to_numpy()
    assert model.coverage(site)[0] > np.quantile(model.coverage(CANDIDATES), 0.9)


def test_a_table_keeps_its_rows_and_a_skewed_field_counts_its_knots():
    columns = ["east", "north"]
    candidates = pd.DataFrame(CANDIDATES, columns=columns, index=np.arange(60) + 100)
    field = SkewNormalField(nu=1.5, params=PARAMS | {"scale": 0.01}, optimizer=None, random_state=0)
    found = suggest_sites(
        field.fit(pd.DataFrame(X, columns=columns), Y), candidates, random_state=0
    )
    assert found.index[0] == 100 + found["index"].item() and list(found) == [
        *columns,
        "index",
        "gain",
    ]
    cov = field.predict(candidates, return_cov=True, include_noise=False)[1]
    gains = np.mean(cov**2, axis=0) / (np.diag(cov) + PARAMS["nugget"])
    # The knots' covariance comes from 2,048 draws.
    assert found["gain"].item() == pytest.approx(gains.max(), rel=4 * np.sqrt(2 / 2048))


def test_more_trials_promise_more():
    gains = [
        suggest_sites(unfitted("binomial").fit(FEW, y, trials=trials), [[5.0, 5.0]])["gain"].item()
        for y, trials in ((np.arange(6) % 2, 1), (np.full(6, 50), 100))
    ]
    assert gains[1] > 2 * gains[0]


def test_bad_input_is_named():
    field = GaussianField(**FIXED).fit(X, Y)
    with pytest.raises(ValueError, match="n_sites=61 is more than the 60 candidates"):
        suggest_sites(field, CANDIDATES, 61)
    with pytest.raises(ValueError, match="domain has the columns"):
        suggest_sites(field, np.c_[CANDIDATES, CANDIDATES], domain=DOMAIN)


def test_a_hopeless_set_is_warned_of():
    model = ConservativeExcursionSet(GaussianField(**FIXED), threshold=50, domain=DOMAIN).fit(X, Y)
    with pytest.warns(UserWarning, match="No candidate is expected to gain"):
        suggest_sites(model, CANDIDATES)
