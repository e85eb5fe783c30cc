"""Members, the local scale, thinned fits, and whether intervals cover."""

import pickle

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import t as student

from skmvn import AutoField, GaussianField
from skmvn._field.predict.local_scale import _average_tails
from tests.field.models import GAUSSIAN, covariance, gaussian_data, stretch_of

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


def covered(field, X, y):
    low, high = field.predict_quantiles(X, [0.05, 0.95]).T
    return (low <= y) & (y <= high)


def test_members_give_the_posterior_predictive_law_of_a_quadrature():
    X, y = gaussian_data(21, params=GAUSSIAN | {"nugget": 1e-12})
    sites, new, values, ones = X[:20], X[20:], y[:20], np.ones(20)
    spacing = np.median(np.sort(np.linalg.norm(sites[:, None] - sites, axis=2))[:, 1])
    weights, chances, limit = [], [], y[20] + 0.1
    for length in np.geomspace(0.02, 20, 400):
        own = {"scale": 1, "length_scale": length, "nugget": 0}
        cov, cross = covariance(sites, params=own), covariance(sites, new, own)[:, 0]
        inverse = np.linalg.inv(cov)
        total = ones @ inverse @ ones
        level = ones @ inverse @ values / total
        squares = (values - level) @ inverse @ (values - level)
        restricted = -0.5 * (np.linalg.slogdet(cov)[1] + np.log(total) + 19 * np.log(squares))
        weights.append(restricted - np.log(length) - spacing / length)
        share = 1 - cross @ inverse @ cross + (1 - ones @ inverse @ cross) ** 2 / total
        centre = level + cross @ inverse @ (values - level)
        chances.append(student.cdf(limit, 19, centre, np.sqrt(squares / 19 * share)))
    fixed = {"params": {"nugget": 0}, "bounds": {"nugget": "fixed"}}
    field = GaussianField(nu=1.5, n_members=64, random_state=0, **fixed).fit(sites, values)
    weights, logs = softmax(weights), np.log(np.geomspace(0.02, 20, 400))
    spread = np.sqrt(weights @ (chances - weights @ chances) ** 2)
    assert field.predict_cdf(new, limit)[0] == pytest.approx(weights @ chances, abs=3 * spread / 8)
    found, spread = np.log(field.members_.length_scale), np.sqrt(np.cov(logs, aweights=weights))
    assert found.mean() == pytest.approx(weights @ logs, abs=3 * spread / 8)
    assert found.std() == pytest.approx(spread, rel=0.3)


def test_members_are_listed_summarised_and_cheap_to_store():
    X, y = gaussian_data(300)
    field, plain = (GaussianField(n_members=n, random_state=0).fit(X, y) for n in (16, 1))
    assert field.members_.columns.tolist() == ["nu", *field.params_] and len(field.members_) == 16
    assert field.members_.nugget.min() < GAUSSIAN["nugget"] < field.members_.nugget.max()
    assert "90% of 16 members" in field.summary() and len(plain.members_) == 1
    assert len(pickle.dumps(field)) < 1.5 * len(pickle.dumps(plain))


@pytest.mark.parametrize("feature", ["anisotropy", "warp", "covariates", "censoring"])
def test_intervals_cover_on_data_with_each_feature(feature):
    hits = []
    for seed in range(6):
        X, y = gaussian_data(900, seed, stretch_of(4, 30) if feature == "anisotropy" else None)
        options, seen, sides = {"nu": 1.5, "optimizer": "local", "random_state": 0}, None, None
        if feature in ("warp", "censoring"):
            y = np.exp(y)
        if feature == "covariates":
            X, options["covariates"] = np.c_[X, np.random.default_rng(9).normal(size=900)], [2]
            y = y + X[:, 2]
        if feature == "censoring":
            seen = np.maximum(y[:200], np.quantile(y, 0.3))
            sides = seen > y[:200]
        field = AutoField(**options).fit(X[:200], y[:200] if seen is None else seen, censored=sides)
        hits.append(covered(field, X[200:], y[200:]))
    # A variance from 200 rows moves the share by 0.017, so six fits leave an error of 0.008.
    assert np.mean(np.concatenate(hits)) == pytest.approx(0.9, abs=0.024)


