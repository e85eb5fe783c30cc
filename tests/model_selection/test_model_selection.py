import itertools

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.stats import multivariate_normal
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skmvn import GaussianField
from skmvn.datasets import make_skew_normal_field
from skmvn.metrics import log_score
from skmvn.model_selection import SpatialKFold, compare_models, moment_check, semivariogram_check
from skmvn.model_selection._generator import functional_boxplot

TRUTH = {"location": 0, "scale": 1, "length_scale": 0.3, "nugget": 0.05}
X, Y = make_skew_normal_field(200, params={**TRUTH, "skew": 0}, random_state=0)
FIELD = GaussianField(nu=0.5, params=TRUTH, optimizer=None)


@pytest.mark.parametrize(
    "splitter", [SpatialKFold(), SpatialKFold(3, blocks_per_fold=2, random_state=0)], ids=str
)
def test_spatial_folds_partition_the_sites_and_leave_gaps(splitter):
    def gap(splits):
        return np.mean([KDTree(X[train]).query(X[test])[0].mean() for train, test in splits])

    tests = [test for _, test in splitter.split(X)]
    assert (
        sorted(np.concatenate(tests)) == list(range(200)) and len(tests) == splitter.get_n_splits()
    )
    assert np.ptp([len(test) for test in tests]) <= 2
    assert gap(splitter.split(X)) > 2 * gap(KFold(shuffle=True, random_state=0).split(X))


def test_geographic_folds_reach_across_the_date_line():
    sites = np.array([[179, 0], [-179, 0], [90, 0], [91, 0]])
    assert sorted(list(test) for _, test in SpatialKFold(2, metric="geographic").split(sites)) == [
        [0, 1],
        [2, 3],
    ]
    with pytest.raises(ValueError, match="n_splits=5"):
        next(SpatialKFold().split(sites))


def test_the_table_holds_the_cross_validated_scores():
    kernel, cv = (
        Matern(0.3, "fixed", nu=0.5) + WhiteKernel(0.05, "fixed"),
        KFold(4, shuffle=True, random_state=0),
    )
    table = compare_models([FIELD, GaussianProcessRegressor(kernel)], X, Y, cv=cv)
    row, errors = table.loc["GaussianField"], cross_val_predict(FIELD, X, Y, cv=cv) - Y
    assert row.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert row.rmse_se >= np.std(errors**2) / np.sqrt(200) / (2 * row.rmse)
    assert row.log_score == pytest.approx(
        cross_val_score(FIELD, X, Y, cv=cv, scoring=log_score).mean()
    )
    assert abs(row.coverage - 0.9) < 4 * np.sqrt(0.09 / 200) and row.fit_time > 0
    np.testing.assert_allclose(table.iloc[0, :8], table.iloc[1, :8], rtol=1e-6)
    assert table.bic.iloc[1] == pytest.approx(-2 * multivariate_normal(cov=kernel(X)).logpdf(Y))


def test_band_depth_is_its_definition_and_finds_an_outlier():
    curves = np.random.default_rng(0).integers(9, size=(12, 5)).astype(float)
    curves[3] += 100
    bands = [
        (np.minimum(a, b) <= curves) & (curves <= np.maximum(a, b))
        for a, b in itertools.combinations(curves, 2)
    ]
    box = functional_boxplot(curves)
    np.testing.assert_allclose(box["depth"], np.mean(bands, axis=(0, 2)))
    assert box["outliers"][3] and box["envelope"].max() < 9


def test_the_semivariograms_are_the_datas_and_the_models():
    check = semivariogram_check(
        FIELD.fit(X, Y), X, Y, n_simulations=400, n_bins=8, max_distance=0.8, random_state=0
    )
    first_bin = pdist(X) <= 0.1
    assert check.empirical[0] == pytest.approx(0.5 * np.mean(pdist(Y[:, None])[first_bin] ** 2))
    expected = np.mean(1.05 - np.exp(-pdist(X)[first_bin] / 0.3))
    assert check.simulated[:, 0].mean() == pytest.approx(
        expected, abs=4 * check.simulated[:, 0].std() / 20
    )
    assert (
        check.inside.all() and not semivariogram_check(FIELD, X, 5 * Y, random_state=0).inside.any()
    )


def test_moments_tell_a_wrong_generator():
    table = moment_check(FIELD.fit(X, Y), X, np.exp(2 * Y), random_state=0)
    assert table.observed["variance"] == pytest.approx(np.exp(2 * Y).var())
    assert table.lower["kurtosis"] < 3 < table.upper["kurtosis"] and not table.inside["skewness"]


def test_a_regressor_without_a_distribution_gets_its_rmse_and_nan_for_the_rest():
    forest, folds = RandomForestRegressor(10, random_state=0), KFold(3)
    table = compare_models(
        {"field": FIELD, "forest": forest}, X, Y[None], cv=folds, params={"noise": 0.1}
    )
    errors = Y - cross_val_predict(forest, X, Y, cv=folds)
    assert table.rmse["forest"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert table.loc["forest"].dropna().index.tolist() == ["rmse", "rmse_se", "fit_time"]
    assert table.loc["field"].notna().all()


def test_params_reach_the_last_step_through_any_wrappers():
    piped = Pipeline([("same", FunctionTransformer()), ("field", FIELD)])
    search = GridSearchCV(piped, {"field__nu": [0.5]}, cv=2)
    models = [FIELD, search, TransformedTargetRegressor(search), Pipeline([("search", search)])]
    table = compare_models(models, X, Y, cv=2, params={"noise": np.linspace(0, 1, 200)})
    np.testing.assert_allclose(table.log_score, table.log_score.iloc[0], 1e-6)
    assert table.rmse.iloc[0] != compare_models([FIELD], X, Y, cv=2).rmse.item()


def test_a_users_subclass_gets_the_users_own_table():
    class Checking(GaussianField):
        def fit(self, X, y):
            assert isinstance(X, np.ndarray)
            return super().fit(X, y)

    table = compare_models([Checking(**FIELD.get_params()), FIELD], X, Y, cv=2)
    assert table.rmse.iloc[0] == table.rmse.iloc[1]
