import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import halfnorm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skmvn import GaussianField, SkewNormalField

pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")
both = pytest.mark.parametrize("cls", [GaussianField, SkewNormalField])
RNG = np.random.default_rng(0)
X, NEW = RNG.random((60, 2)), RNG.random((7, 2))
Y = np.exp(np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1])) + 0.05 * RNG.standard_normal(60)
NO_NUGGET = {"params": {"nugget": 0}, "bounds": {"nugget": "fixed"}}


def predictions(cls, X, y, new=NEW, **options):
    return np.array(cls(random_state=0, **options).fit(X, y).predict(new, return_std=True))


@both
def test_repeated_sites_with_different_values(cls):
    sites, y = np.r_[X, X[[4]]], np.r_[Y, Y[4] + 1]
    assert cls(random_state=0).fit(sites, y).params_["nugget"] > 1e-3
    with pytest.raises(ValueError, match="rows 4 and 60"):
        cls(**NO_NUGGET).fit(sites, y)


@both
def test_exact_copies_change_nothing_without_a_nugget(cls):
    with_copies = predictions(cls, np.r_[X, X[:9]], np.r_[Y, Y[:9]], **NO_NUGGET)
    np.testing.assert_array_equal(with_copies, predictions(cls, X, Y, **NO_NUGGET))


@both
@pytest.mark.parametrize("shift, unit", [(1e6, 1e4), (0, 1e-8), (0, -1)])
def test_the_fit_is_the_same_in_other_units(cls, shift, unit):
    def far(sites):
        return 1e3 * sites + [5e5, 5.2e6]

    field, moved = cls(random_state=0).fit(X, Y), cls(random_state=0).fit(far(X), shift + unit * Y)
    np.testing.assert_allclose(
        (moved.predict(far(NEW)) - shift) / unit, field.predict(NEW), atol=1e-4
    )
    assert moved.log_likelihood_ + 60 * np.log(abs(unit)) == pytest.approx(
        field.log_likelihood_, abs=1e-3
    )
    assert moved.params_["length_scale"] == pytest.approx(
        1e3 * field.params_["length_scale"], rel=1e-3
    )
    assert moved.params_.get("skew", 0) == pytest.approx(
        unit * field.params_.get("skew", 0), rel=1e-3
    )
    assert moved.skewness_ == pytest.approx(np.sign(unit) * field.skewness_, abs=1e-3)


@both
@pytest.mark.parametrize("rows", [60, 1])
@pytest.mark.parametrize("value", [0.0, 7.1])
def test_constant_y_is_predicted(cls, rows, value):
    field = cls(random_state=0).fit(X[:rows], np.full(rows, value))
    np.testing.assert_allclose(field.predict(NEW), value, atol=1e-12)
    outputs = [
        field.predict_quantiles(NEW, [0.1]),
        field.sample_y(NEW),
        field.log_likelihood_,
        list(field.params_.values()),
    ]
    assert all(np.isfinite(output).all() for output in outputs)


@both
def test_degenerate_sites(cls):
    flat = predictions(cls, X * [1, 0] + [0, 3], Y, NEW * [1, 0] + [0, 3])
    np.testing.assert_allclose(flat, predictions(cls, X[:, :1], Y, NEW[:, :1]), atol=1e-4)
    mean, std = predictions(cls, np.ones((60, 2)), Y, np.ones((1, 2)))
    assert mean == pytest.approx(Y.mean(), abs=0.01) and std == pytest.approx(Y.std(), rel=0.05)


@both
@pytest.mark.parametrize("bad", [np.nan, np.inf, "calm"])
def test_bad_values_name_their_argument(cls, bad):
    with pytest.raises(ValueError, match=r"\bX\b"):
        cls().fit(pd.DataFrame({"a": [*X[1:, 0], bad], "b": X[:, 1]}), Y)
    with pytest.raises(ValueError, match=r"\by\b"):
        cls().fit(X, [*Y[1:], bad])