def test_a_local_scale_follows_the_roughness_and_costs_even_data_little():
    X, even = gaussian_data(1500)
    y = even + (X[:, 0] > 0.5) * np.random.default_rng(1).normal(size=1500)
    plain, local = (
        GaussianField(nu=1.5, local_scale=flag, random_state=0).fit(X[:500], y[:500])
        for flag in (False, True)
    )
    mean, std = local.predict(X[500:], return_std=True)
    for side in (X[500:, 0] < 0.3, X[500:, 0] > 0.7):
        # The errors differ five times between the sides.
        assert std[side].mean() == pytest.approx((y[500:] - mean)[side].std(), rel=0.3)
    np.testing.assert_allclose(local.predict(X[500:]), plain.predict(X[500:]), atol=1e-9)
    scores = [
        f.fit(X[:500], even[:500]).log_predictive_density(X[500:], even[500:])
        for f in (plain, local)
    ]
    assert scores[1].mean() > scores[0].mean() - 0.01


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr("skmvn._field.fit.thinning._FEWEST_ROWS", 250)


def with_gaps(*kernels):
    """A sum of Matern fields on a grid, and which cells lie in nine square gaps."""
    cells = np.indices((54, 54)).reshape(2, -1).T
    cov = sum(covariance(cells, params=params, nu=nu) for params, nu in kernels)
    y = np.linalg.cholesky(cov) @ np.random.default_rng(0).standard_normal(len(cells))
    return cells * 1.0, y, np.all((cells % 18 >= 5) & (cells % 18 < 13), axis=1)


def test_thinned_fits_fill_gaps_where_no_one_kernel_is_right(small_samples):
    fine = {"scale": 1, "length_scale": 1.6, "nugget": 1e-6}
    X, y, is_gap = with_gaps((fine, np.inf), ({"scale": 1.5, "length_scale": 30, "nugget": 0}, 1.5))
    plain, field = (GaussianField(n_members=n, random_state=0) for n in (1, 4))
    plain.fit(X[~is_gap], y[~is_gap]), field.fit(X[~is_gap], y[~is_gap])
    assert field._fitted().thinned
    is_deep = np.all((X % 18 >= 7) & (X % 18 < 11), axis=1)
    scores = [f.log_predictive_density(X[is_deep], y[is_deep]).mean() for f in (plain, field)]
    assert scores[1] > scores[0] + 0.1
    # The variance passes over too. Here the likeliest kernel's is too large.
    mean, std = field.predict(X[is_deep], return_std=True)
    unblended = plain.predict(X[is_deep], return_std=True)[1]
    misfits = [abs(np.std((y[is_deep] - mean) / each) - 1) for each in (std, unblended)]
    assert misfits[0] < 0.8 * misfits[1]
    # Among the data the likeliest kernel still serves.
    scores = [f.leave_one_out().log_density.median() for f in (plain, field)]
    assert scores[1] == pytest.approx(scores[0], abs=0.01)
    opened = pickle.loads(pickle.dumps(field))
    np.testing.assert_allclose(opened.predict(X[is_deep]), field.predict(X[is_deep]), rtol=1e-9)


def test_gaps_are_filled_on_request_whatever_the_members(small_samples):
    fine = {"scale": 1, "length_scale": 1.6, "nugget": 1e-6}
    X, y, is_gap = with_gaps((fine, np.inf), ({"scale": 1.5, "length_scale": 30, "nugget": 0}, 1.5))
    is_deep = np.all((X % 18 >= 7) & (X % 18 < 11), axis=1)

    def score(**options):
        field = GaussianField(nu=2.5, random_state=0, **options).fit(X[~is_gap], y[~is_gap])
        return field.log_predictive_density(X[is_deep], y[is_deep]).mean()

    assert score(fill_gaps=True) > score(n_members=4, fill_gaps=False) + 0.1


