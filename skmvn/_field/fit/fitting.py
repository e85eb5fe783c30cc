"""From an estimator's settings and validated data to a fitted model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.runtime import Progress, child_seed, draw_seed, keep_freed_memory, warn
from skmvn._core.typing import Array
from skmvn._field.fit.building import build
from skmvn._field.fit.members import draw_members
from skmvn._field.fit.objective import Counter, PartialFit
from skmvn._field.fit.optimize import Ending
from skmvn._field.fit.sample import Sample
from skmvn._field.fit.search import Search
from skmvn._field.fit.settings import Settings
from skmvn._field.fit.space import Space
from skmvn._field.fit.thinning import fit_thinned
from skmvn._field.fitted import Fitted, Members
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.model.covariance.combination import Combination
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Choices, ParameterTable, Values
from skmvn._field.solvers.algebra import Algebra
from skmvn._field.solvers.neighbours import repeat_numbers

_ENDINGS = {
    Ending.OUT_OF_EVALUATIONS: "The search ran out of evaluations before it converged. "
    "Raise max_evals.",
    Ending.FAILED: "The search failed before it converged. Try other start values in params, "
    "or a positive nugget.",
}
_DIGITS: Any = {"float": "{:.4g}".format}
#: With the weight on fewer points than this, the members show little of the posterior.
_FEWEST_EFFECTIVE = 3
#: With so many rows at a place on average, the nearest rows cover too few places.
_CROWDED = 4


def fit_field(settings: Settings, sample: Sample) -> tuple[Fitted, Choices, int]:
    """The fit, the user's choices, and the number of evaluations."""
    model, data, in_kernel = build(settings, sample)
    choices = _read_choices(settings, model.table(data), in_kernel)
    is_searched, rows = settings.optimizer is not None, np.arange(len(data))
    if choices.is_fixed_at_zero("nugget") if is_searched else choices.given.get("nugget") == 0:
        rows = data.distinct_rows()
        if len(rows) < len(data):
            model, data, _ = build(settings, sample.take(rows))
    algebra = _algebra_for(settings.algebra, model, data)
    spaces = [Space(model, data, choices, nu, ClosedForm()) for nu in settings.smoothnesses]
    space, seed = spaces[0], draw_seed(settings.random_state)
    is_location_known = "location" in (choices.bounds if is_searched else choices.given)
    form = (
        ClosedForm(True, not is_location_known, False, True) if model.mean.names else ClosedForm()
    )
    standing = _standing(spaces, form, is_searched)
    fitted = Fitted(model, data, algebra, space.start(), seed, *standing, form, rows=rows)
    n_evals = 0
    if not is_searched:
        fitted = _as_given(fitted, spaces)
    elif not np.ptp(data.y) and space.allows("location", 0) and not len(model.law.rows(data)):
        # For constant data the likelihood grows without end as the variances shrink.
        zeros = dict.fromkeys(["location", *model.kernel.scales, "skew", "nugget"], 0)
        point = space.point(space.start() | zeros)
        fitted = _remark_on_bounds(replace(fitted, values=space.values(point)), space, point)
    else:
        fitted, n_evals = _searched(fitted, settings, choices)
    if fitted.members is None and settings.n_members > 1:
        fitted = replace(fitted, members=Members((fitted.values,) * settings.n_members))
    return fitted, choices, n_evals


def _read_choices(settings: Settings, table: ParameterTable, in_kernel: Values) -> Choices:
    """``params`` and ``bounds``, with the values that the user's kernel holds."""
    given, bounds = table.read(settings.params, settings.bounds)
    if white := settings.white_noise:
        if "nugget" in given or "nugget" in bounds:
            raise ValueError(
                "kernel has a WhiteKernel, which is the nugget, and params or bounds have 'nugget' "
                "too. Keep one of them."
            )
        given["nugget"] = sum(each.noise_level for each in white)
        low, high = np.sum([_noise_bounds(each) for each in white], axis=0)
        bounds["nugget"] = low, high
    return Choices(given | in_kernel, bounds)


def _noise_bounds(white: Any) -> Any:
    is_fixed = white.hyperparameter_noise_level.fixed
    return (white.noise_level,) * 2 if is_fixed else white.noise_level_bounds


