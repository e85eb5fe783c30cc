"""Wild rows and copies of rows."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skmvn import AutoField, GaussianField
from tests.field.models import gaussian_data

X, Z = gaussian_data(500)
NEW, TRUTH = X[200:], 10 + Z[200:]
X, Y = X[:200], 10 + Z[:200]
WILD = [3, 50, 120, 177]
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


def spoilt(change):
    y = Y.copy()
    y[WILD] = change(y[WILD])
    return y


@pytest.mark.filterwarnings("ignore::skmvn.InputWarning")
@pytest.mark.parametrize("change", [lambda y: 10 * y, lambda y: y + [8, -8, 5, -5], lambda y: -99])
@pytest.mark.parametrize("field", [AutoField(nu=1.5), GaussianField(nu=1.5, robust=True)])
def test_wild_rows_are_found_and_the_map_is_that_of_the_others(field, change):
    field.set_params(random_state=0).fit(X, spoilt(change))
    found, chances = field.predict(NEW), field.outlier_probability_
    assert np.flatnonzero(chances > 0.5).tolist() == WILD
    clean = field.fit(np.delete(X, WILD, axis=0), np.delete(Y, WILD)).predict(NEW)
    np.testing.assert_allclose(found, clean, atol=0.01)


def test_wild_rows_still_count_in_a_new_measurement_and_in_the_likelihood():
    y = spoilt(lambda y: y + [8, -8, 6, -6])
    table = pd.DataFrame(X, columns=["x", "y"], index=np.arange(200) + 1000)
    field = GaussianField(nu=1.5, robust=True, random_state=0).fit(table, y)
    field = pickle.loads(pickle.dumps(field))
    mean = field.predict(table[:5])
    # One in fifty is wild, and about a third of those lie 4 above the field.
    assert 1 - field.predict_cdf(table[:5], mean + 4) == pytest.approx(0.02 / 3, rel=0.3)
    assert np.all(field.predict_cdf(table[:5], mean + 4, include_noise=False) > 1 - 1e-9)
    left_out = field.leave_one_out()
    assert left_out.index.equals(table.index)
    assert sorted(left_out.log_density.nsmallest(4).index - 1000) == WILD
    others = GaussianField(nu=1.5, random_state=0).fit(np.delete(X, WILD, 0), np.delete(y, WILD))
    assert -50 < field.log_likelihood_ - others.log_likelihood_ < 4 * np.log(0.02)
    assert "4 wild rows" in field.summary()


@pytest.mark.filterwarnings("ignore:Row .* contradicts")
def test_a_hot_spot_whose_neighbours_agree_is_not_wild():
    sites = np.r_[X, X[:1] + [0.01, 0]]
    y = np.r_[Y, Y[0]]
    y[[0, 200]] += [9, 6]
    field = GaussianField(nu=1.5, robust=True, random_state=0).fit(sites, y)
    assert field.outlier_probability_[[0, 200]].max() < 0.5


def test_errors_within_the_spread_of_y_do_not_make_auto_field_robust():
    y = spoilt(lambda y: y + [1.8, -1.8, 1.8, -1.8])
    options = {"nu": 1.5, "n_members": 1, "random_state": 0}
    assert AutoField(robust=True, **options).fit(X, y).outlier_probability_.max() > 0.5
    assert not AutoField(**options).fit(X, y).outlier_probability_.any()


def test_the_only_rows_of_a_category_are_kept():
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "soil": "clay"})
    table.loc[WILD[:2], "soil"] = "peat"
    field = GaussianField(covariates="soil", nu=1.5, robust=True, random_state=0)
    with pytest.warns(UserWarning, match="contradicts"):
        field.fit(table, spoilt(lambda y: y + [20, -20, 20, -20]))
    assert field.coef_.index.tolist() == ["soil_peat"] and "2 wild rows" in field.summary()


@pytest.mark.parametrize("rounding", [12, 0])
def test_copies_change_nothing(rounding):
    y = Y[:100].round(rounding)
    rows = np.r_[np.arange(100), np.random.default_rng(0).integers(100, size=100)]
    once, twice = (AutoField(random_state=0).fit(X[own], y[own]) for own in (rows[:100], rows))
    np.testing.assert_allclose(twice.predict(NEW, True), once.predict(NEW, True), 1e-9)
    np.testing.assert_allclose(twice.leave_one_out(), once.leave_one_out().iloc[rows], 1e-9)


def test_rounded_readings_that_agree_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    y = np.round(np.repeat(Y[:20], 15) + 0.7 * rng.standard_normal(300))
    field = AutoField(nu=1.5, n_members=1, random_state=0).fit(np.repeat(X[:20], 15, axis=0), y)
    assert "300 sites" in field.summary()


def test_repeated_readings_give_each_station_an_offset():
    rng = np.random.default_rng(0)
    y = np.repeat(Y[:80], 3) + 0.01 * rng.standard_normal(240)
    field = AutoField(nu=1.5, random_state=0).fit(np.repeat(X[:80], 3, axis=0), y)
    # The stations' own noise has a standard deviation of 0.2.
    assert "Same" in repr(field.kernel_)
    assert np.mean(np.abs(field.predict_cdf(NEW, TRUTH) - 0.5) < 0.475) > 0.88


def test_a_wild_row_does_not_vouch_for_its_wild_neighbour():
    # The second's nearest row is the first, but the first's is a regular one.
    sites = np.r_[X, X[:1] + [0.004, 0], X[:1] + [0.012, 0]]
    y = np.r_[spoilt(lambda y: 10 * y), 10 * Y[0], 10 * Y[0] + 1]
    field = GaussianField(nu=1.5, warp="boxcox", robust=True, random_state=0).fit(sites, y)
    assert np.flatnonzero(field.outlier_probability_ > 0.5).tolist() == [*WILD, 200, 201]
    assert np.sqrt(np.mean((field.predict(NEW) - TRUTH) ** 2)) < 0.5


def smooth(seed, size=200):
    rng = np.random.default_rng(seed)
    sites = rng.random((size, 2))
    return rng, sites, np.sin(4 * sites[:, 0]) + np.cos(5 * sites[:, 1])


@pytest.mark.filterwarnings("ignore:Row .* contradicts", "ignore::skmvn.InputWarning")
@pytest.mark.parametrize("fault", ["constant", "units", "cluster"])
def test_a_warp_or_a_cluster_does_not_hide_wild_rows(fault):
    rng, sites, f = smooth(6 if fault == "constant" else 2)
    y = f + 0.1 * rng.standard_normal(200)
    rows = (
        np.argsort(np.linalg.norm(sites - 0.5, axis=1))[[0, 8, 16]]
        if fault == "cluster"
        else np.arange(5)
    )
    y = np.exp(y) if fault == "units" else y
    y[rows] = {"constant": 100, "units": 1000 * y[rows], "cluster": -9999}[fault]
    field = AutoField(random_state=0).fit(sites, y)
    assert set(np.flatnonzero(field.outlier_probability_ > 0.5)) == set(rows)


@pytest.mark.filterwarnings("ignore:.*equals its least value")
@pytest.mark.parametrize("seed", range(3))
def test_the_positive_rows_among_many_zeros_are_not_wild(seed):
    rng, sites, _ = smooth(seed)
    y = rng.exponential(1, 200) * (rng.random(200) < 0.2)
    field = AutoField(nu=1.5, n_members=1, random_state=0).fit(sites, y)
    assert not field.outlier_probability_.any()


@pytest.mark.parametrize("change", ["one differs", "float32", "shifted", "few"])
def test_copies_count_once_when_they_are_not_quite_all_alike(change):
    rng, sites, f = smooth(0, 19 if change == "few" else 100)
    y = np.round(2 * f + rng.standard_normal(len(f)))
    second = {"float32": sites.astype(np.float32), "shifted": sites + 1e-7}.get(change, sites)
    again = y + (np.arange(len(y)) == 0) * (change == "one differs")
    field = GaussianField(nu=1.5, robust=True, random_state=0)
    twice = field.fit(np.r_[sites, second], np.r_[y, again]).predict(NEW, return_std=True)[1]
    once = field.fit(sites, y).predict(NEW, return_std=True)[1]
    np.testing.assert_allclose(twice, once, rtol=0.05)
