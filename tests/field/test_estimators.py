import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmvn import AutoField, GaussianField, SkewNormalField
from skmvn.datasets import load_wind, make_skew_normal_field
from skmvn.engines import TLR

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
TRUTH = {
    "location": 0,
    "scale": 0.3,
    "length_scale": 0.5,
    "skew": 2,
    "skew_length_scale": 0.06,
    "nugget": 0.01,
}
X, Y = make_skew_normal_field(
    196, params=TRUTH, nu=1.5, knots="auto", centered=True, random_state=0
)


# The checks' targets are class labels, and their columns have any spread.
@pytest.mark.filterwarnings("ignore:The leave-one-out errors")
@pytest.mark.filterwarnings("ignore:.*equals its least value", "ignore:The coordinates differ")
@parametrize_with_checks([GaussianField(), SkewNormalField(), AutoField()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("optimizer", ["crs", "local"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_strong_skew_of_either_sign_is_found(optimizer, sign):
    field = SkewNormalField(nu=1.5, optimizer=optimizer, random_state=0).fit(X, sign * Y)
    assert (
        sign * field.params_["skew"] == pytest.approx(2, rel=0.3) and sign * field.skewness_ > 0.3
    )
    assert field.log_likelihood_ >= field.log_likelihood({**TRUTH, "skew": 2 * sign})
    assert field.bic() < GaussianField(nu=1.5, random_state=0).fit(X, Y).bic()


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_model_ends_above_the_truth(seed):
    model = SkewNormalField(
        nu=0.5,
        knots="sites",
        centered=False,
        params={"nugget": 0},
        bounds={"nugget": "fixed"},
        random_state=0,
    )
    field = model.fit(*make_skew_normal_field(256, random_state=seed))
    truth = {"location": 0, "scale": 1, "length_scale": 0.3, "skew": 1, "skew_length_scale": 0.3}
    assert field.log_likelihood_ >= field.log_likelihood(truth) and field.params_["nugget"] == 0
    assert field.aic() == pytest.approx(10 - 2 * field.log_likelihood_)
    assert field.bic() == pytest.approx(5 * np.log(256) - 2 * field.log_likelihood_)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_smoothness_is_chosen_and_skew_never_loses(nu):
    sites, y = make_skew_normal_field(400, params={"skew": 0}, nu=nu, random_state=0)
    gaussian, skewed = (
        cls(random_state=0).fit(sites, y) for cls in (GaussianField, SkewNormalField)
    )
    assert gaussian.nu_ == skewed.nu_ == nu
    assert skewed.log_likelihood_ >= gaussian.log_likelihood_


def test_a_large_fit_moves_to_vecchia_and_does_not_depend_on_n_jobs():
    sites, y = make_skew_normal_field(
        2100, params=TRUTH, nu=1.5, knots=150, centered=True, random_state=0
    )
    one, two = (
        SkewNormalField(nu=1.5, knots=150, random_state=0, n_jobs=n).fit(sites, y) for n in (1, 2)
    )
    assert one.approximation_ == "vecchia" and one.params_ == two.params_
    assert one.log_likelihood_ >= one.log_likelihood(TRUTH)
    assert one.params_["skew"] == pytest.approx(2, rel=0.3)


def test_bounds_restrict_the_search_and_warn_when_met():
    bounds = {"length_scale": (0.01, 0.05), "location": "fixed", "skew": (0.5, np.inf)}
    with pytest.warns(ConvergenceWarning, match="length_scale=0.05"):
        field = SkewNormalField(
            nu=1.5, params={"location": 0.25}, bounds=bounds, random_state=0
        ).fit(X, X[:, 0] - Y / 9)
    assert field.params_["location"] == 0.25 and field.params_["skew"] >= 0.5
    assert "(fixed)" in field.summary() and "BIC" in field.summary()


def test_a_search_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="max_evals"):
        GaussianField(max_evals=2, random_state=0).fit(X, Y)


def test_a_sampling_engine_can_drive_the_fit_and_be_tuned():
    field = SkewNormalField(nu=1.5, knots=20, engine=TLR(), random_state=0)
    search = GridSearchCV(field, {"engine__tile_size": [8, 32]}, cv=2, error_score="raise").fit(
        X[:80], Y[:80]
    )
    by_ep = SkewNormalField(nu=1.5, knots=20, random_state=0).fit(X[:80], Y[:80])
    assert search.best_estimator_.log_likelihood_ == pytest.approx(by_ep.log_likelihood_, abs=0.2)


@pytest.mark.parametrize("cls", [GaussianField, SkewNormalField])
def test_pipelines_and_cross_validation_on_frames(cls):
    frame, y = load_wind("stations", return_X_y=True, as_frame=True)
    assert (
        cross_val_score(make_pipeline(StandardScaler(), cls(random_state=0)), frame, y, cv=3).mean()
        > 0.2
    )


@pytest.mark.filterwarnings("ignore:The leave-one-out errors")
@pytest.mark.parametrize("dimensions", [1, 2, 3, 6])
def test_knots_cover_the_data_within_their_count(dimensions):
    sites = np.random.default_rng(0).random((400, dimensions))
    field = SkewNormalField(nu=0.5, knots=64, optimizer=None).fit(sites, sites[:, 0])
    assert 32 <= len(field.knots_) <= 64 and field.knots_.shape[1] == dimensions
    assert np.all((field.knots_.min(axis=0) < 0.3) & (field.knots_.max(axis=0) > 0.7))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"nu": -1}, "nu must be"),
        ({"knots": "grid"}, "knots must be"),
        ({"knots": 0}, "knots must be"),
        ({"knots": np.zeros((4, 3))}, r"knots must be .*\(4, 3\)"),
        ({"metric": "km"}, "metric must be"),
        ({"optimizer": "bfgs"}, "optimizer must be"),
        ({"engine": "best"}, "engine must be"),
        ({"params": {"sigma": 1}}, "params must be a dict with keys"),
        ({"params": {"scale": -1}}, r"params\['scale'\]"),
        ({"bounds": {"scale": (2, 1)}}, r"bounds\['scale'\]"),
        ({"bounds": {"scale": "fixed"}}, "give its value in params"),
        (
            {"nu": np.inf, "optimizer": None, "params": {"nugget": 0, "length_scale": 9}},
            "positive nugget",
        ),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SkewNormalField(**options).fit(X, Y)