def _algebra_for(asked: Algebra, model: Model, data: Observations) -> Algebra:
    if asked.approximation == "auto" and not model.kernel.is_compiled:
        asked = replace(asked, approximation="dense")
    algebra = asked.resolved(len(data), len(model.knots.sites) if model.knots else 0)
    is_crowded = len(data) >= _CROWDED * int(np.sum(repeat_numbers(data.inputs) == 0))
    return replace(algebra, is_greedy=is_crowded or isinstance(model.kernel, Combination))


def _standing(
    spaces: list[Space], form: ClosedForm, is_searched: bool
) -> tuple[tuple[str, ...], dict[str, str]]:
    """A name for each number that is estimated, and why others that are not fixed do not count."""
    space = spaces[0]
    free = space.names(space.is_free)
    remarks = {n: "no effect" for n in space.names(space.lower < space.upper) if n not in free}
    remarks |= dict.fromkeys(space.derived, "their geometric mean")
    if not is_searched:
        solved = {*space.given, "coef", *["location"] * form.location}
        remarks |= {name: "start value, not fitted" for name in free if name not in solved}
    counts = {name: space.is_free[space.table.slots[name]].sum() for name in free}
    estimated = [name for name in free if name not in remarks for _ in range(counts[name])]
    return (*estimated, *["nu"] * (len(spaces) > 1)), remarks


def _as_given(fitted: Fitted, spaces: list[Space]) -> Fitted:
    """With no search, only the smoothness and the mean's coefficients are left to find."""
    if len(spaces) == 1 and not fitted.form.coef:
        return fitted
    likelihood, options = fitted.likelihood(fitted.values, None), []
    for values in (space.start() for space in spaces):
        try:
            found = likelihood.evaluate(values, replace(fitted.form, is_integrated=False))
            options.append(
                (found.log_likelihood, likelihood.solved(values, fitted.form, found.solution))
            )
        except np.linalg.LinAlgError:
            # This smoothness loses; if all do, building the posterior reports it.
            options.append((-math.inf, values))
    return replace(fitted, values=max(options, key=lambda option: option[0])[1])


def _searched(fitted: Fitted, settings: Settings, choices: Choices) -> tuple[Fitted, int]:
    keep_freed_memory()
    with Progress(settings.verbose, "fit", "evaluations") as progress:
        counter = Counter(progress)
        search = Search(
            fitted.model, fitted.data, fitted.algebra, choices, settings, fitted.seed, counter
        )
        modes, ending = search.run()
        best, space = modes[0], modes[0].objective.space
        # Where the Gaussian fit wins, it says nothing of the skew.
        fitted = replace(fitted, values=fitted.values | {"skew": 0.0} | best.values)
        if settings.n_members > 1 and best.value > -math.inf:
            fitted = _with_members(fitted, search, modes)
    if ending in _ENDINGS:
        warn(_ENDINGS[ending], ConvergenceWarning)
    return _remark_on_bounds(fitted, space, best.best.point), counter.count


def _with_members(fitted: Fitted, search: Search, modes: list[PartialFit]) -> Fitted:
    count = search.settings.n_members
    members = draw_members(modes, count, search.is_small, child_seed(fitted.seed, 2))
    if members.effective_size < min(_FEWEST_EFFECTIVE, count):
        warn(
            f"The members are worth only {members.effective_size:.1f} draws, so they "
            "understate the parameters' uncertainty. Raise n_members, or fix some.",
            ConvergenceWarning,
        )
    form = replace(modes[0].objective.space.form, variance=False)
    return replace(fitted, members=members, form=form, thinned=fit_thinned(search, fitted.values))


def _remark_on_bounds(fitted: Fitted, space: Space, point: Array) -> Fitted:
    lowest, highest = space.on_bounds(point)
    # Data with no noise are no cause for alarm, unless they have no signal either.
    scales = set(fitted.model.kernel.scales)
    has_signal = not scales or not scales <= set(lowest)
    harmless = {name for name in space.may_vanish() if name in lowest and has_signal}
    harmless |= {n for n, p in space.table.items() if p.may_end_on_bound and n not in space.bounded}
    ends = [
        f"{name}={np.array2string(np.array(entry.to_user(fitted.values[name])), formatter=_DIGITS)}"
        for name, entry in space.table.items()
        if name in {*lowest, *highest} - harmless and fitted.values.get(entry.needs or "", 1)
    ]
    if ends:
        warn(
            f"The fit ended on a bound: {', '.join(ends)}. The data may lie outside what the model "
            "can describe. Widen bounds, or try a warp.",
            ConvergenceWarning,
        )
    return replace(fitted, remarks=fitted.remarks | dict.fromkeys(lowest + highest, "on its bound"))
