"""Events of every kind of field, with and without noise, against plain draws of ``sample_y``."""

from functools import cache

import numpy as np
import pytest
from sklearn.frozen import FrozenEstimator

from skmvn import (
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    conservative_set,
    simultaneous_band,
)
from tests.events.test_estimators import assert_matches_share
from tests.field.test_law import FIELDS, LIMITS, X, Y, fitted

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
COUNT, MIDDLE = 40_000, float(np.median(Y))
#: Four standard errors of a share of 0.9.
ROOM = 4 * 0.3 / COUNT**0.5
DOMAIN = X[:80] + 0.01
NAMES = ["warp", "limits", "members", "auto", "all, vecchia, sphere", "skewed limits", "skewed all"]


@cache
def draws_of(name, include_noise):
    return fitted(name).sample_y(DOMAIN, COUNT, 1, include_noise=include_noise).T


def event(cls, name, **options):
    return cls(FrozenEstimator(fitted(name)), random_state=0, **options).fit(X, Y)


def find(name, **options):
    return event(ConservativeExcursionSet, name, domain=DOMAIN, confidence=0.9, **options)


def held(draws, signs, threshold):
    return np.all(signs * (draws - threshold) >= 0, axis=1).mean()


@pytest.mark.parametrize("include_noise", [False, True])
@pytest.mark.parametrize("side", ["above", "below", "either"])
@pytest.mark.parametrize("name", NAMES)
def test_a_set_holds_and_could_be_little_larger(name, side, include_noise):
    model = find(name, threshold=MIDDLE, side=side, include_noise=include_noise)
    draws = draws_of(name, include_noise)
    share = held(draws, model.sign_, MIDDLE)
    assert share > 0.9 - ROOM and share == pytest.approx(model.probability_.value, abs=1.5 * ROOM)
    expected = {"above": {0, 1}, "below": {-1, 0}, "either": {-1, 0, 1}}[side]
    assert set(model.sign_) == expected and np.array_equal(model.sign_ != 0, model.mask_)
    np.testing.assert_array_equal(model.predict(DOMAIN), model.mask_)
    larger = np.argsort(-model.coverage_)[: model.mask_.sum() + 2]
    signs = np.sign(np.median(draws, axis=0) - MIDDLE)
    assert held(draws[:, larger], signs[larger], MIDDLE) < 0.9 + ROOM


@pytest.mark.parametrize("engine", ["dense", "vecchia", "tlr", "hierarchical", "anmc"])
@pytest.mark.parametrize("name", ["all, vecchia, sphere", "skewed warp"])
def test_every_engine_finds_both_sides(name, engine):
    options = {"threshold": MIDDLE, "side": "either", "include_noise": True}
    model = find(name, engine=engine, **options)
    assert held(draws_of(name, True), model.sign_, MIDDLE) > 0.9 - ROOM
    # Bisection on a ratio of two orthant probabilities has wide errors, and so a smaller set.
    least = 0.5 if (name, engine) == ("skewed warp", "anmc") else 0.85
    assert model.mask_.sum() >= least * find(name, **options).mask_.sum()


