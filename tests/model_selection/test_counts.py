"""Labels and counts in the scorers, the comparisons, the checks, the events and the maps."""

import numpy as np
import pytest
from scipy import stats
from sklearn import config_context
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmvn import (
    ConservativeExcursionSet,
    CountField,
    GaussianField,
    GPOrthantProbability,
    predict_grid,
)
from skmvn.metrics import crps, log_score
from skmvn.model_selection import compare_models, guarantee_check, moment_check
from tests.field.counts import FEW, NEW, few_rows, given, simulated, unfitted

KINDS = ["probit", "binomial", "poisson"]
TRUE = {"location": 0.0, "scale": 1.0, "length_scale": 0.3, "nugget": 0.0}


def true_model(kind):
    return unfitted(kind).set_params(params=TRUE)


def new_counts(kind):
    """Draws of the counts at `NEW`, one for each weighted draw of the rates; and their sizes."""
    truth, rng = few_rows(kind), np.random.default_rng(1)
    sizes = next(iter(truth.new_sizes.values()), 1)
    if kind == "poisson":
        return rng.poisson(sizes * truth.rates), sizes
    return rng.binomial(sizes, truth.rates), sizes


@pytest.mark.parametrize("kind", KINDS)
def test_the_scorers_are_those_of_simulated_counts(kind):
    truth, counts = few_rows(kind), new_counts(kind)[0]
    steps = [truth.weights @ (counts <= k) - (truth.new_y <= k) for k in range(40)]
    arguments = make_pipeline(FunctionTransformer(), given(kind)), NEW, truth.new_y
    expected = np.mean(np.sum(np.square(steps), axis=0))
    assert -crps(*arguments, **truth.new_sizes) == pytest.approx(expected, rel=0.02)
    expected = np.mean(np.log(truth.weights @ truth.new_masses))
    assert log_score(*arguments, **truth.new_sizes) == pytest.approx(expected, abs=0.02)


