"""The search finds the likeliest fit, or says that it did not."""

import itertools
import re

import nlopt
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, skew
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Matern

from skmvn import GaussianField, SkewNormalField, kernels
from skmvn._field.fit.objective import Objective, PartialFit
from skmvn._field.fit.starts import skew_mode, skewed_starts
from skmvn.datasets import load_wind, make_skew_normal_field
from skmvn.engines import Dense

RNG = np.random.default_rng(0)
X = RNG.random((60, 2))
Y = np.sin(5 * X[:, 0]) + 0.3 * RNG.standard_normal(60)
NO_NUGGET = {"params": {"nugget": 0}, "bounds": {"nugget": "fixed"}}
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


def likeliest(sites, y, nu):
    """By Nelder and Mead's search from several starts, on SciPy's density."""

    def loss(p):
        cov = np.exp(p[1]) * Matern(np.exp(p[2]), nu=nu)(sites) + np.exp(p[3]) * np.eye(len(y))
        return -multivariate_normal(np.full(len(y), p[0]), cov, allow_singular=True).logpdf(y)

    starts = [
        [y.mean(), np.log(y.var()), length, np.log(y.var()) + nugget]
        for length, nugget in [(-4, -5), (-1, -1)]
    ]
    return -min(minimize(loss, start, method="Nelder-Mead").fun for start in starts)


@pytest.mark.parametrize("optimizer", ["crs", "local"])
@pytest.mark.parametrize("seed", [3, 15])
def test_a_local_release_is_not_taken_for_noise(optimizer, seed):
    rng = np.random.default_rng(seed)
    sites = rng.random((80, 2))
    y = 2 * sites[:, 1] + 0.1 * rng.standard_normal(80)
    y += 12 * np.exp(-((sites - sites[0]) ** 2).sum(axis=1) / 0.0015)
    field = GaussianField(nu=1.5, optimizer=optimizer, random_state=0).fit(sites, y)
    assert field.log_likelihood_ > likeliest(sites, y, 1.5) - 0.05


def test_a_singular_start_is_left():
    local, crs = (
        GaussianField(nu=np.inf, optimizer=optimizer, random_state=0, **NO_NUGGET).fit(X, Y)
        for optimizer in ("local", "crs")
    )
    assert local.log_likelihood_ == pytest.approx(crs.log_likelihood_, abs=0.01)


