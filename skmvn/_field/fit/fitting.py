"""From an estimator's settings and validated data to a fitted model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.geography import read_latitude_first
from skmvn._core.runtime import Progress, draw_seed, keep_freed_memory, warn
from skmvn._core.typing import Array
from skmvn._field.fit.objective import Candidate, Tally
from skmvn._field.fit.optimize import Ending
from skmvn._field.fit.search import Search
from skmvn._field.fit.settings import Settings
from skmvn._field.fit.space import Space
from skmvn._field.fitted import Fitted
from skmvn._field.model.geometry import Geometry
from skmvn._field.model.kernel import Kernel, Noise
from skmvn._field.model.knots import Knots
from skmvn._field.model.lattice import place_knots
from skmvn._field.model.mean import Mean
from skmvn._field.model.observations import Observations
from skmvn._field.model.warp import Warp
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Choices, Values

_ENDINGS = {
    Ending.OUT_OF_EVALUATIONS: "The search ran out of evaluations before it converged. "
    "Raise max_evals.",
    Ending.FAILED: "The search failed before it converged. Try other start values in params, "
    "or a positive nugget.",
}


def _build(
    settings: Settings, X: Array, y: Array, noise: Array, names: Any
) -> tuple[Model, Observations]:
    latitude_first = settings.metric == "geographic" and read_latitude_first(names)
    geometry = Geometry.of(X, settings.metric, latitude_first)
    data, knots = Observations(geometry.sites(X), y.copy(), noise.copy()), None
    if settings.is_skewed:
        placed = place_knots(settings.knots, data.sites, geometry, names)
        knots = Knots(*placed, bool(settings.centered))
    shared = 0.0 if np.ptp(noise) else float(noise[0])
    return Model(geometry, Warp.of(y), Mean(), Kernel(), knots, Noise(shared)), data


def fit_field(
    settings: Settings, X: Array, y: Array, noise: Array, names: Any
) -> tuple[Fitted, Choices, int]:
    """The fit, the user's choices, and the number of evaluations. `names` are those of X."""
    model, data = _build(settings, X, y, noise, names)
    choices = model.table(data).read(settings.params, settings.bounds)
    is_searched = settings.optimizer is not None
    if choices.is_fixed_at_zero("nugget") if is_searched else choices.given.get("nugget") == 0:
        rows = data.distinct_rows()
        if len(rows) < len(data):
            model, data = _build(settings, X[rows], y[rows], noise[rows], names)
    algebra = settings.algebra.resolved(len(data), len(model.knots.sites) if model.knots else 0)
    spaces = [Space(model, data, choices, nu) for nu in settings.smoothnesses]
    space, seed = spaces[0], draw_seed(settings.random_state)
    fitted = Fitted(model, data, algebra, space.start(), seed, *_standing(spaces, is_searched))
    if not is_searched:
        options = [replace(fitted, values=space.start()) for space in spaces]
        return max(options, key=_log_likelihood) if len(options) > 1 else fitted, choices, 0
    if not np.ptp(y) and space.allows("location", 0):
        # For constant data the likelihood grows without end as the variances shrink.
        point = space.point(
            space.start() | dict.fromkeys(["location", "scale", "skew", "nugget"], 0)
        )
        fitted = replace(fitted, values=space.values(point))
        return _remark_on_bounds(fitted, space, point), choices, 0
    keep_freed_memory()
    with Progress(settings.verbose, "fit", "evaluations") as progress:
        tally = Tally(progress)
        best, ending = Search(model, data, algebra, choices, settings, seed, tally).run()
    if ending in _ENDINGS:
        warn(_ENDINGS[ending], ConvergenceWarning)
    return _with_result(fitted, best), choices, tally.count


def _standing(spaces: list[Space], is_searched: bool) -> tuple[tuple[str, ...], dict[str, str]]:
    """Which parameters count as estimated, and why those that are not fixed may not."""
    space = spaces[0]
    free = space.names(space.is_free)
    remarks = {
        name: "no effect" for name in space.names(space.lower < space.upper) if name not in free
    }
    if not is_searched:
        remarks |= {name: "start value, not fitted" for name in free if name not in space.given}
    estimated = [name for name in free if name not in remarks] + ["nu"] * (len(spaces) > 1)
    return tuple(estimated), remarks


def _log_likelihood(fitted: Fitted) -> float:
    try:
        return fitted.likelihood(None).evaluate(fitted.values).log_likelihood
    except np.linalg.LinAlgError:
        # This smoothness loses; if all do, building the posterior reports it.
        return -math.inf


def _with_result(fitted: Fitted, best: Candidate) -> Fitted:
    # Where the Gaussian fit wins, it says nothing of the skew.
    values: Values = fitted.values | {"skew": 0.0} | best.values
    return _remark_on_bounds(replace(fitted, values=values), best.objective.space, best.best.point)


def _remark_on_bounds(fitted: Fitted, space: Space, point: Array) -> Fitted:
    lowest, highest = space.on_bounds(point)
    # Data with no noise are no cause for alarm, unless they have no signal either.
    vanished = [] if "scale" in lowest else [name for name in space.may_vanish() if name in lowest]
    ends = [
        f"{name}={entry.to_user(fitted.values[name]):.4g}"
        for name, entry in space.table.items()
        if name in lowest + highest
        and name not in vanished
        and fitted.values.get(entry.needs or "", 1)
    ]
    if ends:
        warn(
            f"The fit ended on a bound: {', '.join(ends)}. The data may lie outside what the model "
            "can describe. Widen bounds, or transform y.",
            ConvergenceWarning,
        )
    return replace(fitted, remarks=fitted.remarks | dict.fromkeys(lowest + highest, "on its bound"))
