"""With any options, a field's densities, chances, quantiles, moments and draws are of one law."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.stats import norm
from sklearn.base import clone

from skmvn import AutoField, GaussianField, SkewNormalField
from tests.field.models import GAUSSIAN, SOLVERS, gaussian_data

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
SITES, Z = gaussian_data(84)
HEIGHT = np.random.default_rng(1).normal(size=84)
X, Y = np.c_[SITES, HEIGHT], np.exp(0.6 * Z + 0.1 * HEIGHT)
NEW, COUNT = np.r_[X[80:83], X[82:83] + 0.01], 40_000
LIMITS = {"floor": np.quantile(Y, 0.2), "ceiling": np.quantile(Y, 0.9)}
SKEWED = {"knots": 16, "params": {"skew": 0.5}, "bounds": {"skew": (0.2, 9)}}
ALL = {"warp": "boxcox", "anisotropy": "auto", "n_members": 4, "local_scale": True, **LIMITS}
FIELDS = {
    "warp": GaussianField(warp="boxcox"),
    "limits": GaussianField(**LIMITS),
    "members": GaussianField(n_members=8),
    "local scale": GaussianField(local_scale=True),
    "auto": AutoField(),
    "all, vecchia, sphere": GaussianField(
        approximation="vecchia", metric="geographic", drift="linear", **ALL
    ),
    "skewed warp": SkewNormalField(warp="sqrt", **SKEWED),
    "skewed limits": SkewNormalField(**SKEWED, **LIMITS),
    "skewed all": SkewNormalField(**SKEWED, **ALL),
    "skewed all, vecchia": SkewNormalField(approximation="vecchia", **SKEWED, **ALL),
}


@cache
def fitted(name):
    field = clone(FIELDS[name]).set_params(nu=1.5, covariates=[2], random_state=0)
    return field.fit(X[:80], Y[:80])


def slack(name):
    """A skewed law is a mixture over 8,192 draws, in a few groups where it has members."""
    return 4 * 0.5 / np.sqrt(8192) if "skewed" in name else 1e-3


@pytest.mark.parametrize("name", FIELDS)
def test_the_density_integrates_to_the_cdf_and_to_one(name):
    field = fitted(name)
    low, high = field.predict_quantiles(NEW[:1], [1e-4, 1 - 1e-4])[0]
    grid = np.linspace(low + 1e-9, high - 1e-9, 1201)
    site = np.repeat(NEW[:1], len(grid), axis=0)
    cdf = field.predict_cdf(site, grid)
    mass = cumulative_simpson(np.exp(field.log_predictive_density(site, grid)), x=grid, initial=0)
    np.testing.assert_allclose(mass, cdf - cdf[0], atol=slack(name))
    if field.floor is not None:
        ends = [field.floor - 1, field.ceiling + 1]
        mass += np.exp(field.log_predictive_density(site[:2], ends)).sum()
    assert mass[-1] == pytest.approx(1, abs=slack(name))


@pytest.mark.parametrize("include_noise", [True, False])
@pytest.mark.parametrize("name", FIELDS)
def test_draws_have_the_moments_the_quantiles_and_the_cdf(name, include_noise):
    field, noise = fitted(name), {"include_noise": include_noise}
    draws = field.sample_y(NEW, COUNT, random_state=0, **noise)
    mean, cov = field.predict(NEW, return_cov=True, **noise)
    np.testing.assert_allclose(field.predict(NEW, True, **noise), [mean, cov.diagonal() ** 0.5])
    errors, room = draws - mean[:, None], 2 * slack(name)
    std = np.sqrt(cov.diagonal())
    assert np.all(np.abs(errors.mean(axis=1)) <= (4 / COUNT**0.5 + room) * std)
    products = errors[:, None] * errors
    allowed = 4 * products.std(axis=2) / COUNT**0.5 + room * np.outer(std, std)
    assert np.all(np.abs(products.mean(axis=2) - cov) <= allowed)
    levels, room = [0.03, 0.5, 0.9], 4 * 0.5 / COUNT**0.5 + slack(name)
    for level, y in zip(levels, field.predict_quantiles(NEW, levels, **noise).T, strict=True):
        cdf = field.predict_cdf(NEW, y, **noise)
        np.testing.assert_allclose(np.mean(draws <= y[:, None], axis=1), cdf, atol=room)
        below = field.predict_cdf(NEW, y - 1e-9, **noise)
        assert np.all((below - 1e-3 <= level) & (level <= cdf + 1e-3))
    if field.floor is not None:
        assert field.floor <= draws.min() and draws.max() <= field.ceiling


@pytest.mark.parametrize("name", FIELDS)
def test_a_pickle_and_a_change_of_batch_change_nothing(name):
    field = fitted(name)
    opened = pickle.loads(pickle.dumps(field))
    np.testing.assert_allclose(opened.predict(NEW[2:3]), field.predict(NEW)[2], rtol=1e-9)
    np.testing.assert_allclose(opened.leave_one_out(), field.leave_one_out(), rtol=1e-9)
    assert opened.summary() == field.summary() and opened.members_.equals(field.members_)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "options, tolerance", [({}, 1e-6), ({"drift": "linear"}, 1e-6), ({"floor": 0.0}, 0.05)]
)
def test_leaving_one_out_is_refitting_without_it(options, tolerance, solver):
    # Censored rows keep the pseudo-observations that they had with the row in.
    params = {k: v for k, v in GAUSSIAN.items() if k != "location" or "drift" not in options}
    field = GaussianField(nu=1.5, params=params, optimizer=None, **options, **solver)
    sites, y = SITES[:40], Z[:40] - np.quantile(Z[:40], 0.3)
    table = field.fit(sites, y).leave_one_out()
    for row in np.argsort(y)[[0, 20, 39]]:
        field.fit(np.delete(sites, row, axis=0), np.delete(y, row))
        site = sites[[row]]
        expected = [
            *field.predict(site, return_std=True),
            field.log_predictive_density(site, y[[row]]),
        ]
        found = table.loc[row, ["mean", "std", "log_density"]]
        np.testing.assert_allclose(found, np.ravel(expected), atol=tolerance)
        if y[row] > 0:
            score = norm.ppf(field.predict_cdf(site, y[row]))[0]
            assert table.z[row] == pytest.approx(score, abs=tolerance)
