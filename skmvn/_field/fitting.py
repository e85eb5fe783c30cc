"""From an estimator's settings and validated data to a fitted model."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.runtime import Progress, draw_seed, warn
from skmvn._core.typing import Array
from skmvn._field.fitted import LARGEST_DENSE, Algebra, Fitted
from skmvn._field.frame import Frame, is_latitude_first
from skmvn._field.inputs import distinct_rows, read_knots
from skmvn._field.model import (
    LOCATION,
    NAMES,
    NUGGET,
    SCALE,
    SKEW,
    SKEW_LENGTH,
    Data,
    first_occurrences,
)
from skmvn._field.optimize import Optimum
from skmvn._field.search import SMOOTHNESSES, Search
from skmvn._field.space import Space, read_bounds, read_params
from skmvn._field.vecchia_likelihood import MOST_DENSE_KNOTS
from skmvn.engines._base import Engine


@dataclass(frozen=True)
class Outcome:
    """A fit, and how it went."""

    fitted: Fitted
    n_evals: int
    #: The names of the parameters that count in an information criterion.
    estimated: tuple[str, ...]


def _data(
    field: Any, X: Array, y: Array, noise: Array, has_no_nugget: bool
) -> tuple[Frame, Data, str]:
    latitude_first = is_latitude_first(getattr(field, "feature_names_in_", None))
    frame = Frame.of(X, y, field.metric, latitude_first)
    if has_no_nugget:
        rows = distinct_rows(frame.sites(X), y, noise)
        X, y, noise = X[rows], y[rows], noise[rows]
        frame = Frame.of(X, y, field.metric, latitude_first)
    sites = frame.sites(X)
    knots, kind = sites[:0], "none"
    if "skew" in field._names:
        knots, kind = read_knots(field.knots, sites, frame, X.shape[1])
    centered = bool(getattr(field, "centered", True))
    return (
        frame,
        Data(sites, (y - frame.level) / frame.unit, noise / frame.unit**2, knots, centered),
        kind,
    )


def _has_no_nugget(field: Any) -> bool:
    plain = Frame.identity()
    given = read_params(field.params, field._names, plain)
    bounds = read_bounds(field.bounds, given, field._names, plain)
    return given.get("nugget") == 0 if field.optimizer is None else bounds.get("nugget") == (0, 0)


def fit_field(field: Any, X: Array, y: Array, noise: Array, engine: Engine | None) -> Outcome:
    """Fit with the settings of the estimator `field`, which is not changed."""
    frame, data, kind = _data(field, X, y, noise, _has_no_nugget(field))
    method = field.approximation
    if method == "auto":
        is_small = len(data.y) <= LARGEST_DENSE and len(data.knots) <= MOST_DENSE_KNOTS
        method = "dense" if is_small else "vecchia"
    algebra = Algebra(method, int(field.n_neighbors), float(field.max_memory))
    algebra.check(len(data.y), len(data.knots))
    given = read_params(field.params, field._names, frame)
    space = Space(data, given, read_bounds(field.bounds, given, field._names, frame))
    smoothnesses = SMOOTHNESSES if isinstance(field.nu, str) else (float(field.nu),)
    estimated = (*np.array(NAMES)[space.is_free].tolist(), *["nu"] * (len(smoothnesses) > 1))
    seed = draw_seed(field.random_state)
    fitted = Fitted(frame, data, algebra, smoothnesses[0], space.start(smoothnesses[0]), kind, seed)
    if field.optimizer is None:
        options = [replace(fitted, nu=nu, params=space.start(nu)) for nu in smoothnesses]
        return Outcome(
            options[0] if len(options) == 1 else max(options, key=_log_likelihood), 0, estimated
        )
    with Progress(field.verbose, type(field).__name__, "evaluations") as progress:
        search = Search(
            data,
            space,
            lambda data, nu: algebra.likelihood(data, nu, field.n_jobs),
            field.optimizer == "crs",
            field.max_evals,
            seed,
            progress,
            math.log(abs(frame.unit)),
        )
        nu, best = _maximise(search, smoothnesses, engine, field.n_jobs)
    _warn_of_ending(best, space, frame, nu, set(field.bounds or ()))
    return Outcome(
        replace(fitted, nu=nu, params=space.parameters(best.point, nu)), search.n_evals, estimated
    )


def _log_likelihood(fitted: Fitted) -> float:
    try:
        return fitted.algebra.likelihood(fitted.data, fitted.nu, None).evaluate(fitted.params)[0]
    except np.linalg.LinAlgError:
        # This smoothness loses; if all do, building the posterior reports it.
        return -math.inf


def _maximise(
    search: Search, smoothnesses: tuple[float, ...], engine: Engine | None, n_jobs: int | None
) -> tuple[float, Optimum]:
    space, nu = search.space, smoothnesses[0]
    if not search.data.y.any() and space.lower[LOCATION] <= 0 <= space.upper[LOCATION]:
        # For constant data the likelihood grows without end as the variances shrink.
        start = space.start(nu)._replace(location=0.0, scale=0.0, skew=0.0, nugget=0.0)
        return nu, Optimum(space.point(start, nu), math.inf)
    nu, gaussian = search.gaussian(smoothnesses)
    if not len(search.data.knots):
        return nu, gaussian
    skewed = search.skewed(gaussian.point, nu)
    if engine is not None and skewed.value > -math.inf:
        skewed = search.by_engine(skewed.point, nu, engine, n_jobs)
    allows_gaussian = space.lower[SKEW] <= 0 <= space.upper[SKEW]
    return nu, gaussian if allows_gaussian and gaussian.value >= skewed.value else skewed


def _warn_of_ending(
    best: Optimum, space: Space, frame: Frame, nu: float, bounded: set[str]
) -> None:
    if best.is_cut_short:
        warn(
            "The search ran out of evaluations before it converged. Raise max_evals.",
            ConvergenceWarning,
        )
    point, free = best.point, space.is_free
    is_low, is_high = np.zeros(6, dtype=bool), np.zeros(6, dtype=bool)
    margin = np.minimum(0.01, 1e-3 * (space.upper[free] - space.lower[free]))
    is_low[free] = point[free] - space.lower[free] < margin
    is_high[free] = space.upper[free] - point[free] < margin
    # Data with no noise are no cause for alarm, and with no skew its length means nothing.
    is_low[NUGGET] &= "nugget" in bounded or is_low[SCALE]
    on_bound = is_low | is_high
    on_bound[SKEW_LENGTH] &= point[SKEW] != 0
    params = space.parameters(point, nu)
    ends = [
        f"{NAMES[k]}={frame.to_user(NAMES[k], params[k]):.4g}" for k in np.flatnonzero(on_bound)
    ]
    if ends:
        warn(
            f"The fit ended on a bound: {', '.join(ends)}. The data may lie outside what the model "
            "can describe. Widen bounds, or transform y.",
            ConvergenceWarning,
        )


def reported_params(field: Any, fitted: Fitted) -> dict[str, float]:
    """The parameters in the user's units. A given value or bound comes back as it was."""
    out = {}
    for name in field._names:
        pair = (field.bounds or {}).get(name, "fixed")
        given = [(field.params or {}).get(name, math.nan), *(() if isinstance(pair, str) else pair)]
        working = getattr(fitted.params, name)
        same = (
            v
            for v in given
            if math.isclose(fitted.frame.to_working(name, v), working, rel_tol=1e-12)
        )
        out[name] = float(next(same, fitted.frame.to_user(name, working)))
    return out


def reported_knots(fitted: Fitted, X: Array) -> Array:
    """The knots in the user's coordinates. Those on the sites are the rows of X themselves."""
    if fitted.knot_kind != "sites":
        return fitted.frame.coordinates(fitted.data.knots)
    return X[first_occurrences(fitted.frame.sites(X))]