def test_the_crps_of_huge_counts_is_that_of_their_rate():
    field, truth = given("poisson"), few_rows("poisson")
    levels = (np.arange(2000) + 0.5) / 2000
    errors = 1.5 - field.predict_quantiles(NEW, levels)
    expected = 2 * np.mean(errors * (levels - (errors < 0)))
    found = -crps(field, NEW, truth.new_y * 0 + 1_500_000, exposure=1e6) / 1e6
    assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_joint_events_are_about_the_rate_and_a_score_is_about_the_counts(kind):
    truth = few_rows(kind)
    model = GPOrthantProbability(unfitted(kind), threshold=0.5, include_noise=True, random_state=0)
    model.fit(FEW, np.where(truth.y, "yes", "no") if kind == "probit" else truth.y, **truth.sizes)
    expected = truth.weights @ (truth.rates >= 0.5).all(axis=1)
    assert model.probability(NEW).value == pytest.approx(expected, abs=0.015)
    counts, sizes = new_counts(kind)
    is_same = ((counts / sizes >= 0.5) == (truth.new_y / sizes >= 0.5)).all(axis=1)
    new_y = np.where(truth.new_y, "yes", "no") if kind == "probit" else truth.new_y
    found = model.score(NEW, new_y, **truth.new_sizes)
    assert found == pytest.approx(np.log(truth.weights @ is_same) / 3, abs=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_a_comparison_scores_each_fold_with_its_own_sizes_and_covers_as_stated(kind):
    X, y, sizes, *_ = simulated(kind, 200)
    other = LogisticRegression() if kind == "probit" else RandomForestRegressor(10, random_state=0)
    y = np.where(y, "present", "absent") if kind == "probit" else y
    folds = KFold(3, shuffle=True, random_state=0)
    table = compare_models([true_model(kind), other], X, y, cv=folds, params=sizes, interval=0.8)
    ours, theirs = table.itertuples()
    assert ours.coverage == pytest.approx(0.8, abs=3 * 0.4 / np.sqrt(200))
    assert ours.rmse < theirs.rmse and np.isfinite(theirs.log_score) == (kind == "probit")
    with config_context(enable_metadata_routing=True):
        scores = cross_val_score(true_model(kind), X, y, cv=folds, scoring=log_score, params=sizes)
    assert ours.log_score == pytest.approx(np.average(scores, weights=[67, 67, 66]))


def test_a_search_routes_the_trials_to_the_fit_and_the_score():
    X, y, sizes, *_ = simulated("binomial", 90)
    grid = {"params": [TRUE | {"length_scale": length} for length in (0.003, 0.3)]}
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(true_model("binomial"), grid, cv=3).fit(X, y, **sizes)
    assert search.best_index_ == 1 and search.best_score_ > 0.5


def test_a_set_is_where_the_prevalence_is_surely_high_and_its_check_uses_the_trials():
    X, y, sizes, new, rates = simulated("binomial", 200)
    model = ConservativeExcursionSet(
        true_model("binomial"), threshold=0.3, domain=new, random_state=0
    )
    mask = model.fit(X, y, **sizes).mask_
    assert mask.sum() > 30 and rates[mask].min() > 0.3
    assert 0 < model.score(X, y, **sizes) <= 1
    table = guarantee_check(model, X, y, cv=4, params=sizes)
    assert table["size"].min() > 0 and table["n_wrong"].sum() <= 1
    # Counts that have nothing to do with their places break the sets of a model that says they do.
    order = np.random.default_rng(0).permutation(200)[:100]
    y[100:], sizes["trials"][100:] = y[order], sizes["trials"][order]
    split = [(np.arange(100), np.arange(100, 200))]
    assert not guarantee_check(model, X, y, cv=split, params=sizes)["held"][0]


def test_maps_and_displays_show_the_probability():
    pytest.importorskip("xarray")
    plot = pytest.importorskip("skmvn.plot")
    field = given("probit")
    grid = predict_grid(field, shape=(3, 2), quantiles=[0.5])
    cells = np.array(
        [[x, y] for y in grid[grid["mean"].dims[0]] for x in grid[grid["mean"].dims[1]]]
    )
    expected = field.predict_proba(cells)[:, 1]
    np.testing.assert_allclose(grid["mean"].to_numpy().ravel(), expected, atol=1e-6)
    np.testing.assert_allclose(
        plot.FieldDisplay.from_estimator(field, cells).mean, expected, atol=1e-6
    )
    X, y, sizes, *_ = simulated("poisson", 400)
    first, second = ({"exposure": part} for part in np.split(sizes["exposure"], 2))
    field = true_model("poisson").fit(X[:200], y[:200], **first)
    display = plot.PredictiveCalibrationDisplay.from_estimator(field, X[200:], y[200:], **second)
    assert np.abs(display.observed - display.levels).max() < stats.kstwo.isf(1e-3, 200)


def test_a_check_by_simulation_draws_counts():
    X = np.random.default_rng(0).random((200, 2))
    y = np.random.default_rng(1).poisson(2 * 3.0, 200)
    flat = TRUE | {"location": np.log(3), "scale": 1e-3}
    field = CountField(params=flat, nu=0.5, anisotropy=None, optimizer=None).fit(X, y, exposure=2)
    variance = moment_check(field, X, y, random_state=0).loc["variance"]
    assert variance["lower"] < 3 / 2 < variance["upper"]
    assert variance["observed"] == pytest.approx(np.var(y / 2))


def test_sizes_are_refused_where_they_mean_nothing():
    with pytest.raises(ValueError, match="trials is given, but ProbitField has no use"):
        log_score(given("probit"), NEW, [0, 1, 0], trials=3)
    with pytest.raises(ValueError, match="noise is given, but CountField has no use"):
        log_score(given("poisson"), NEW, [0, 1, 0], noise=1.0)


def test_the_crps_of_overdispersed_counts():
    rng = np.random.default_rng(0)
    params = TRUE | {"location": np.log(30), "scale": 1e-3, "nugget": 2.5**2}
    field = unfitted("poisson").set_params(params=params).fit(FEW, [3, 900, 30, 0, 12, 70])
    counts = np.sort(
        rng.poisson(30 * np.exp(2.5 * stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)))
    )
    levels = (np.arange(10**5) + 0.5) / 10**5
    expected = 2 * np.mean((40 - counts) * (levels - (counts > 40)))
    assert -crps(field, NEW[:1], [40]) == pytest.approx(expected, rel=0.03)


def test_a_continuous_field_can_be_compared_with_one_of_counts():
    X, y, sizes, *_ = simulated("poisson", 60)
    table = compare_models([true_model("poisson"), GaussianField(nu=1.5)], X, y, cv=2, params=sizes)
    assert table["crps"].idxmin() == "CountField"


def test_a_count_lies_below_a_level_by_the_share_of_its_step():
    plot = pytest.importorskip("skmvn.plot")
    truth, counts = few_rows("poisson"), new_counts("poisson")[0]
    start, end = (truth.weights @ (counts <= truth.new_y - k) for k in (1, 0))
    display = plot.PredictiveCalibrationDisplay.from_estimator(
        given("poisson"), NEW, truth.new_y, **truth.new_sizes
    )
    expected = np.clip((display.levels[:, None] - start) / (end - start), 0, 1).mean(axis=1)
    np.testing.assert_allclose(display.observed, expected, atol=0.03)
