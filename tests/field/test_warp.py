"""Against plain fields of values that are transformed by hand."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import boxcox, inv_boxcox
from scipy.stats import gmean, lognorm

from skmvn import AutoField, GaussianField, SkewNormalField
from tests.field.models import GAUSSIAN, PARAMS, SOLVERS, gaussian_data

X, Z = gaussian_data(400)
Y = 50 * np.exp(Z)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("warp, power", [("log", 0), ("sqrt", 0.5), ("boxcox", -0.3)])
def test_it_is_the_plain_field_of_the_transformed_values(warp, power, solver):
    shared = {"nu": 1.5, "knots": X[90:99], "optimizer": None, "random_state": 0, **solver}
    params, middle = PARAMS | {"skew": 0.4}, gmean(Y[:60])
    field = SkewNormalField(warp=warp, params=params | {"power": power}, **shared)
    plain = SkewNormalField(params=params, **shared).fit(X[:60], boxcox(Y[:60] / middle, power))
    jacobian = (power - 1) * np.log(Y / middle) - np.log(middle)
    expected = plain.log_likelihood_ + jacobian[:60].sum()
    assert field.fit(X[:60], Y[:60]).log_likelihood_ == pytest.approx(expected, abs=1e-4)
    new = 60 + np.flatnonzero(Y[60:90] < np.quantile(Y[:60], 0.7))
    expected = middle * inv_boxcox(plain.predict_quantiles(X[new], [0.1, 0.5]), power)
    np.testing.assert_allclose(field.predict_quantiles(X[new], [0.1, 0.5]), expected, rtol=0.01)
    expected = plain.log_predictive_density(X[new], boxcox(Y[new] / middle, power)) + jacobian[new]
    np.testing.assert_allclose(field.log_predictive_density(X[new], Y[new]), expected, atol=0.03)


def test_the_moments_under_a_log_are_the_lognormal_ones():
    shared = {"nu": 1.5, "params": GAUSSIAN, "optimizer": None}
    plain = GaussianField(**shared).fit(X, np.log(Y / gmean(Y)))
    low = X[np.argsort(Y)[:5]] + 0.01
    mean, cov = plain.predict(low, return_cov=True)
    expected = lognorm(np.sqrt(cov.diagonal()), scale=gmean(Y) * np.exp(mean)).mean()
    mean, found = GaussianField(warp="log", **shared).fit(X, Y).predict(low, return_cov=True)
    np.testing.assert_allclose(mean, expected, rtol=1e-6)
    np.testing.assert_allclose(found, np.outer(expected, expected) * np.expm1(cov), 1e-5, 1e-9)


@pytest.mark.parametrize("power", [0.0, 0.5])
def test_the_power_is_recovered_and_the_criteria_prefer_it(power):
    y = inv_boxcox(Z + 1, power) if power else Y
    field = GaussianField(nu=1.5, warp="boxcox", random_state=0).fit(X, y)
    # Its standard error is up to 0.07.
    assert field.params_["power"] == pytest.approx(power, abs=0.21)
    assert field.bic() < GaussianField(nu=1.5, random_state=0).fit(X, y).bic()


@pytest.mark.parametrize("y", [Y, Y - Y.min(), Z], ids=["positive", "with a zero", "either sign"])
def test_a_change_of_units_changes_nothing(y):
    field = AutoField(nu=1.5, random_state=0).fit(
        X[:80], y[:80] if y.min() else y[:80] - y[:80].min()
    )
    other = AutoField(nu=1.5, random_state=0).fit(1e3 * X[:80] + 5e6, 1e-7 * field.y_train_)
    found = other.predict(1e3 * X[80:99] + 5e6, return_std=True)
    np.testing.assert_allclose(1e7 * np.array(found), field.predict(X[80:99], True), rtol=2e-3)
    assert other.log_likelihood_ == pytest.approx(
        field.log_likelihood_ + 80 * np.log(1e7), abs=0.01
    )


def test_the_mean_stays_near_the_data_under_a_negative_power():
    params = GAUSSIAN | {"power": -0.5, "scale": 2}
    field = GaussianField(nu=1.5, warp="boxcox", params=params, optimizer=None).fit(X, Y)
    mean, std = field.predict([[9.0, 9.0]], return_std=True)
    assert 0 < mean[0] < 2 * Y.max() and std[0] < 5 * Y.max()


def test_a_long_lower_tail_of_negative_values_does_not_swamp_the_mean():
    y = -np.exp(2 * Z)
    field = AutoField(nu=1.5, random_state=0).fit(X[:80], y[:80])
    mean, std = field.predict(X[80:], return_std=True)
    assert field.params_["power"] > 2
    assert np.mean((mean - y[80:]) ** 2) < y.var() and std.max() < 2 * y[:80].std()


@pytest.mark.parametrize("power", [0.5, 3])
def test_below_the_least_value_the_density_is_that_of_the_quantiles(power):
    params = GAUSSIAN | {"power": power}
    field = GaussianField(nu=1.5, warp="boxcox", params=params, optimizer=None).fit(X, -Y)
    far, limit = np.array([[9.0, 9.0]]), -1.1 * Y.max()
    mass = quad(lambda y: np.exp(field.log_predictive_density(far, [y])[0]), 20 * limit, limit)[0]
    assert mass > 1e-4 and field.predict_cdf(far, limit)[0] == pytest.approx(mass, rel=1e-5)
    assert field.predict_quantiles(far, [mass])[0, 0] == pytest.approx(limit, rel=1e-5)


def test_only_measured_rows_carry_a_jacobian():
    is_low, middle = Y[:60] < np.median(Y), gmean(Y[:60])
    shared = {"nu": 1.5, "params": GAUSSIAN, "optimizer": None}
    plain = GaussianField(**shared).fit(X[:60], np.log(Y[:60] / middle), censored=is_low)
    field = GaussianField(warp="log", **shared).fit(X[:60], Y[:60], censored=is_low)
    expected = plain.log_likelihood_ - np.log(Y[:60][~is_low]).sum()
    assert field.log_likelihood_ == pytest.approx(expected, abs=1e-3)


def along_a_covariate(link, new_height, field):
    height = np.random.default_rng(1).random(100)
    field.set_params(covariates=[2], nu=1.5, random_state=0)
    return field.fit(np.c_[X[:100], height], link(height, 0.05 * Z[:100])), [[*X[0], new_height]]


@pytest.mark.parametrize("cls", [GaussianField, AutoField])
def test_a_log_holds_above_the_largest_value(cls):
    field, new = along_a_covariate(lambda h, z: np.exp(2 * h + z), 2, cls(warp="log"))
    mean, std = field.predict(new, return_std=True)
    assert mean[0] == pytest.approx(np.exp(4 + 0.05 * Z[0]), rel=0.05) and std[0] < 0.1 * mean[0]
    levels = np.array([0.01, 0.5, 1 - 1e-6])
    found = [field.predict_cdf(new, y)[0] for y in field.predict_quantiles(new, levels)[0]]
    np.testing.assert_allclose(1 - np.array(found), 1 - levels, 1e-4)


def test_zero_is_no_limit_of_data_that_stay_far_from_it():
    field, new = along_a_covariate(lambda h, z: 15 - 6.5 * h + z, 3.5, AutoField())
    assert field.predict(new)[0] == pytest.approx(15 - 6.5 * 3.5, abs=0.5)


@pytest.mark.parametrize("floor", [None, 0])
def test_an_impossible_value_has_no_mass_unless_it_is_below_a_stated_floor(floor):
    params = GAUSSIAN | {"power": 1, "scale": 3}
    field = GaussianField(nu=1.5, warp="boxcox", floor=floor, params=params, optimizer=None)
    at_zero, below = field.fit(X, Y).log_predictive_density([[3.0, 3.0]] * 2, [0, -1000])
    assert at_zero > -3 and below == (-np.inf if floor is None else at_zero)


@pytest.mark.filterwarnings("ignore:.*equals its least value")
def test_a_pile_of_zeros_does_not_bend_the_warp():
    y = 10 * np.maximum(Z - np.quantile(Z, 0.6), 0) ** 1.5
    errors = [
        np.std(cls(nu=1.5, random_state=0).fit(X[:150], y[:150]).predict(X[150:]) - y[150:])
        for cls in (AutoField, GaussianField)
    ]
    assert errors[0] < 1.05 * errors[1]


def test_a_power_that_the_data_do_not_need_does_not_bend_a_trend():
    field, new = along_a_covariate(lambda h, z: 15 - 6.5 * h + z, 3.5, AutoField())
    plain, _ = along_a_covariate(lambda h, z: 15 - 6.5 * h + z, 3.5, GaussianField())
    assert field.params_["power"] == 1
    assert field.predict(new) == pytest.approx(plain.predict(new), abs=0.01)
    field, _ = along_a_covariate(lambda h, z: np.exp(2 * h + z), 1, AutoField())
    assert field.params_["power"] == pytest.approx(0, abs=0.1)


def test_lognormal_data_have_lognormal_moments_and_keep_a_heavier_tail():
    logs = 3 + 2 * Z
    field = AutoField(nu=1.5, random_state=0).fit(X[:150], np.exp(logs[:150]))
    plain = GaussianField(nu=1.5, random_state=0).fit(X[:150], logs[:150])
    centre, spread = plain.predict(X[150:], return_std=True)
    truth = lognorm(spread, scale=np.exp(centre))
    mean, std = field.predict(X[150:], return_std=True)
    assert np.median(mean / truth.mean()) == pytest.approx(1, abs=0.1)
    assert np.median(std / truth.std()) == pytest.approx(1, abs=0.3)
    assert np.median(1 - field.predict_cdf(X[150:], truth.isf(1e-5))) > 1e-4
