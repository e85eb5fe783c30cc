"""Covariates and drift, against generalised least squares by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import AutoField, ConservativeExcursionSet, GaussianField, SkewNormalField
from skmvn.metrics import log_score
from skmvn.model_selection import SpatialKFold, compare_models
from tests.field.models import GAUSSIAN, SOLVERS, covariance, gaussian_data, stretch_of

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
SITES, FIELD = gaussian_data(60)
RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "height": RNG.normal(500, 100, 60),
        "east": SITES[:, 0],
        "soil": RNG.choice(["clay", "peat", "sand"], 60),
        "north": SITES[:, 1],
    }
)
DESIGN = np.c_[np.ones(60), FRAME.height, FRAME.soil == "peat", FRAME.soil == "sand", SITES]
Y = FIELD + DESIGN @ [1, 0.02, -2, 1, 3, 0]
COVARIATES = {"covariates": ["height", "soil"], "random_state": 0}


@pytest.mark.parametrize("solver", SOLVERS)
def test_coefficients_and_predictions_are_those_of_universal_kriging(solver):
    known = {name: GAUSSIAN[name] for name in ("scale", "length_scale", "nugget")}
    field = GaussianField(nu=1.5, drift="linear", params=known, optimizer=None, **COVARIATES)
    field.set_params(**solver).fit(FRAME[:50], Y[:50])
    F, cov, cross = DESIGN[:50], covariance(SITES[:50]), covariance(SITES[50:], SITES[:50])
    information = F.T @ np.linalg.solve(cov, F)
    beta = np.linalg.solve(information, F.T @ np.linalg.solve(cov, Y[:50]))
    assert field.coef_.index.tolist() == ["height", "soil_peat", "soil_sand", "east", "north"]
    np.testing.assert_allclose([field.params_["location"], *field.coef_], beta, rtol=1e-7)
    expected = multivariate_normal(F @ beta, cov).logpdf(Y[:50])
    assert field.log_likelihood_ == pytest.approx(expected)
    weights = np.linalg.solve(cov, cross.T).T
    left = DESIGN[50:] - weights @ F
    mean, found = field.predict(FRAME[50:], return_cov=True)
    np.testing.assert_allclose(mean, weights @ Y[:50] + left @ beta, rtol=1e-7)
    expected = covariance(SITES[50:]) - weights @ cross.T
    np.testing.assert_allclose(found, expected + left @ np.linalg.solve(information, left.T), 1e-5)


@pytest.mark.parametrize("cls", [GaussianField, SkewNormalField])
def test_a_fit_recovers_the_coefficients_in_any_units(cls):
    field = cls(nu=1.5, **COVARIATES).fit(FRAME, Y)
    # The noise, of deviation 0.2 to 0.3, over the root of the rows, four times.
    np.testing.assert_allclose(field.coef_ * [100, 1, 1], [2, -2, 1], atol=0.35)
    feet = FRAME.assign(height=3.28 * FRAME.height + 1e6)
    other = cls(nu=1.5, **COVARIATES).fit(feet, Y)
    np.testing.assert_allclose(other.coef_ * [3.28, 1, 1], field.coef_, rtol=1e-3)
    np.testing.assert_allclose(other.predict(feet), field.predict(FRAME), atol=2e-3)
    assert field.aic() == pytest.approx(2 * (len(field.params_) + 3) - 2 * field.log_likelihood_)


def test_positions_names_and_categorical_columns_mean_the_same():
    expected = GaussianField(**COVARIATES).fit(FRAME, Y).predict(FRAME)
    coded = FRAME.assign(soil=pd.Categorical(pd.factorize(FRAME.soil)[0]))
    for X in (FRAME.to_numpy(), coded):
        field = GaussianField(covariates=[0, 2], random_state=0).fit(X, Y)
        np.testing.assert_allclose(field.predict(X), expected, atol=1e-3)


def test_a_drift_runs_across_the_date_line():
    X = np.c_[170 + 20 * SITES[:, 0], 10 * SITES[:, 1]]
    wrapped = np.c_[(X[:, 0] + 180) % 360 - 180, X[:, 1]]
    field = GaussianField(metric="geographic", drift="linear", random_state=0)
    field.fit(wrapped, 2 * X[:, 0] + 0.1 * FIELD)
    np.testing.assert_allclose(field.coef_, [2, 0], atol=0.05)
    assert field.predict([[-165, 5]])[0] == pytest.approx(390, abs=1)


def test_text_columns_pass_through_pipelines_searches_comparisons_and_events():
    scaling = make_column_transformer(
        (StandardScaler(), ["height"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scaling, AutoField(nu=1.5, **COVARIATES))
    search = GridSearchCV(pipeline, {"autofield__warp": [None, "sqrt"]}, scoring=log_score, cv=2)
    models = {"search": search, "skewed": SkewNormalField(nu=1.5, **COVARIATES)}
    cv = SpatialKFold(3, covariates=["height", "soil"], random_state=0)
    assert compare_models(models, FRAME, Y, cv=cv).rmse.max() < 0.4 * Y.std()
    found = ConservativeExcursionSet(pipeline, threshold=12, random_state=0).fit(FRAME, Y)
    assert found.mask_.sum() > 10 and np.all(Y[found.mask_] > 12)


@pytest.mark.parametrize(
    "X, covariates, message",
    [
        (FRAME, ["height", "rock"], "covariates.*'rock'"),
        (FRAME, [0, 2, 9], "covariates.*9"),
        (FRAME.to_numpy(), ["soil"], "covariates.*'soil'"),
        (FRAME, ["height"], "X holds text.*covariates"),
        (FRAME, list(FRAME), "no coordinate"),
        (FRAME.assign(height=np.r_[np.nan, Y[1:]]), [0, 2], "'height'.*row 0"),
        (FRAME.assign(soil=[None, *FRAME.soil[1:]]), [0, 2], "'soil'.*row 0"),
        (FRAME.assign(feet=3 * FRAME.height), [0, 2, 4], r"\['height', 'feet'\] are collinear"),
        (FRAME.assign(height=1.0), [0, 2], r"\['height'\] are collinear"),
        (FRAME.assign(soil=FRAME.index.astype(str)), [0, 2], "'soil' has 60 categories"),
    ],
)
def test_bad_covariates_are_named(X, covariates, message):
    with pytest.raises(ValueError, match=message):
        GaussianField(covariates=covariates).fit(X, Y)


def test_new_rows_need_their_covariates_and_known_categories():
    field = GaussianField(optimizer=None, **COVARIATES).fit(FRAME, Y)
    with pytest.raises(ValueError, match="'soil'.*'loam', which was not seen"):
        field.predict(FRAME.assign(soil="loam"))
    with pytest.raises(ValueError, match="height"):
        field.predict(FRAME.drop(columns="height"))


@pytest.mark.parametrize("options", [{}, {"anisotropy": "axes"}, {"anisotropy": "rotated"}])
def test_the_summary_has_the_standard_errors_of_the_observed_information(options):
    """Against differences of the public log likelihood, in the user's own parameters."""
    sites, y = gaussian_data(150, stretch=stretch_of(3, 30))
    field = GaussianField(nu=1.5, random_state=0, **options).fit(100 * sites, 5 * y)
    free = dict(field.params_)
    if "length_scales" in free:
        del free["length_scale"]
    centre, ends = np.hstack(list(free.values())), np.cumsum([np.size(v) for v in free.values()])

    def value(point):
        parts = [part.squeeze()[()] for part in np.split(point, ends[:-1])]
        return field.log_likelihood(dict(zip(free, parts, strict=True)))

    steps = np.diag(1e-3 * centre)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [
        [sum(w * value(centre + i * a + j * b) for i, j, w in corners) for a in steps]
        for b in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4))) * 1e-3 * np.abs(centre)
    lines = [line.split() for line in field.summary().splitlines()]
    found = [float(line[-1]) for line in lines if "+-" in line and line[-1] != "mean)"]
    assert len(found) == len(expected)
    # They are printed to two digits.
    np.testing.assert_allclose(found, expected, rtol=0.07)
