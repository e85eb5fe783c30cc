"""ProbitField and CountField against quadrature and plain simulation."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import logsumexp, ndtr
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmvn import CountField, GaussianField, ProbitField, simultaneous_band
from skmvn._law.families import FAMILIES
from tests.field.counts import FEW, NEW, PARAMS, few_rows, given, simulated, unfitted
from tests.field.models import covariance

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
QUICK = {"nu": 1.5, "anisotropy": None, "n_members": 1, "n_scales": 1, "random_state": 0}
KINDS = ["probit", "binomial", "poisson"]


@pytest.mark.filterwarnings("ignore:The coordinates differ")
@parametrize_with_checks([cls(optimizer="local", **QUICK) for cls in (ProbitField, CountField)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "family, count, size, mean, variance",
    [
        ("poisson", 0, 3.0, 2.0, 60.0),
        ("poisson", 4, 0.5, -9.0, 0.3),
        ("poisson", 3e6, 1e5, 0.0, 4.0),
        ("binomial", 0, 500, 1.0, 25.0),
        ("binomial", 7, 7, -3.0, 0.01),
        ("binomial", 2e6, 5e6, 2.0, 1.0),
    ],
)
def test_the_moments_of_a_count_are_those_of_adaptive_quadrature(
    family, count, size, mean, variance
):
    def density(u):
        if family == "poisson":
            return stats.norm.pdf(u, mean, variance**0.5) * stats.poisson.pmf(
                count, size * np.exp(u)
            )
        return stats.norm.pdf(u, mean, variance**0.5) * stats.binom.pmf(count, size, ndtr(u))

    log_mass, centre, spread = FAMILIES[family].tilted(*np.c_[[count, size, mean, variance]])[:, 0]
    ends = centre + 15 * spread**0.5 * np.array([-1, 1])
    mass, first, second = (
        quad(
            lambda u, k=k: density(u) * ((u - centre) / spread**0.5) ** k,
            *ends,
            epsabs=1e-9 * np.exp(log_mass),
        )[0]
        for k in range(3)
    )
    assert log_mass == pytest.approx(np.log(mass), abs=1e-6)
    assert (first / mass, second / mass) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_few_rows_give_the_posterior_of_plain_simulation(kind, approximation):
    truth = few_rows(kind)
    field = pickle.loads(pickle.dumps(given(kind, approximation=approximation)))
    # EP's own error is about 0.01 in each; the simulation's is a third of that.
    assert field.log_likelihood_ == pytest.approx(truth.log_likelihood, abs=0.02)
    rates = truth.rates
    mean = field.predict_proba(NEW)[:, 1] if kind == "probit" else field.predict(NEW)
    np.testing.assert_allclose(mean, truth.weights @ rates, rtol=0.02)
    quantiles = field.predict_quantiles(NEW, [0.1, 0.9])
    for level, limits in zip([0.1, 0.9], quantiles.T, strict=True):
        np.testing.assert_allclose(truth.weights @ (rates < limits), level, atol=0.015)
        np.testing.assert_allclose(field.predict_cdf(NEW, limits), level, atol=1e-6)
    found = field.log_predictive_density(NEW, truth.new_y, **truth.new_sizes)
    np.testing.assert_allclose(found, np.log(truth.weights @ truth.new_masses), atol=0.03)
    draws = field.sample_y(NEW, 4000, random_state=0)
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 4 * draws.std(axis=1) / np.sqrt(4000))


@pytest.mark.parametrize("kind", KINDS)
def test_leaving_a_row_out_is_fitting_without_it(kind):
    truth = few_rows(kind)
    row = given(kind).leave_one_out().iloc[0]
    others = truth.log_masses[:, 1:].sum(axis=1)
    weights = np.exp(others - logsumexp(others))
    assert row["mean"] == pytest.approx(weights @ truth.own_rates[:, 0], rel=0.02)
    expected = np.log(weights @ np.exp(truth.log_masses[:, 0]))
    assert row["log_density"] == pytest.approx(expected, abs=0.03)


def test_an_engine_gives_the_probits_exact_likelihood():
    field, signs = given("probit"), 2 * few_rows("probit").y - 1
    cov = covariance(FEW, params=PARAMS | {"nugget": 1.0}) * np.outer(signs, signs)
    exact = stats.multivariate_normal.cdf(PARAMS["location"] * signs, cov=cov, rng=0)
    assert field.log_likelihood(engine="dense") == pytest.approx(np.log(exact), abs=0.02)
    X, y, *_ = simulated("probit", 150)
    field = ProbitField(**QUICK).fit(X, y)
    assert field.log_likelihood(engine="dense") == pytest.approx(field.log_likelihood_, abs=0.15)


@pytest.mark.parametrize("kind, size", [("probit", 1300), ("binomial", 200), ("poisson", 700)])
def test_a_fit_finds_the_rates_and_its_intervals_cover_them(kind, size):
    X, y, sizes, new, rates = simulated(kind, size)
    field = (CountField if sizes else ProbitField)(**QUICK).fit(X, y, **sizes)
    low, median, high = field.predict_quantiles(new, [0.05, 0.5, 0.95], include_noise=False).T
    assert np.corrcoef(median, rates)[0, 1] > 0.9
    # The square holds about 60 independent errors.
    assert np.mean((low < rates) & (rates < high)) == pytest.approx(0.9, abs=3 * 0.3 / np.sqrt(60))


def test_the_nugget_is_overdispersion():
    X, _, _, _, _ = simulated("poisson", 300)
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(3 + np.sin(4 * X[:, 0]) + 0.5 * rng.standard_normal(300)))
    nugget = CountField(**QUICK).fit(X, y).params_["nugget"]
    assert nugget == pytest.approx(0.25, abs=4 * 0.3 * np.sqrt(2 / 300))


def test_counts_take_covariates_time_effects_and_another_regressor():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(np.repeat(rng.random((20, 2)), 8, axis=0), columns=["x", "y"])
    X = X.assign(
        day=np.tile(np.arange(8), 20), depth=rng.random(160), boat=rng.integers(5, size=160)
    )
    log_rate = 2 + np.sin(3 * X.x + X.day / 4) - 8 * (X.depth - 0.5) ** 2 + X.boat % 2
    roles = {"covariates": "depth", "time": "day", "random_effects": "boat"}
    trees = HistGradientBoostingRegressor(max_iter=5)
    field = CountField(**roles, **QUICK, mean_estimator=trees, optimizer="local")
    field.fit(X, rng.poisson(3 * np.exp(log_rate)), exposure=3)
    assert "Smooth" in repr(field.kernel_)
    assert np.std(np.log(field.leave_one_out()["mean"]) - log_rate) < 0.2


@pytest.mark.parametrize("labels", [("absent", "present"), (False, True), (-1, 7), (2.0, 1.0)])
def test_any_two_labels_serve(labels):
    y = pd.Series(np.array(labels)[few_rows("probit").y], dtype="category")
    field = ProbitField(
        nu=1.5, anisotropy=None, params=PARAMS | {"location": 0, "nugget": 0}, optimizer=None
    )
    expected = clone(field).fit(FEW, few_rows("probit").y).predict_proba(NEW)
    chances = field.fit(FEW, y).predict_proba(NEW)
    assert field.classes_.tolist() == sorted(labels)
    np.testing.assert_allclose(chances, expected[:, np.argsort(labels)], atol=1e-5)
    np.testing.assert_allclose(ndtr(field.decision_function(NEW)), chances[:, 1])
    assert field.predict(NEW).tolist() == field.classes_[chances.argmax(axis=1)].tolist()


def test_many_columns_that_are_no_places_are_classified_well():
    X, y = load_wine(return_X_y=True)
    X = np.c_[scale(X), np.random.default_rng(0).standard_normal((len(y), 12))]
    models = ProbitField(random_state=0), GaussianProcessClassifier(1.0 * RBF(5.0))
    ours, theirs = (
        log_loss(y[1::2] == 1, model.fit(X[::2], y[::2] == 1).predict_proba(X[1::2]))
        for model in models
    )
    assert ours < theirs
    # Without their prior, the lengths fit the noise and differ a hundredfold.
    assert np.ptp(np.log(models[0].params_["length_scales"])) < 3


def test_classes_that_separate_give_a_finite_and_confident_fit():
    X = np.random.default_rng(0).random((120, 3))
    for column, covariates in ((0, None), (2, [2])):
        field = ProbitField(covariates=covariates, **QUICK).fit(X, X[:, column] > 0.5)
        chances = field.predict_proba([[0.1, 0.5, 0.1], [0.9, 0.5, 0.9]])[:, 1]
        assert 0 < chances[0] < 0.02 and 0.98 < chances[1] < 1
        assert field.params_["scale"] < 20 and np.all(np.abs(field.coef_) < 40)


def test_three_positives_in_a_thousand():
    X = np.random.default_rng(0).random((1000, 2))
    field = ProbitField(**QUICK).fit(X, np.arange(1000) < 3)
    assert 0.001 < field.predict_proba(X[::10])[:, 1].mean() < 0.008


@pytest.mark.parametrize("name, size", [("exposure", 1e7), ("trials", 10**7), ("exposure", 0.03)])
def test_huge_counts_and_mostly_zeros_give_the_rate(name, size):
    X = np.random.default_rng(0).random((200, 2))
    rates = 0.4 + 0.3 * np.sin(4 * X[:, 0])
    y = np.random.default_rng(1).poisson(size * rates * (5 if size < 1 else 1))
    field = CountField(random_state=0, n_members=1).fit(X, y, **{name: size})
    if size > 1:
        # Their log masses are so low that they were taken for a singular covariance.
        assert field.n_evals_ < 1000
        np.testing.assert_allclose(field.predict(X + 1e-3), rates, rtol=0.03)
    else:
        assert np.mean(y == 0) > 0.9
        assert field.predict(X).mean() == pytest.approx(y.mean() / size, rel=0.3)


@pytest.mark.parametrize("kind", ["binomial", "poisson"])
def test_rows_of_no_size_change_nothing(kind):
    truth, field = few_rows(kind), given(kind)
    ((name, sizes),) = truth.sizes.items()
    more = clone(field).fit(
        np.r_[FEW, NEW], np.r_[truth.y, 0, 0, 0], **{name: np.r_[sizes, 0, 0, 0]}
    )
    np.testing.assert_allclose(more.predict(NEW), field.predict(NEW), rtol=1e-3)
    assert more.log_likelihood_ == pytest.approx(field.log_likelihood_, abs=1e-3)
    np.testing.assert_array_equal(more.leave_one_out()["log_density"][-3:], 0)


@pytest.mark.parametrize(
    "cls, y, arguments, message",
    [
        (ProbitField, ["a"] * 4, {}, "one class only, 'a'"),
        (ProbitField, [0, 1, 2, 1], {}, "3 classes; use OneVsRestClassifier"),
        (ProbitField, [0, 1, np.nan, 1], {}, "y.*row 2"),
        (CountField, [0, 0, 0, 0], {}, "y is 0 in every row"),
        (CountField, [2, 2, 2, 2], {"trials": 2}, "equal to trials in every row"),
        (CountField, [0, -1, 2, 1], {}, "y is -1 in row 1; a count cannot be negative"),
        (CountField, [0, 1, 0.25, 1], {"trials": 4}, "y is 0.25 in row 2; give whole counts"),
        (CountField, [0, 1, 5, 1], {"trials": 4}, "y is 5 in row 2.*more successes"),
        (CountField, [0, 1, 5, 1], {"trials": 5.5}, "trials is 5.5 in row 0"),
        (CountField, [0, 1, 5, 1], {"exposure": [1, 0, 1, 1]}, "row 1; its exposure is 0"),
        (CountField, [0, 1, 5, 1], {"exposure": [1, -2, 1, 1]}, "exposure is -2 in row 1"),
        (CountField, [0, 1, 5, 1], {"exposure": [1, 1]}, "exposure has shape"),
        (CountField, [0, 1, 5, 1], {"exposure": 1, "trials": 9}, "Both trials and exposure"),
    ],
)
def test_bad_input_is_named(cls, y, arguments, message):
    with pytest.raises(ValueError, match=message):
        cls().fit(FEW[:4], y, **arguments)


def test_new_counts_need_sizes_of_their_own_kind():
    with pytest.raises(ValueError, match="fitted with trials for each row"):
        given("binomial").log_predictive_density(NEW, [0, 1, 1])
    with pytest.raises(ValueError, match="trials is given, but.*exposure"):
        given("poisson").log_predictive_density(NEW, [0, 1, 1], trials=3)
    with pytest.warns(UserWarning, match="Each is taken as 1"):
        given("poisson").log_predictive_density(NEW, [0, 1, 1])


def test_a_continuous_field_warns_of_a_target_of_0_and_1():
    X, y, *_ = simulated("probit", 40)
    with pytest.warns(UserWarning, match="only 0 and 1.*ProbitField") as caught:
        GaussianField(nu=1.5, random_state=0).fit(X, y)
    assert not any("floor" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:.*not seen in training", "ignore::skmvn.InputWarning")
def test_a_category_with_no_counts_has_a_low_rate():
    X = pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["x", "y"])
    X["habitat"] = ["urban"] * 2 + ["forest"] * 198
    y = np.random.default_rng(1).poisson(5, 200) * (X.habitat == "forest")
    field = CountField(covariates="habitat", **QUICK).fit(X, y)
    assert field.predict(X[:1])[0] < 1.5
    assert field.predict(X[:1].assign(habitat="new"))[0] < 50


@pytest.mark.parametrize("pattern", ["scattered", "patch"])
def test_many_zeros_do_not_blow_the_mean_up(pattern):
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    y = rng.poisson(30, 200) * (rng.random(200) < 0.3 if pattern == "scattered" else X[:, 0] < 0.4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        field = CountField(**QUICK).fit(X, y)
    is_warned = any("too many zeros" in str(warning.message) for warning in caught)
    assert is_warned == (pattern == "scattered")
    assert field.predict(X + 0.01).mean() == pytest.approx(y.mean(), rel=1 if is_warned else 0.3)
    assert field.predict([[1.2, 0.5]])[0] < y.max()
    limits = field.predict_quantiles(X[:3], [0.999])[:, 0]
    np.testing.assert_allclose(field.predict_cdf(X[:3], limits), 0.999)


def test_a_trend_in_the_log_rate_holds_above_the_largest_count():
    X = np.random.default_rng(0).random((150, 3))
    y = np.random.default_rng(1).poisson(np.exp(5 + 2 * X[:, 2]))
    field = CountField(covariates=[2], smooth_covariates=False, **QUICK).fit(X, y)
    assert field.predict([[0.5, 0.5, 2.0]])[0] == pytest.approx(np.exp(9), rel=0.1)


def test_a_band_holds_chances_that_round_to_one():
    X = np.random.default_rng(0).random((90, 2))
    field = ProbitField(random_state=0).fit(X, X[:, 0] > 0.5)
    low, high = simultaneous_band(field, X + 0.01, random_state=0)
    draws = field.sample_y(X + 0.01, 2000, random_state=0).T
    is_held = np.all((low <= draws) & (draws <= high), axis=1)
    assert is_held.mean() > 0.95 - 4 * np.sqrt(0.05 / 2000)


def test_blocks_of_far_clusters_have_the_exact_likelihood():
    truth = few_rows("poisson")
    sizes = np.tile(truth.sizes["exposure"], 2)
    field = unfitted("poisson").fit(np.r_[FEW, FEW + 99], np.r_[truth.y, truth.y], exposure=sizes)
    fitted = field._fitted()
    blocks = replace(fitted.algebra, approximation="blocks", n_neighbors=5)
    likelihood = replace(fitted, algebra=blocks).likelihood(fitted.values, None)
    found = likelihood.evaluate(fitted.values, fitted.form).log_likelihood
    found += fitted.model.warp.log_unit(fitted.data)
    assert len(likelihood.solver.tasks()) == 2
    assert found == pytest.approx(2 * given("poisson").log_likelihood_, abs=1e-6)
