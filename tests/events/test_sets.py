import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

from skmvn import ConservativeExcursionSet, KernelCovariance, SkewNormalField, conservative_set
from skmvn._events import curves
from tests.field.models import PARAMS, TwoKnots
from tests.problems import excursion_problem, unit_grid

REGRESSOR, X, Y = excursion_problem()
DRAWS = 100_000


def fitted(grid=50, **options):
    return ConservativeExcursionSet(
        REGRESSOR, domain=unit_grid(grid), random_state=0, **options
    ).fit(X, Y)


def joint_curve(is_past):
    """For sites in order of coverage, the share of draws in which the first k are all past."""
    return np.r_[1.0, np.logical_and.accumulate(is_past, axis=1).mean(axis=0)]


def curve_by_simulation(model):
    order = np.argsort(-model.coverage_)[: np.sum(model.coverage_ >= model.confidence)]
    mean, cov = model.estimator_.predict(model.domain_[order], return_cov=True)
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, DRAWS, method="eigh")
    return joint_curve(
        draws > model.threshold if model.side == "above" else draws < model.threshold
    )


def assert_conservative_and_nearly_largest(size, curve, confidence, slack=0.015):
    error = np.sqrt(confidence * (1 - confidence) / DRAWS)
    assert curve[size] >= confidence - 3 * error
    assert size >= np.floor((1 - slack) * (np.sum(curve >= confidence + error) - 1))


@pytest.mark.parametrize(
    "threshold, side, confidence",
    [(0, "above", 0.95), (0.25, "above", 0.95), (0, "below", 0.8), (-0.2, "above", 0.99)],
)
def test_the_set_holds_and_the_pointwise_set_does_not(threshold, side, confidence):
    model = fitted(threshold=threshold, side=side, confidence=confidence)
    curve, size = curve_by_simulation(model), model.mask_.sum()
    assert_conservative_and_nearly_largest(size, curve, confidence)
    assert curve[-1] < confidence - 0.03
    error = np.hypot(model.probability_.rel_error, np.sqrt((1 - confidence) / DRAWS))
    assert abs(model.probability_.value - curve[size]) < 4 * error
    higher = 1 - (1 - confidence) / 3
    assert_conservative_and_nearly_largest(
        np.sum(model.excursion_function_ >= higher), curve, higher, 0.03
    )


def test_the_attributes_fit_together():
    model = fitted()
    assert np.sum(model.coverage_ >= 0.95) == 555 and 426 <= model.mask_.sum() <= 433
    assert model.level_ == model.coverage_[model.mask_].min()
    np.testing.assert_array_equal(model.predict(model.domain_), model.mask_)
    np.testing.assert_array_equal(model.excursion_function_ >= 0.95, model.mask_)
    assert np.isnan(model.excursion_function_[~model.mask_]).all()
    assert abs(model.vorobev_mask_.sum() - model.coverage_.sum()) <= 0.5
    np.testing.assert_array_equal(
        model.vorobev_mask_, model.coverage(model.domain_) >= model.vorobev_level_
    )


@pytest.mark.parametrize("engine", ["anmc", "dense", "vecchia", "tlr", "hierarchical"])
def test_bisection_and_every_factor_agree_with_the_default(engine):
    model, default = fitted(30, engine=engine), fitted(30)
    assert model.probability_.engine == engine
    assert abs(int(model.mask_.sum()) - default.mask_.sum()) <= 0.015 * default.mask_.sum()
    np.testing.assert_array_equal(model.excursion_function_ >= 0.95, model.mask_)


def test_a_large_rough_posterior_goes_to_vecchia(monkeypatch):
    monkeypatch.setattr(curves, "_ALWAYS_LOW_RANK", 100)
    sites, kernel = unit_grid(25), Matern(0.3, nu=0.5)
    mean = 5 - 3 * sites[:, 0] + 0.1 * sites[:, 1]
    found = conservative_set(mean, KernelCovariance(kernel, sites), threshold=0, random_state=0)
    draws = np.random.default_rng(0).multivariate_normal(
        mean, kernel(sites), DRAWS, method="cholesky"
    )
    assert found.probability.engine == "vecchia"
    assert_conservative_and_nearly_largest(
        found.mask.sum(), joint_curve(draws[:, np.argsort(-mean)] > 0), 0.95, 0.04
    )


