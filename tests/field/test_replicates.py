"""A skewed field with replicates, each of which has knots of its own."""

import pickle

import numpy as np
import pytest
from scipy.stats import kstest, skew

from skmvn import SkewNormalField
from tests.field.models import covariance

KNOTS = np.array([[a, b] for a in (0.17, 0.5, 0.83) for b in (0.17, 0.5, 0.83)])
PARAMS = {"location": 1.0, "scale": 0.4, "length_scale": 0.3, "nugget": 0.02}
SKEWED = PARAMS | {"skew": 2.5, "skew_length_scale": 0.2}
SITES = np.random.default_rng(0).random((25, 2))


def simulated(sites, count, seed=0):
    """Shape (count, n_sites), from the model's definition."""
    rng = np.random.default_rng(seed)
    reach = np.sqrt(3) * np.linalg.norm(sites[:, None] - KNOTS, axis=2) / 0.2
    knots = np.abs(rng.standard_normal((count, len(KNOTS)))) - np.sqrt(2 / np.pi)
    gaussian = rng.multivariate_normal(np.ones(len(sites)), covariance(sites, params=PARAMS), count)
    return gaussian + 2.5 * knots @ ((1 + reach) * np.exp(-reach)).T


def table(sites, days):
    return np.c_[np.tile(sites, (len(days), 1)), np.repeat(days, len(sites))]


def given(**options):
    options = {"knots": KNOTS, "nu": 1.5, "params": SKEWED, "optimizer": None, **options}
    return SkewNormalField(random_state=0, n_neighbors=74, **options)


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_each_replicate_is_a_field_of_its_own(approximation):
    Y = simulated(SITES, 3)
    field = given(replicates=2, approximation=approximation).fit(table(SITES, [7, 8, 9]), Y.ravel())
    field = pickle.loads(pickle.dumps(field))
    alone = [given().fit(SITES, y) for y in Y]
    assert field.log_likelihood_ == pytest.approx(sum(f.log_likelihood_ for f in alone), abs=1e-3)
    np.testing.assert_allclose(field.knots_, KNOTS)
    found = field.predict(table(KNOTS, [8, -1]), return_std=True)
    expected = alone[1].predict(KNOTS, return_std=True)
    np.testing.assert_allclose(np.array(found)[:, :9], expected, atol=1e-3)


def test_new_replicates_are_independent_draws_from_the_skewed_prior():
    field = given(replicates=2).fit(table(SITES, [0, 1]), simulated(SITES, 2).ravel())
    new = table(KNOTS[4:5], [5, 6])
    truth = simulated(KNOTS[4:5], 200_000)[:, 0]
    # Its quantiles come from 8,192 draws of the knots.
    levels = [np.mean(truth < q) for q in field.predict_quantiles(new, [0.05, 0.5, 0.95])[0]]
    assert levels == pytest.approx([0.05, 0.5, 0.95], abs=4 * 0.5 / np.sqrt(8192))
    for conditional in (True, False):
        draws = field.sample_y(new, 4000, random_state=0, conditional=conditional)
        assert kstest(draws[1], truth).pvalue > 1e-3 and skew(draws[1]) > 0.5
        assert abs(np.corrcoef(draws)[0, 1]) < 4 / np.sqrt(4000)


def test_the_skew_is_learnt_from_many_small_fields():
    X, y = table(SITES, np.arange(50)), simulated(SITES, 50).ravel()
    field = SkewNormalField(replicates=2, knots=KNOTS, nu=1.5, n_neighbors=24, random_state=0)
    field.fit(X, y)
    # Its standard error is about 1 / sqrt(2 * 450) of it, from 450 knots.
    assert field.params_["skew"] == pytest.approx(2.5, rel=4 / np.sqrt(900))
    assert field.log_likelihood_ >= field.log_likelihood(SKEWED)
