"""Categories that are new, seen once or never measured, against universal kriging by hand."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import cross_val_score

from skmvn import AutoField, GPOrthantProbability, InputWarning, SkewNormalField
from tests.tables.survey import given, survey

TABLE, Y = survey()
NEW = survey(6, seed=1)[0].assign(soil=["peat", "clay", "peat", "chalk", "sand", "loam"])
COVARIATES = {"covariates": ["height", "soil"]}
SOILS = np.array(["clay", "loam", "sand"])


def by_hand(table, y, new):
    """The mean and the covariance of new measurements. Unknown soils are new draws of a soil."""

    def terms(rows):
        indicators = 1.0 * (rows.soil.to_numpy()[:, None] == SOILS)
        indicators[indicators.sum(axis=1) == 0] = 1 / 3
        return np.c_[indicators, rows.height]

    kernel, sites, places = Matern(0.3, nu=1.5), table[["x", "y"]], new[["x", "y"]]
    inverse = np.linalg.inv(kernel(sites) + 0.05 * np.eye(len(y)))
    design, cross = terms(table), kernel(places, sites)
    spread = np.linalg.inv(design.T @ inverse @ design)
    effects = spread @ design.T @ inverse @ y
    left = terms(new) - cross @ inverse @ design
    mean = left @ effects + cross @ inverse @ y
    cov = kernel(places) + 0.05 * np.eye(len(new)) - cross @ inverse @ cross.T
    soil = new.soil.to_numpy()
    is_shared = (soil[:, None] == soil) & ~np.isin(soil, SOILS)
    return mean, cov + left @ spread @ left.T + is_shared * np.var(effects[:3], ddof=1) * 4 / 3


@pytest.mark.filterwarnings("ignore::skmvn.InputWarning")
@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_a_new_category_has_the_average_level_and_their_variance(approximation):
    field = given(**COVARIATES, handle_unknown="prior", approximation=approximation, n_neighbors=70)
    field.fit(TABLE, Y)
    mean, cov = by_hand(TABLE, Y, NEW)
    with pytest.warns(InputWarning, match="'soil'.*'peat', which was not seen.*row 0.*average"):
        found = field.predict(NEW, return_std=True)
    np.testing.assert_allclose(found, [mean, np.sqrt(cov.diagonal())], 1e-6)
    np.testing.assert_allclose(field.predict(NEW, return_cov=True)[1], cov, atol=1e-6)
    draws = field.sample_y(NEW, 20_000, random_state=0)
    error = np.sqrt((np.outer(cov.diagonal(), cov.diagonal()) + cov**2) / 20_000)
    assert np.all(np.abs(np.cov(draws) - cov) < 4.5 * error)


@pytest.mark.filterwarnings("ignore::skmvn.InputWarning", "ignore:The fit ended on a bound")
@pytest.mark.parametrize(
    "field",
    [
        AutoField(nu=1.5, random_state=0, **COVARIATES),
        SkewNormalField(nu=1.5, knots=9, handle_unknown="prior", random_state=0, **COVARIATES),
    ],
)
def test_every_field_is_less_sure_of_a_new_category(field):
    field.fit(TABLE, Y)
    site = NEW.iloc[[0] * 4].assign(soil=[*SOILS, "peat"])
    mean, std = field.predict(site, return_std=True)
    assert mean[3] == pytest.approx(mean[:3].mean(), abs=0.05)
    assert std[3] ** 2 == pytest.approx(np.mean(std[:3] ** 2) + np.var(mean[:3]) * 2, rel=0.35)
    event = GPOrthantProbability(field, threshold=mean[3], random_state=0).fit(TABLE, Y)
    twice = NEW.iloc[[0, 0]].assign(x=NEW.x[0] + [0, 1e-3])
    assert event.probability(twice).value == pytest.approx(0.5, abs=0.06)


def test_a_category_that_one_fold_lacks_stops_only_the_fields_that_are_told_to():
    table = TABLE.assign(soil=["peat", "peat", *TABLE.soil[2:]])
    with pytest.warns(InputWarning, match="'peat'"):
        scores = cross_val_score(AutoField(nu=1.5, optimizer=None, **COVARIATES), table, Y, cv=3)
    assert np.isfinite(scores).all()
    with pytest.raises(ValueError, match="'peat', which was not seen.*handle_unknown='prior'"):
        given(**COVARIATES).fit(TABLE, Y).predict(table)
    with pytest.raises(ValueError, match="handle_unknown must be one of"):
        given(handle_unknown="ignore").fit(TABLE[["x", "y"]], Y)
    with pytest.raises(ValueError, match="'soil' of X contains NaN.*row 1"):
        given(handle_unknown="prior", **COVARIATES).fit(TABLE, Y).predict(NEW.replace("clay", None))


@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
@pytest.mark.parametrize("name", ["peat", "ash"])
def test_a_category_seen_once_is_left_out_as_a_new_one(approximation, name):
    table = TABLE.assign(soil=TABLE.soil.where(TABLE.index != 7, name))
    field = given(**COVARIATES, approximation=approximation, n_neighbors=70).fit(table, Y)
    mean, cov = by_hand(table.drop(7), np.delete(Y, 7), table.loc[[7]])
    found = field.leave_one_out().loc[7]
    np.testing.assert_allclose([found["mean"], found["std"] ** 2], [mean[0], cov[0, 0]], 1e-6)


def test_so_is_an_indicator_that_one_row_alone_has():
    table = TABLE[["x", "y"]].assign(is_peat=TABLE.index == 7)
    found = given(covariates=["is_peat"]).fit(table, Y).leave_one_out().loc[7]
    assert abs(found["mean"] - Y[7]) < 2 * found["std"] < 4 * Y.std()


@pytest.mark.parametrize("soil", ["clay", "sand"])
def test_a_category_wholly_at_the_floor_is_named(soil):
    with pytest.raises(ValueError, match=f"category '{soil}' of the covariate 'soil' is censored"):
        given(floor=0, **COVARIATES).fit(TABLE, np.where(TABLE.soil == soil, 0, Y))