@both
def test_other_types_give_what_float64_gives(cls):
    sites, y = np.round(1000 * X), np.round(100 * Y)
    frozen = sites.copy()
    frozen.flags.writeable = False
    expected = predictions(cls, sites, y, 1000 * NEW)
    for a, b in [
        (pd.DataFrame(sites).astype("Int64"), pd.Series(y).astype("Float64")),
        (sites.astype(int).tolist(), y.astype(int).tolist()),
        (sites.astype(np.float32), y.astype(np.float32)),
        (frozen, y.astype(np.uint16)),
    ]:
        np.testing.assert_allclose(predictions(cls, a, b, 1000 * NEW), expected, rtol=1e-6)


@pytest.mark.parametrize("third", [-170, 190])
def test_the_date_line_is_no_edge(third):
    params = {"location": 0, "scale": 1, "nugget": 0, "length_scale": 6371 * np.radians(5)}
    field = GaussianField(nu=0.5, metric="geographic", params=params, optimizer=None)
    field.fit([[179.5, 0], [170, 0], [third, 0]], [2, 0, 0])
    np.testing.assert_allclose(
        field.predict([[180, 0], [-180, 0], [-179.5, 0]]), [1.80354, 1.80354, 1.62514], atol=2e-5
    )
    with pytest.raises(ValueError, match="swapped"):
        field.predict([[0, 120]])


def test_column_names_say_which_is_latitude():
    frame = pd.DataFrame(X * [20, 9] + [170, 60], columns=["LNG", "Lat"])
    first, second = (
        SkewNormalField(metric="geographic", random_state=0).fit(f, Y)
        for f in (frame, frame[["Lat", "LNG"]])
    )
    assert first.params_ == second.params_
    np.testing.assert_allclose(first.knots_, second.knots_[:, ::-1])
    assert np.all(np.abs(first.knots_[:, 1] - 64.5) < 7)


def test_noise_is_in_the_units_of_y():
    params = {"location": 0, "scale": 10, "nugget": 1, "length_scale": 1}
    field = GaussianField(params=params, optimizer=None).fit([[0], [1e4]], [-10, 10])
    np.testing.assert_allclose(
        field.predict([[0]], return_std=True, include_noise=False),
        [[-9.90099], [0.995037]],
        atol=1e-5,
    )


def test_data_more_skewed_than_the_family_end_on_a_bound():
    y = np.random.default_rng(1).lognormal(0, 2, 60)
    with pytest.warns(ConvergenceWarning, match="ended on a bound"):
        field = SkewNormalField(knots="sites", random_state=0).fit(X, y)
    assert np.isfinite(list(field.params_.values())).all()


@pytest.mark.filterwarnings("ignore:Row .* contradicts")
@pytest.mark.parametrize("seed", [2, 7, 18, 20])
def test_the_search_does_not_chase_numerical_errors(seed):
    # The likeliest model is near independent half-normals, where the Gaussian part vanishes.
    y = np.random.default_rng(seed).lognormal(0, 2, 60)
    field = SkewNormalField(knots="sites", random_state=0).fit(X, y)
    limit = halfnorm.logpdf(y, y.min(), np.sqrt(np.mean((y - y.min()) ** 2))).sum()
    assert limit - 1 < field.log_likelihood_ < limit + 5


def test_a_likelihood_that_rounding_spoils_says_so():
    params = {"location": 2, "skew": 3, "skew_length_scale": 0.01, "length_scale": 0.01}
    params |= {"scale": 1e-8, "nugget": 0}
    with pytest.warns(ConvergenceWarning, match="Rounding may move the log likelihood"):
        SkewNormalField(nu=0.5, knots="sites", params=params, optimizer=None).fit(X, Y)


def test_a_fit_with_many_knots_never_holds_all_their_loadings():
    rng = np.random.default_rng(0)
    sites, values = rng.random((30_000, 2)), rng.standard_normal(30_000)
    params = {"scale": 1, "length_scale": 0.1, "skew": 0.1, "skew_length_scale": 0.05, "nugget": 1}
    model = SkewNormalField(nu=0.5, knots=600, params=params, optimizer=None)
    clone(model).fit(sites[:1500], values[:1500])
    tracemalloc.start()
    model.fit(sites, values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(sites) * len(model.knots_)