@pytest.mark.parametrize("engine", ["auto", "dense"])
def test_running_out_of_evaluations_warns_with_any_engine(engine):
    field = SkewNormalField(nu=1.5, max_evals=2, engine=engine, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_evals"):
        field.fit(X, np.exp(2 * Y))


def test_a_failure_of_nlopt_warns(monkeypatch):
    class Failing(nlopt.opt):
        def optimize(self, start):
            self.set_maxeval(2)
            super().optimize(start)
            raise nlopt.runtime_error("nlopt failure")

    monkeypatch.setattr(nlopt, "opt", Failing)
    with pytest.warns(ConvergenceWarning, match="search failed"):
        GaussianField(random_state=0).fit(X, Y)


def test_a_users_own_search_keeps_its_random_stream():
    def points(work):
        seen, search = [], nlopt.opt(nlopt.GN_CRS2_LM, 1)
        search.set_min_objective(lambda x, _: (work(), seen.append(x[0]), x[0] ** 2)[-1])
        search.set_lower_bounds(-1)
        search.set_upper_bounds(1)
        search.set_maxeval(8)
        nlopt.srand(1)
        search.optimize([0.5])
        return seen

    field = GaussianField(nu=0.5, random_state=0)
    assert points(lambda: field.fit(X[:20], Y[:20])) == points(lambda: None)


def test_the_engine_decides_where_the_fit_ends():
    class Biased(Dense):
        """Favours a high lower limit, which is a low mean of the knots."""

        def integrate(self, problem):
            result = super().integrate(problem)
            bias = 2 * np.tanh(problem.lower).sum()
            return type(result)(1.0, result.log_value + bias, 0.0, 1e-3, "biased", 1, True)

    options = {"nu": 1.5, "knots": 6, "bounds": {"skew": (1, 9)}, "random_state": 0}
    by_ep = SkewNormalField(**options).fit(X, np.exp(2 * Y))
    field = SkewNormalField(engine=Biased(), **options).fit(X, np.exp(2 * Y))
    assert field.log_likelihood_ > field.log_likelihood(by_ep.params_) + 0.3


# So smooth a curve leaves the scale free to grow, perhaps to its bound.
@pytest.mark.filterwarnings("ignore:The fit ended on a bound. scale")
def test_a_tiny_nugget_is_estimated_and_a_vanished_one_is_marked():
    sites = np.linspace(0, 1, 200)[:, None]
    smooth, noise = np.sin(5 * sites[:, 0]), np.random.default_rng(0).standard_normal(200)
    field = GaussianField(random_state=0).fit(sites, smooth + 1e-5 * noise)
    assert field.params_["nugget"] == pytest.approx(1e-10, rel=5 * np.sqrt(2 / 200))
    assert not re.search("nugget.*bound", field.summary())
    rough = GaussianField(nu=0.5, random_state=0).fit(sites, smooth)
    assert rough.params_["nugget"] < 1e-12 and "(on its bound)" in rough.summary()


def test_a_repeated_row_does_not_make_the_nugget_vanish():
    y = np.sin(5 * X[:, 0]) + 0.1 * np.random.default_rng(1).standard_normal(60)
    field = GaussianField(nu=0.5, random_state=0).fit(np.r_[X, X[:1]], np.r_[y, y[:1]])
    assert field.params_["nugget"] > 1e-7


def test_values_that_were_never_fitted_say_so_and_do_not_count():
    field = GaussianField(nu=0.5, params={"scale": 1}, optimizer=None).fit(X, Y)
    marked = [line.split()[0] for line in field.summary().splitlines() if "not fitted" in line]
    assert marked == ["location", "length_scale", "nugget"]
    assert field.aic() == pytest.approx(2 - 2 * field.log_likelihood_)


@pytest.mark.parametrize(
    "cls, name, count", [(SkewNormalField, "skew", 4), (GaussianField, "scale", 2)]
)
def test_the_length_of_a_part_that_is_fixed_at_zero_does_not_count(cls, name, count):
    field = cls(nu=1.5, params={name: 0}, bounds={name: "fixed"}, random_state=0).fit(X, Y)
    assert field.aic() == pytest.approx(2 * count - 2 * field.log_likelihood_)
    assert "(no effect)" in field.summary()


@pytest.mark.parametrize("cls, count", [(GaussianField, 1), (SkewNormalField, 2)])
def test_only_crs_runs_the_global_search(cls, count, monkeypatch):
    class Watching(nlopt.opt):
        def optimize(self, start):
            seen.append(self.get_algorithm())
            return super().optimize(start)

    monkeypatch.setattr(nlopt, "opt", Watching)
    for optimizer, expected in (("crs", count), ("local", 0)):
        seen = []
        cls(nu=0.5, optimizer=optimizer, random_state=0).fit(X, Y)
        assert seen.count(nlopt.GN_CRS2_LM) == expected


def test_a_skew_against_the_lean_of_y_is_found():
    truth = {"scale": 0.05, "skew": -1, "skew_length_scale": 0.05, "nugget": 0.001}
    sites, y = make_skew_normal_field(196, params=truth, nu=1.5, knots="auto", random_state=0)
    y += 5 * sites[:, 0] ** 2
    options = {"params": {"skew": 1}, "bounds": {"skew_length_scale": (0.01, 0.1)}}
    field = SkewNormalField(nu=1.5, optimizer="local", **options).fit(sites, y)
    assert skew(y) > 0 and field.params_["skew"] == pytest.approx(-1, rel=0.3)


def test_the_skew_starts_from_each_sign_at_each_range():
    fitted = SkewNormalField(nu=1.5, optimizer=None).fit(X, Y)._fitted()
    found = skewed_starts(fitted.values, fitted.model.knots, fitted.data)
    assert len({skew_mode(values, fitted.model.knots) for values in found}) == 4


def test_a_fit_to_many_sites_ends_at_the_top_of_their_own_likelihood():
    rng = np.random.default_rng(0)
    sites = rng.random((2500, 2))
    y = np.sin(9 * sites[:, 0]) * np.abs(np.sin(40 * sites[:, 1])) + 0.02 * rng.normal(size=2500)
    field = GaussianField(nu=1.5, n_neighbors=8, random_state=0).fit(sites, y)
    again = clone(field).set_params(params=field.params_, optimizer="local")

    def loss(logs):
        return -field.log_likelihood(dict(zip(names, np.exp(logs), strict=True)))

    names = ["scale", "length_scale", "nugget"]
    start = np.log([field.params_[name] for name in names])
    best = minimize(loss, start, method="L-BFGS-B", options={"maxiter": 6, "eps": 1e-6})
    assert -best.fun < field.log_likelihood_ + 0.05
    assert again.fit(sites, y).log_likelihood_ == pytest.approx(field.log_likelihood_, abs=0.05)


def test_bounds_that_rule_out_no_skew_rule_out_the_gaussian_fit():
    bounds = {"skew": (0.5, 3), "skew_length_scale": (0.1, 0.2)}
    field = SkewNormalField(nu=2.5, bounds=bounds, random_state=0).fit(X, Y)
    assert field.params_["skew"] >= 0.5
    assert field.log_likelihood_ < GaussianField(nu=2.5).fit(X, Y).log_likelihood_


@pytest.mark.parametrize("optimizer", ["crs", None])
def test_the_likeliest_smoothness_is_chosen_and_counted(optimizer):
    params = {"location": 0, "scale": 1, "length_scale": 0.6, "nugget": 0.09}
    options = {"params": params, "optimizer": optimizer, "random_state": 0}
    each = {nu: GaussianField(nu=nu, **options).fit(X, Y) for nu in (0.5, 1.5, 2.5)}
    field = GaussianField(**options).fit(X, Y)
    assert field.nu_ == max(each, key=lambda nu: each[nu].log_likelihood_)
    assert field.aic() == pytest.approx(each[field.nu_].aic() + 2, abs=0.02)


@pytest.fixture
def work(monkeypatch):
    """For each evaluation of a search: its rows, its knots, and its neighbours or 0 if dense."""
    seen, evaluate = [], Objective.evaluate

    def watching(objective, point):
        own = objective.likelihood
        knots = len(own.model.knots.sites) if own.model.knots else 0
        is_sparse = own.algebra.approximation == "vecchia"
        seen.append((len(own.data), knots, own.algebra.n_neighbors if is_sparse else 0))
        return evaluate(objective, point)

    monkeypatch.setattr(Objective, "evaluate", watching)
    return seen


def test_most_of_a_large_search_runs_on_cheap_stand_ins(work):
    rng = np.random.default_rng(0)
    sites = rng.random((2500, 2))
    y = np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1]) + 0.3 * rng.standard_normal(2500)
    GaussianField(random_state=0).fit(sites, y)
    stages = [stage for stage, _ in itertools.groupby(work)]
    assert stages == [(200, 0, 0), (2000, 0, 10), (2500, 0, 30)]
    assert work.count(stages[-1]) < 0.15 * len(work)


