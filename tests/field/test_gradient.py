"""The slope that the search climbs, against differences of its own value."""

from dataclasses import replace

import numpy as np
import pytest

from skmvn import AutoField, SkewNormalField
from skmvn._core.runtime import Progress
from skmvn._field.fit.objective import Counter, Objective
from skmvn._field.fit.space import Space
from skmvn._field.fit.stand_in import with_few_knots
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.parameters import LOGARITHMIC, Parameter, ParameterTable, Range, linear

PLAIN = ClosedForm()
RNG = np.random.default_rng(0)
X, KNOTS, Y, NOISE = (
    RNG.random((90, 2)),
    RNG.random((30, 2)),
    RNG.exponential(size=90),
    RNG.random(90),
)


def assert_slope_is_right(field, is_stand_in=False, form=PLAIN, tolerance=1e-5):
    fitted = field._fitted()
    if is_stand_in:
        fitted = replace(fitted, model=with_few_knots(fitted.model, fitted.data, 20))
    choices = fitted.model.table(fitted.data).read(field.params, field.bounds)
    space = Space(fitted.model, fitted.data, choices, field.nu_, form)
    likelihood = fitted.likelihood(fitted.values, None)
    objective = Objective(likelihood, space, Counter(Progress(False, "", "")), tolerance=1e-9)
    point = space.point(space.start()) + 0.05 * space.is_free
    steps = 1e-5 * np.eye(len(point))[space.is_free]
    expected = [
        (objective(point + h, False)[0] - objective(point - h, False)[0]) / 2e-5 for h in steps
    ]
    assert np.abs(expected).min() > 1e-3
    np.testing.assert_allclose(
        objective(point, True)[1][space.is_free], expected, rtol=tolerance, atol=tolerance
    )


@pytest.mark.parametrize("kind", ["dense", "stand-in", "vecchia"])
@pytest.mark.parametrize(
    "centered, sign, bounds",
    [(True, 1, None), (False, -1, None), (False, 1, {"location": (-9, 9), "skew": (-9, 9)})],
)
def test_the_gradient_is_that_of_the_value(kind, centered, sign, bounds):
    field = SkewNormalField(nu=1.5, knots=KNOTS, centered=centered, bounds=bounds, optimizer=None)
    field.set_params(approximation="vecchia" if kind == "vecchia" else "dense", n_neighbors=7)
    assert_slope_is_right(field.fit(X, sign * Y, noise=0.01 * NOISE), kind == "stand-in")


def test_blocks_that_are_not_kept_give_the_same_gradient(monkeypatch):
    monkeypatch.setattr("skmvn._field.likelihood.measured._MOST_KEPT", 0)
    monkeypatch.setattr("skmvn._field.solvers.vecchia.BLOCK_SITES", 32)
    field = SkewNormalField(nu=0.5, knots=KNOTS, optimizer=None, approximation="vecchia")
    assert_slope_is_right(field.fit(X, Y))


FRAME = np.c_[X, RNG.normal(5, 2, 90), RNG.integers(3, size=90)]
OPTIONS = {
    "rotated": {"anisotropy": "rotated"},
    "polar": {"anisotropy": "rotated", "bounds": {"ratio": (1, 9)}},
    "axes": {"anisotropy": "axes", "covariates": [3]},
    "rotated sphere": {"anisotropy": "rotated", "metric": "geographic", "drift": "linear"},
    "axes sphere": {"anisotropy": "axes", "metric": "geographic"},
    "warp": {"warp": "boxcox", "bounds": {"location": (-9, 9)}},
    "all": {"warp": "boxcox", "anisotropy": "rotated", "floor": 0.3, "ceiling": 2.5},
}


@pytest.mark.parametrize(
    "form", [PLAIN, ClosedForm(True, True, False, True)], ids=["plain", "integrated"]
)
@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_gradient_with_each_option(name, approximation, form):
    # With censored rows, Vecchia's gradient is exact only where Vecchia's likelihood is.
    options = {"covariates": [2, 3], "n_neighbors": 89 if name == "all" else 7, **OPTIONS[name]}
    field = SkewNormalField(
        nu=1.5, knots=12, optimizer=None, approximation=approximation, **options
    )
    form = replace(form, location=form.location and name != "warp")
    assert_slope_is_right(field.fit(FRAME, Y, noise=0.01 * NOISE), form=form, tolerance=1e-4)


@pytest.mark.parametrize("is_integrated", [False, True])
@pytest.mark.parametrize("approximation", ["dense", "vecchia"])
def test_the_gradient_with_the_mean_and_the_variance_solved_for(approximation, is_integrated):
    field = AutoField(covariates=[2, 3], optimizer=None, approximation=approximation, n_neighbors=7)
    assert_slope_is_right(field.fit(FRAME, Y), form=ClosedForm(True, True, True, is_integrated))


def test_a_table_holds_vectors_beside_scalars():
    lengths = Parameter("lengths", LOGARITHMIC, Range(*np.ones((5, 2))), np.array([10.0, 100.0]))
    table = ParameterTable([Parameter("level", linear(), Range(*np.zeros(5)), 2.0, 1.0), lengths])
    choices = table.read({"lengths": [20, 50], "level": 5}, {"lengths": [(1, 2), (3, 4)]})
    np.testing.assert_array_equal(table.pack(table.to_working(choices.given)), [2, 2, 0.5])
    np.testing.assert_array_equal(choices.bounds["lengths"], [[1, 3], [2, 4]])
    np.testing.assert_array_equal(table.unpack(np.arange(3.0))["lengths"], [1, 2])
    with pytest.raises(ValueError, match="or 2 of them"):
        table.read({"lengths": [1, 2, 3]})
