"""From an estimator's settings and validated data to a fitted model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.runtime import Progress, child_seed, draw_seed, keep_freed_memory, warn
from skmvn._core.typing import Array
from skmvn._field.fit.building import build
from skmvn._field.fit.members import laplace_members, weighted_members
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
    is_searched = settings.optimizer is not None
    held = choices.bounds if is_searched else choices.given
    rows = np.arange(len(data))
    if "nugget" in held and not np.any(held["nugget"]):
        rows = data.distinct_rows()
        if len(rows) < len(data):
            model, data, _ = build(settings, sample.take(rows))
    algebra = _algebra_for(settings.algebra, model, data)
    spaces = [Space(model, data, choices, nu, ClosedForm()) for nu in settings.smoothnesses]
    form = ClosedForm()
    if model.mean.names:
        form = ClosedForm(coef=True, location="location" not in held, is_integrated=True)
    estimated, remarks = _estimated_names(spaces, form, is_searched)
    seed = draw_seed(settings.random_state)
    start = spaces[0].start()
    fitted = Fitted(model, data, algebra, start, seed, estimated, remarks, form, rows=rows)
    n_evals = 0
    if not is_searched:
        fitted = _as_given(fitted, spaces)
    elif _is_constant(fitted, spaces[0]):
        fitted = _as_constant(fitted, spaces[0])
    else:
        fitted, n_evals = _searched(fitted, settings, choices)
    if settings.is_bayesian and fitted.members is None:
        fitted = replace(fitted, members=Members((fitted.values,) * settings.n_members))
    return fitted, choices, n_evals


def _is_constant(fitted: Fitted, space: Space) -> bool:
    is_all_measured = not len(fitted.model.law.rows(fitted.data))
    return is_all_measured and not np.ptp(fitted.data.y) and space.allows("location", 0)


def _as_constant(fitted: Fitted, space: Space) -> Fitted:
    """The likelihood of constant data grows without end as the variances shrink."""
    zeros = dict.fromkeys(["location", *fitted.model.kernel.scales, "skew", "nugget"], 0)
    point = space.point(space.start() | zeros)
    return _remark_on_bounds(replace(fitted, values=space.values(point)), space, point)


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


def _estimated_names(
    spaces: list[Space], form: ClosedForm, is_searched: bool
) -> tuple[tuple[str, ...], dict[str, str]]:
    """A name for each number that is estimated, and why others that are not fixed do not count."""
    space = spaces[0]
    free = space.names(space.is_free)
    remarks = {n: "no effect" for n in space.names(space.lower < space.upper) if n not in free}
    remarks |= dict.fromkeys(space.derived, "their geometric mean")
    if not is_searched:
        solved = {*space.given, "coef"}
        if form.location:
            solved.add("location")
        remarks |= {name: "start value, not fitted" for name in free if name not in solved}
    counts = {name: space.is_free[space.table.slots[name]].sum() for name in free}
    estimated = [name for name in free if name not in remarks for _ in range(counts[name])]
    if len(spaces) > 1:
        estimated.append("nu")
    return tuple(estimated), remarks


def _as_given(fitted: Fitted, spaces: list[Space]) -> Fitted:
    """With no search, only the smoothness and the mean's coefficients are left to find."""
    if len(spaces) == 1 and not fitted.form.coef:
        return fitted
    likelihood = fitted.likelihood(fitted.values, None)
    options = []
    for values in (space.start() for space in spaces):
        try:
            evaluation = likelihood.evaluate(values, replace(fitted.form, is_integrated=False))
            solved = likelihood.solved(values, fitted.form, evaluation.solution)
            options.append((evaluation.log_likelihood, solved))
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
        best = modes[0]
        # Where the Gaussian fit wins, it says nothing of the skew.
        fitted = replace(fitted, values=fitted.values | {"skew": 0.0} | best.values)
        if best.value > -math.inf and settings.is_bayesian:
            fitted = _with_members(fitted, search, modes)
        if best.value > -math.inf and settings.fills_gaps:
            fitted = replace(fitted, thinned=fit_thinned(search, fitted.values))
    if ending in _ENDINGS:
        warn(_ENDINGS[ending], ConvergenceWarning)
    return _remark_on_bounds(fitted, best.objective.space, best.best.point), counter.count


def _with_members(fitted: Fitted, search: Search, modes: list[PartialFit]) -> Fitted:
    """On many rows the posterior is so narrow that all the members would predict alike."""
    count = search.settings.n_members
    seed = child_seed(fitted.seed, 2)
    if search.is_small:
        members = weighted_members(modes, count, seed)
    else:
        members = laplace_members(modes[0], count, seed)
    if members.effective_size < min(_FEWEST_EFFECTIVE, count):
        warn(
            f"The members are worth only {members.effective_size:.1f} draws, so they "
            "understate the parameters' uncertainty. Raise n_members, or fix some.",
            ConvergenceWarning,
        )
    members = replace(members, values=tuple(fitted.values | own for own in members.values))
    form = replace(modes[0].objective.space.form, variance=False)
    return replace(fitted, members=members, form=form)


def _remark_on_bounds(fitted: Fitted, space: Space, point: Array) -> Fitted:
    """Mark the parameters that ended on a bound, and warn of those for which that is no good."""
    lowest, highest = space.on_bounds(point)
    harmless = {
        name
        for name, entry in space.table.items()
        if entry.may_end_on_bound and name not in space.bounded
    }
    # Data with no noise are no cause for alarm, unless they have no signal either.
    scales = set(fitted.model.kernel.scales)
    if not scales or not scales <= set(lowest):
        harmless |= set(space.may_vanish()) & set(lowest)
    ends = []
    for name, entry in space.table.items():
        has_effect = entry.needs is None or fitted.values[entry.needs]
        if name in {*lowest, *highest} - harmless and has_effect:
            value = np.array(entry.to_user(fitted.values[name]))
            ends.append(f"{name}={np.array2string(value, formatter=_DIGITS)}")
    if ends:
        warn(
            f"The fit ended on a bound: {', '.join(ends)}. The data may lie outside what the model "
            "can describe. Widen bounds, or try a warp.",
            ConvergenceWarning,
        )
    return replace(fitted, remarks=fitted.remarks | dict.fromkeys(lowest + highest, "on its bound"))