def test_a_stand_in_has_few_knots(work):
    sites, y = make_skew_normal_field(256, random_state=0)
    SkewNormalField(nu=1.5, knots=sites[:130], random_state=0).fit(sites, y)
    assert {(rows, knots) for rows, knots, _ in work if knots} == {(200, 100), (256, 130)}


def test_the_stand_in_keeps_the_short_distances_that_show_the_nugget():
    """From a random subset of these sites the search stalls at a nugget near 0."""
    sites, y = load_wind(return_X_y=True)
    rows = np.random.default_rng(0).permutation(len(y))[:700]
    field = GaussianField(metric="geographic", random_state=0).fit(sites[rows], y[rows])
    local = clone(field).set_params(optimizer="local", nu=field.nu_, params={"nugget": 0.1})
    assert field.log_likelihood_ > local.fit(sites[rows], y[rows]).log_likelihood_ - 0.05


def test_the_curvature_of_a_sketch_shortens_the_search_on_all_the_rows(work, monkeypatch):
    def count():
        work.clear()
        field.fit(sites[:2500], y[:2500])
        return work.count((2500, 0, 30))

    sites, y = load_wind(return_X_y=True)
    field = GaussianField(anisotropy="rotated", warp="boxcox", metric="geographic", random_state=0)
    with_curvature = count()
    monkeypatch.setattr(PartialFit, "curvature_basis", lambda fit: fit.basis)
    assert with_curvature < 0.7 * count()


@pytest.mark.parametrize("seed", [0, 3])
def test_the_global_search_does_not_lead_a_season_to_a_poorer_mode(seed):
    """On whole days, seven unrelated levels are a mode, which a rough search finds first."""
    rng = np.random.default_rng(seed)
    days = np.sort(rng.choice(300, 120, replace=False))[:, None] * 1.0
    y = np.cos(2 * np.pi * days[:, 0] / 7) + np.sin(days[:, 0] / 30) + rng.normal(0, 0.1, 120)
    kernel = kernels.Matern(0, nu=2.5) + kernels.Periodic(0, period=7)
    crs, local = (
        GaussianField(kernel=kernel, optimizer=optimizer, random_state=0).fit(days, y)
        for optimizer in ("crs", "local")
    )
    assert crs.log_likelihood_ > local.log_likelihood_ - 0.05


def test_smoothnesses_are_compared_under_neighbours_that_suit_the_anisotropy():
    rng = np.random.default_rng(0)
    sites = rng.random((300, 3))
    cov = Matern([0.02, 1, 10], nu=1.5)(sites) + 0.0025 * np.eye(300)
    y = np.linalg.cholesky(cov) @ rng.standard_normal(300)
    options = {"anisotropy": "axes", "optimizer": "local", "random_state": 0}
    dense = GaussianField(**options).fit(sites, y)
    sparse = GaussianField(approximation="vecchia", n_neighbors=10, **options).fit(sites, y)
    assert sparse.nu_ == dense.nu_
    assert sparse.log_likelihood_ > sparse.log_likelihood(dense.params_) - 1


def test_with_gaps_filled_the_smoothness_is_chosen_at_the_rows_own_spacing():
    rng = np.random.default_rng(1)
    layers = [gaussian_filter(rng.normal(size=(100, 100)), width) for width in (0.8, 3, 12)]
    y = sum(weight * layer / layer.std() for weight, layer in zip((1, 1, 2), layers, strict=True))
    sites = np.indices((100, 100)).reshape(2, -1).T
    chosen, rougher = (
        GaussianField(nu=nu, optimizer="local", fill_gaps=True, random_state=0).fit(
            sites, y.ravel()
        )
        for nu in ("auto", 1.5)
    )
    assert chosen.nu_ == 2.5 and chosen.log_likelihood_ > rougher.log_likelihood_ + 100
