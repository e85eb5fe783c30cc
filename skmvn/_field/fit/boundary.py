"""What happens to a finished search at the bounds of the scale and of the nugget."""

from dataclasses import replace

import numpy as np

from skmvn._field.fit.objective import PartialFit
from skmvn._field.fit.space import Space
from skmvn._field.parameters import Choices

#: A nugget below this share of y's variance may be on its way to 0.
_SMALL_NUGGET = 0.05
#: A gain in log likelihood that is clearly beyond a polish's tolerance.
_CLEAR_GAIN = 0.02


def within_bounds(fit: PartialFit, choices: Choices, max_evals: int) -> PartialFit:
    """Put a variance that was solved for in closed form back among the searched parameters.

    The closed form ignores the bounds on the scale and the nugget. If one is reached, the search
    goes on within them.
    """
    old = fit.objective
    if not old.space.form.variance or old.space.form.is_integrated:
        return fit
    form = replace(old.space.form, variance=False)
    space = Space(old.likelihood.model, old.space.data, choices, old.space.nu, form)
    point = space.point(fit.values)
    moved = PartialFit.at(replace(old, space=space), point)
    if any(space.on_bounds(point)) or any(old.space.on_bounds(fit.best.point)):
        return moved.polished(max_evals)
    # The same coefficients are still the best, and the variances need no further factor.
    moved.objective.remember(point, np.r_[0.0, old.solution(fit.best.point)[1:]])
    return replace(moved, best=fit.best._replace(point=point))


def below_default_bounds(fit: PartialFit, max_evals: int) -> PartialFit:
    """Follow a vanishing nugget below its default bound, which only keeps earlier steps regular."""
    space = fit.objective.space
    names = [name for name in space.may_vanish() if fit.values[name] < _SMALL_NUGGET]
    # With a row that is repeated exactly, the likelihood has a false peak at no nugget.
    if not names or len(np.unique(space.data.inputs, axis=0)) < len(space.data):
        return fit
    objective = replace(fit.objective, space=space.lowered(names))
    # The slope in the nugget's log is too slight to lead far, so the lowest value is tried at once.
    lowest = objective.space.point(fit.values | dict.fromkeys(names, 0.0))
    gain = objective(lowest, False)[0] - fit.value
    is_on_bound = not set(names).isdisjoint(space.on_bounds(fit.best.point)[0])
    if gain < _CLEAR_GAIN and not is_on_bound:
        return fit
    start = lowest if gain > 0 else fit.best.point
    lower = PartialFit.at(objective, start).polished(max_evals)
    # So near to singular, the search ends in the likelihood's rounding, which is no failure.
    return replace(lower, best=lower.best._replace(ending=fit.best.ending))
