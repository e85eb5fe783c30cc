"""Standard errors of the estimates, from the curvature of the log likelihood at its maximum."""

import numpy as np

from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._field.fit import optimize
from skmvn._field.fit.objective import Counter, Objective
from skmvn._field.fit.space import Space
from skmvn._field.fitted import DERIVED, Fitted
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.measured import Likelihood
from skmvn._field.parameters import Choices
from skmvn._field.report import reported_values

_STEP = 1e-4


def standard_errors(fitted: Fitted, likelihood: Likelihood) -> dict[str, float]:
    """By the delta method, under the labels of `reported_values`; none if the peak is not strict.

    A parameter that is fixed, on a bound or of no effect is held, and has none.
    """
    table = fitted.model.table(fitted.data)
    held = [name for name in table if _is_held(fitted, name, table[name].needs)]
    fixed = {name: (table[name].to_user(fitted.values[name]),) * 2 for name in held}
    bounds = fixed | _around(fitted, set(table) - set(held))
    space = Space(fitted.model, fitted.data, Choices({}, bounds), fitted.values["nu"], ClosedForm())
    point = space.point(fitted.values)
    objective = Objective(likelihood, space, Counter(Progress(False, "", "")), tolerance=1e-7)
    _, hessian, moved = optimize.curvature(objective, point, space.is_free, space.upper, _STEP)
    if not len(hessian) or np.linalg.eigvalsh(hessian)[0] <= 0:
        return {}

    def reported_at(point: Array) -> Array:
        return np.array(list(reported_values(fitted, space.values(point), 0.0).values()))

    steps = (moved - point).sum(axis=1, keepdims=True)
    jacobian = (np.array([reported_at(each) for each in moved]) - reported_at(point)) / steps
    errors = np.sqrt(np.sum(jacobian * np.linalg.solve(hessian, jacobian), axis=0))
    labels = reported_values(fitted, fitted.values, 0.0)
    return {label: float(error) for label, error in zip(labels, errors, strict=True) if error}


def _is_held(fitted: Fitted, name: str, needs: str | None) -> bool:
    if fitted.remarks.get(name) == DERIVED:
        return False
    # With no skew, the skew part has no parameters to speak of.
    is_absent = "skew" in (name, needs) and not fitted.values["skew"]
    return name not in fitted.estimated or name in fitted.remarks or is_absent


def _around(fitted: Fitted, names: set[str]) -> dict[str, tuple[float, float]]:
    """Wider bounds for the estimates that lie beyond the default ones, as a tiny nugget may."""
    table = fitted.model.table(fitted.data)
    bounds = {}
    for name in names:
        entry = table[name]
        value = fitted.values[name]
        if not entry.shape and not entry.range.lower <= value <= entry.range.upper:
            low, high = sorted(entry.to_user(value * factor) for factor in (0.5, 2))
            bounds[name] = low, high
    return bounds