@pytest.mark.parametrize("include_noise", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_joint_probabilities(name, include_noise):
    draws = draws_of(name, include_noise)
    rows = np.argsort(np.abs((draws >= MIDDLE).mean(axis=0) - 0.7))[:5]
    model = event(GPOrthantProbability, name, threshold=MIDDLE, include_noise=include_noise)
    is_above = draws[:, rows] >= MIDDLE
    assert_matches_share(model.probability(DOMAIN[rows]), is_above.all(axis=1))
    assert_matches_share(model.probability(DOMAIN[rows[:2]], "any"), is_above[:, :2].any(axis=1))
    np.testing.assert_allclose(model.predict(DOMAIN[rows]), is_above.mean(axis=0), atol=0.025)


@pytest.mark.parametrize("name", ["limits", "all, vecchia, sphere", "skewed limits"])
@pytest.mark.parametrize(
    "limit, inward, outward", [("floor", "above", "below"), ("ceiling", "below", "above")]
)
def test_thresholds_at_and_beyond_a_limit(name, limit, inward, outward):
    at, draws = LIMITS[limit], draws_of(name, False)
    beyond = at + (0.1 if limit == "ceiling" else -0.1)
    for threshold, side, expected in [(at, inward, 1), (beyond, inward, 1), (beyond, outward, 0)]:
        model = event(GPOrthantProbability, name, threshold=threshold, side=side)
        assert model.probability(DOMAIN).value == model.probability(DOMAIN, "any").value == expected
        assert np.all(find(name, threshold=threshold, side=side).mask_ == expected)
    rows = np.argsort(np.abs((draws == at).mean(axis=0) - 0.6))[:3]
    model = event(GPOrthantProbability, name, threshold=at, side=outward)
    assert_matches_share(model.probability(DOMAIN[rows]), np.all(draws[:, rows] == at, axis=1))


def test_a_threshold_outside_a_warps_range():
    assert np.all(find("auto", threshold=-1.0, side="either").sign_ == 1)
    assert (
        event(GPOrthantProbability, "warp", threshold=-1.0, side="below")
        .probability(DOMAIN, "any")
        .value
        == 0
    )


@pytest.mark.parametrize("include_noise", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_band_holds_as_often_as_it_says(name, include_noise):
    field, draws = fitted(name), draws_of(name, include_noise)
    lower, upper = simultaneous_band(
        field, DOMAIN, confidence=0.9, include_noise=include_noise, random_state=0
    )
    share = np.all((lower <= draws) & (draws <= upper), axis=1).mean()
    # The band is wider by 2.6 of its own standard errors.
    assert 0.9 - ROOM < share < 0.9 + 2 * ROOM + 0.01 * ("skewed" in name)
    if FIELDS[name].floor is None:
        tails = [field.predict_cdf(DOMAIN, limit, include_noise) for limit in (lower, upper)]
        np.testing.assert_allclose(np.r_[tails[0][lower > 0], 1 - tails[1]], tails[0].min(), 1e-4)


def test_a_band_lies_between_one_sites_and_bonferronis():
    field = fitted("warp")
    one = simultaneous_band(field, DOMAIN[:1], random_state=0)
    np.testing.assert_allclose(
        np.ravel(one), field.predict_quantiles(DOMAIN[:1], [0.025, 0.975], False)[0]
    )
    copies = simultaneous_band(field, DOMAIN[[0] * 50], random_state=0)
    np.testing.assert_allclose(np.array(copies)[:, :1], one, rtol=0.01)
    sure = simultaneous_band(field, DOMAIN, confidence=1 - 1e-7)[0]
    np.testing.assert_allclose(sure, field.predict_quantiles(DOMAIN, [1e-7 / 160], False)[:, 0])


def test_a_given_posterior_on_either_side():
    # Sites 0 and 1 move against each other, and so fail together.
    cov = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]])
    found = conservative_set([1.8, -1.8, 0.1], cov, threshold=0, side="either", random_state=0)
    assert found.sign.tolist() == [1, -1, 0] and found.vorobev_mask.tolist() == [True, False, True]
    assert (
        conservative_set([1.8, -1.8], np.abs(cov[:2, :2]), threshold=0, side="either").mask.sum()
        == 0
    )


def test_the_score_of_either_side_counts_both():
    model = find("auto", threshold=MIDDLE, side="either")
    y = MIDDLE + model.sign_
    y[np.argmin(model.sign_)] = 2 * MIDDLE
    assert model.score(DOMAIN, y) == pytest.approx((model.mask_.sum() - 1 - 9) / 80)


def test_the_default_estimator_counts_the_uncertainty_of_its_parameters():
    sites, y, options = (
        X[:15, :2],
        Y[:15],
        {"threshold": MIDDLE, "side": "either", "random_state": 0},
    )
    default = ConservativeExcursionSet(**options).fit(sites, y)
    plain = ConservativeExcursionSet(GaussianField(random_state=0), **options).fit(sites, y)
    assert len(default.estimator_.members_) == 16 and plain.estimator_.n_members == 1
    assert 0 < default.mask_.sum() < plain.mask_.sum()


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="side must be"):
        GPOrthantProbability(side="either").fit(X, Y)
    with pytest.raises(ValueError, match="include_noise must be"):
        ConservativeExcursionSet(include_noise="yes").fit(X, Y)
    with pytest.raises(ValueError, match="not fitted"):
        simultaneous_band(GaussianField(), X)
    with pytest.raises(ValueError, match="confidence"):
        simultaneous_band(fitted("warp"), X, confidence=95)


def test_sites_on_opposite_sides_that_move_as_one_fail_apart():
    field = fitted("members")
    # One place, with the covariate set a little to each side.
    domain = np.array([[1.2, 0.5, -2.0], [1.2, 0.5, 2.0]])
    draws = field.sample_y(domain, COUNT, 1, include_noise=False).T
    threshold = float(np.median(draws))
    options = {"threshold": threshold, "side": "either", "domain": domain, "confidence": 0.3}
    model = event(ConservativeExcursionSet, "members", **options)
    assert sorted(model.sign_) == [-1, 1]
    assert_matches_share(model.probability_, np.all(model.sign_ * (draws - threshold) >= 0, axis=1))