@pytest.mark.parametrize("side, threshold", [("above", 0.0), ("below", 1.1)])
def test_a_skewed_posterior_gives_its_own_set(side, threshold):
    sites, y, domain = (
        np.array([[0.0], [0.3]]),
        np.array([0.9, 0.6]),
        np.linspace(0, 1.2, 200)[:, None],
    )
    field = SkewNormalField(
        nu=1.5, knots=TwoKnots.knots, params=PARAMS, optimizer=None, random_state=0
    )
    model = ConservativeExcursionSet(
        field, threshold=threshold, side=side, confidence=0.8, domain=domain, random_state=0
    ).fit(sites, y)
    draws = TwoKnots(sites, y).draws(domain, DRAWS)
    is_past = draws > threshold if side == "above" else draws < threshold
    np.testing.assert_allclose(model.coverage_, is_past.mean(axis=0), atol=0.012)
    assert 0 < model.mask_.sum() < 200
    assert_conservative_and_nearly_largest(
        model.mask_.sum(), joint_curve(is_past[:, np.argsort(-model.coverage_)]), 0.8, 0.03
    )


@pytest.mark.parametrize("engine", ["auto", "anmc", "tlr"])
def test_a_posterior_that_is_indefinite_from_rounding(engine):
    sites, domain = np.linspace(0, 1, 12)[:, None], np.linspace(0, 1, 111)[:, None]
    regressor = GaussianProcessRegressor(1e4 * RBF(0.5), optimizer=None)
    model = ConservativeExcursionSet(
        regressor, threshold=0.5, domain=domain, engine=engine, random_state=0
    ).fit(sites, np.sin(5 * sites[:, 0]))
    given = conservative_set(
        *model.estimator_.predict(domain, return_cov=True),
        threshold=0.5,
        engine=engine,
        random_state=0,
    )
    assert (
        list(np.flatnonzero(model.mask_)) == list(np.flatnonzero(given.mask)) == list(range(12, 58))
    )


@pytest.mark.parametrize("engine", ["auto", "anmc", "vecchia"])
def test_noise_free_training_sites_in_the_domain(engine):
    regressor = GaussianProcessRegressor(REGRESSOR.kernel, alpha=0.0, optimizer=None)
    model = ConservativeExcursionSet(
        regressor, domain=np.r_[X, X, unit_grid(8)], engine=engine, random_state=0
    ).fit(X, Y)
    np.testing.assert_array_equal(model.coverage_[:15], Y > 0)
    np.testing.assert_array_equal(model.mask_[:15], Y > 0)


@pytest.mark.parametrize("engine", ["auto", "anmc"])
@pytest.mark.parametrize(
    "mean, cov, size",
    [
        (2, np.eye(50), 0),
        (2 + 1e-6 * np.arange(50), np.eye(50), 2),
        (2, np.ones((50, 50)), 50),
        (1, np.eye(50), 0),
        (9, np.eye(50), 50),
        (0, np.zeros((50, 50)), 50),
    ],
)
def test_empty_and_full_sets_are_ordinary(mean, cov, size, engine):
    found = conservative_set(mean, cov, threshold=0, engine=engine, random_state=0)
    assert found.mask.sum() == size and (found.level == np.inf) == (size == 0)
    assert found.probability.value >= 0.95


def test_a_confidence_too_high_to_sample_is_met_by_a_bound():
    mean = np.linspace(9, 5, 40)
    found = conservative_set(mean, np.eye(40), threshold=0, confidence=1 - 1e-9, random_state=0)
    assert found.mask.sum() == np.sum(-np.cumsum(norm.logcdf(mean)) <= 1e-9)
    assert (found.probability.n_samples, found.probability.engine) == (0, "exact")


def test_a_labelled_mean_is_aligned():
    cov = pd.DataFrame(np.eye(2), list("ab"), list("ab"))
    assert list(conservative_set(pd.Series({"b": 9, "a": 0}), cov, threshold=0).mask) == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"engine": "ep"}, "cannot back a guarantee"),
        ({"engine": "conditioning"}, "cannot back a guarantee"),
        ({"confidence": 95}, "confidence must be"),
        ({"side": "up"}, "side must be"),
        ({"threshold": np.nan}, "threshold must be"),
        ({"cov": 1.6 * np.eye(3) - 0.6}, "not positive semi-definite"),
        ({"cov": np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"mean": [1, 2]}, "mean has length 2"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        conservative_set(**{"mean": 3.0, "cov": np.eye(3), "threshold": 0, **options})
