"""Every kernel and observation law, on both solvers, against independent dense NumPy."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm, truncnorm

from skmvn import GaussianField, GPOrthantProbability, KernelCovariance, SkewNormalField
from skmvn._core.runtime import Progress
from skmvn._field.fit.objective import Counter, Objective
from skmvn._field.fit.space import Space
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.parameters import Choices
from tests.field.kernels import CASES, readings
from tests.field.models import SOLVERS
from tests.field.recipes import InstrumentNoise, SometimesWorse

pytestmark = pytest.mark.filterwarnings("error::skmvn.InputWarning")

LOCATION, NUGGET = 5.0, 0.3
TRAIN = readings(8, 5)
# Known stations on new days, and new stations on known days.
NEW = pd.concat([TRAIN[:7].assign(day=TRAIN.day[:7] + 1), readings(2, 2, 1, first_station=8)])


def simulate(case):
    cov = case.covariance(TRAIN, TRAIN) + NUGGET * np.eye(len(TRAIN))
    return np.random.default_rng(0).multivariate_normal(np.full(len(TRAIN), LOCATION), cov), cov


def fitted(case, solver, cls=GaussianField, **options):
    """Through a pickle, so that everything is checked of the stored model."""
    params = {"location": LOCATION, "nugget": NUGGET} | options.pop("params", {})
    field = cls(kernel=case.kernel, params=params, optimizer=None, random_state=0, **solver)
    field.set_params(**options).fit(TRAIN, simulate(case)[0])
    return pickle.loads(pickle.dumps(field))


def posterior(case):
    y, cov = simulate(case)
    cross = case.covariance(NEW, TRAIN)
    gain = np.linalg.solve(cov, cross.T).T
    return LOCATION + gain @ (y - LOCATION), case.covariance(NEW, NEW) - gain @ cross.T


def assert_has_moments(draws, mean, cov):
    count, variance = draws.shape[1], cov.diagonal()
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 4.5 * np.sqrt(variance / count))
    error = np.sqrt((np.outer(variance, variance) + cov**2) / count)
    assert np.all(np.abs(np.cov(draws) - cov) < 4.5 * error)


def assert_keeps_the_contract(case, field, tolerance):
    """The likelihood, prediction, leaving out and draws."""
    y, cov = simulate(case)
    expected = multivariate_normal(np.full(len(y), LOCATION), cov).logpdf(y)
    assert field.log_likelihood_ == pytest.approx(expected, abs=tolerance)

    mean, joint = posterior(case)
    noisy = joint + NUGGET * np.eye(len(NEW))
    np.testing.assert_allclose(field.predict(NEW), mean, atol=tolerance)
    np.testing.assert_allclose(
        field.predict(NEW, return_std=True)[1] ** 2, noisy.diagonal(), tolerance
    )
    found = field.predict(NEW, return_cov=True, include_noise=False)[1]
    np.testing.assert_allclose(found, joint, atol=tolerance)

    precision, left_out = np.linalg.inv(cov), field.leave_one_out()
    errors = precision @ (y - LOCATION) / precision.diagonal()
    np.testing.assert_allclose(left_out["mean"], y - errors, atol=tolerance)
    np.testing.assert_allclose(left_out["std"] ** -2, precision.diagonal(), tolerance)

    assert_has_moments(field.sample_y(NEW, 8000, random_state=0), mean, noisy)
    prior = case.covariance(NEW, NEW) + NUGGET * np.eye(len(NEW))
    assert_has_moments(field.sample_y(NEW, 8000, 0, conditional=False), LOCATION, prior)


def assert_gradient_is_right(field, form):
    """Against differences of the value, which the contract checks against NumPy."""
    stored = field._fitted()
    space = Space(stored.model, stored.data, Choices({}, {}), field.nu_, form)
    likelihood = stored.likelihood(stored.values, None)
    objective = Objective(likelihood, space, Counter(Progress(False, "", "")), tolerance=1e-9)
    point = space.point(stored.values) + 0.05 * space.is_free
    steps = 1e-5 * np.eye(len(point))[space.is_free]
    rises = [objective(point + h, False)[0] - objective(point - h, False)[0] for h in steps]
    assert np.abs(rises).min() > 1e-9
    slope = objective(point, True)[1][space.is_free]
    np.testing.assert_allclose(slope, np.array(rises) / 2e-5, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS, ids=["dense", "vecchia"])
@pytest.mark.parametrize("name", CASES)
def test_every_kernel_keeps_the_contract_with_plain_noise(name, solver):
    assert_keeps_the_contract(CASES[name], fitted(CASES[name], solver), 1e-7)


@pytest.mark.parametrize("solver", SOLVERS, ids=["dense", "vecchia"])
@pytest.mark.parametrize("name", CASES)
def test_every_kernel_keeps_it_under_the_recipes_law(name, solver, monkeypatch):
    monkeypatch.setattr("skmvn._field.fit.building.Censoring", InstrumentNoise)
    field = fitted(CASES[name], solver, params={"nugget": 0.1, "instrument": NUGGET - 0.1})
    # Expectation propagation stops at 1e-5.
    assert_keeps_the_contract(CASES[name], field, 1e-4)
    if name == "product":
        assert_gradient_is_right(field, ClosedForm())


@pytest.mark.parametrize("solver", SOLVERS, ids=["dense", "vecchia"])
@pytest.mark.parametrize("name", CASES)
def test_every_kernel_keeps_it_with_one_censored_row(name, solver):
    """For one such row, expectation propagation has the exact mass, means and variances."""
    case = CASES[name]
    y, cov = simulate(case)
    field = fitted(case, solver).fit(TRAIN, y, censored=np.arange(len(y)) == 0)
    gain = np.linalg.solve(cov[1:, 1:], cov[1:, 0])
    centre, deviation = LOCATION + gain @ (y[1:] - LOCATION), np.sqrt(cov[0, 0] - gain @ cov[1:, 0])
    others = multivariate_normal(np.full(len(y) - 1, LOCATION), cov[1:, 1:]).logpdf(y[1:])
    expected = others + norm.logcdf(y[0], centre, deviation)
    assert field.log_likelihood_ == pytest.approx(expected, abs=1e-6)
    assert field.leave_one_out()["mean"][0] == pytest.approx(centre)

    value, variance = truncnorm.stats(-np.inf, (y[0] - centre) / deviation, centre, deviation)
    weight = np.linalg.solve(cov, case.covariance(TRAIN, NEW))[0]
    mean, joint = posterior(case)
    found = field.predict(NEW, return_cov=True, include_noise=False)
    np.testing.assert_allclose(found[0], mean + weight * (value - y[0]), atol=1e-4)
    np.testing.assert_allclose(found[1], joint + variance * np.outer(weight, weight), atol=1e-4)


@pytest.mark.parametrize("solver", [SOLVERS[0], SOLVERS[1] | {"n_neighbors": 6}])
@pytest.mark.parametrize("name", CASES)
def test_every_kernel_has_its_gradient(name, solver):
    field = fitted(CASES[name], solver)
    assert_gradient_is_right(field, ClosedForm())
    has_sole_scale = field._fitted().model.kernel.sole_scale is not None
    assert_gradient_is_right(field, ClosedForm(True, True, has_sole_scale, is_integrated=True))


@pytest.mark.parametrize("solver", SOLVERS, ids=["dense", "vecchia"])
def test_a_kernel_goes_with_knots_a_warp_covariates_and_censoring(solver):
    options = {"knots": 5, "warp": "boxcox", "floor": 3.5, "covariates": ["height"]}
    field = fitted(CASES["product of sums"], solver, SkewNormalField, params={"skew": 1}, **options)
    assert_gradient_is_right(field, replace(ClosedForm(), coef=True, is_integrated=True))


# A smooth term is standardised by the table that it is given, which here is another.
@pytest.mark.parametrize("name", [name for name in CASES if name != "smooth"])
def test_kernel_covariance_and_the_fitted_kernel_are_the_same_covariance(name):
    case = CASES[name]
    for kernel in (case.kernel, fitted(case, SOLVERS[0]).kernel_):
        found = KernelCovariance(kernel, NEW).toarray()
        np.testing.assert_allclose(found, case.covariance(NEW, NEW), atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS, ids=["dense", "vecchia"])
def test_a_joint_probability_follows_a_sum(solver):
    case = CASES["product of sums"]
    mean, joint = posterior(case)
    draws = np.random.default_rng(0).multivariate_normal(mean, joint, 100_000)
    threshold = np.median(draws.min(axis=1))
    event = GPOrthantProbability(fitted(case, solver), threshold=threshold, random_state=0)
    found = event.fit(TRAIN, simulate(case)[0]).probability(NEW)
    assert abs(found.value - 0.5) < 4 * np.hypot(found.rel_error / 2, 0.5 / np.sqrt(100_000))


def test_a_new_row_has_the_whole_mixture_of_its_law(monkeypatch):
    monkeypatch.setattr("skmvn._field.fit.building.Censoring", SometimesWorse)
    field = fitted(CASES["product"], SOLVERS[0], params={"instrument": 0.2})
    mean, std = field.predict(NEW, return_std=True, include_noise=False)
    narrow, wide = (norm.pdf(3, scale=np.sqrt(std**2 + NUGGET + own)) for own in (0.2, 0.8))
    found = field.log_predictive_density(NEW, mean + 3)
    np.testing.assert_allclose(found, np.log(0.8 * narrow + 0.2 * wide), 1e-6)
    assert_gradient_is_right(field, ClosedForm())