def test_the_spread_in_a_gap_follows_the_roughness_of_the_thinned_sample(small_samples):
    fine = {"scale": 1, "length_scale": 1.6, "nugget": 1e-6}
    X, y, is_gap = with_gaps((fine, np.inf), ({"scale": 1.5, "length_scale": 30, "nugget": 0}, 1.5))
    y = (y - y.mean()) * np.where(X[:, 0] < 27, 1, 3)
    field = GaussianField(nu=2.5, fill_gaps=True, local_scale=True, random_state=0)
    std = field.fit(X[~is_gap], y[~is_gap]).predict([[8.5, 26.5], [44.5, 26.5]], return_std=True)[1]
    assert field._fitted().thinned and std[1] > 1.5 * std[0]


def test_no_thinned_fit_is_kept_where_the_kernel_is_right(small_samples):
    X, y, is_gap = with_gaps(({"scale": 1, "length_scale": 8, "nugget": 0.01}, 1.5))
    assert (
        not GaussianField(n_members=4, random_state=0).fit(X[~is_gap], y[~is_gap])._fitted().thinned
    )


def test_under_a_warp_each_side_gets_its_own_tail():
    X, z = gaussian_data(900, params=GAUSSIAN | {"nugget": 1e-6})
    rng = np.random.default_rng(0)
    sizes = np.where(
        rng.random(900) < 0.5, -np.abs(rng.standard_t(3, 900)), np.abs(rng.normal(size=900))
    )
    field = GaussianField(nu=1.5, warp="log", local_scale=True, random_state=0)
    low, middle, high = np.log(
        field.fit(X, np.exp(z + 0.3 * sizes)).predict_quantiles(X[:9], [0.001, 0.5, 0.999])
    ).T
    # Those quantiles of the two laws are 10.2 and 3.1.
    assert np.all(middle - low > 1.5 * (high - middle))


def test_given_parameters_have_no_intervals():
    X = np.linspace(0, 1, 30)[:, None]
    params = {"location": 0, "scale": 1, "length_scale": 0.3, "nugget": 0.01}
    field = GaussianField(nu=np.inf, params=params, optimizer=None, n_members=16, random_state=0)
    summary = field.fit(X, np.sin(5 * X[:, 0])).summary()
    assert "[" not in summary and "90%" not in summary and "no intervals" in summary


def test_with_the_variance_integrated_out_a_prediction_is_students():
    X, y = gaussian_data(6)
    held = {"length_scale": 0.3, "nugget": 0}
    options = {"params": held, "bounds": dict.fromkeys(held, "fixed"), "random_state": 0}
    field, new = GaussianField(nu=1.5, n_members=4, **options).fit(X, y), np.array([[0.5, 0.5]])
    unit = {"scale": 1, **held}
    inverse, cross = np.linalg.inv(covariance(X, params=unit)), covariance(X, new, unit)[:, 0]
    level = inverse.sum(axis=0) @ y / inverse.sum()
    variance = 1 - cross @ inverse @ cross + (1 - inverse.sum(axis=0) @ cross) ** 2 / inverse.sum()
    centre = level + cross @ inverse @ (y - level)
    scale = np.sqrt((y - level) @ inverse @ (y - level) / 5 * variance)
    found = field.predict_quantiles(new, [0.001, 0.9])[0]
    np.testing.assert_allclose(found, student.ppf([0.001, 0.9], 5, centre, scale), 1e-5)


def test_one_tail_stands_for_all_the_plausible_ones_far_out():
    """Where the data cannot choose, the chance of six deviations is about the prior's average."""
    dfs, weights = np.array([3, 4, 6, 10, 20, 200]), np.array([1, 1, 1, 1, 1, 3]) / 8
    chosen = _average_tails(lambda tails: 0.0, may_differ=False)
    ratio = student.sf(6, chosen.upper) / (weights @ student.sf(6, dfs))
    assert 1 < ratio < 2.5
