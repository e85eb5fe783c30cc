"""From an estimator's settings and validated data to a fitted model."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.runtime import Progress, child_seed, keep_freed_memory, warn
from skmvn._core.typing import Array
from skmvn._field.fit.copies import first_copies
from skmvn._field.fit.members import laplace_members, weighted_members
from skmvn._field.fit.objective import Counter, PartialFit
from skmvn._field.fit.odd_rows import (
    can_have_wild_rows,
    find_wild_rows,
    has_suspects,
    raw_suspects,
    with_set_aside,
)
from skmvn._field.fit.optimize import Ending
from skmvn._field.fit.sample import Sample
from skmvn._field.fit.search import Search
from skmvn._field.fit.selection import Pilot, select_terms
from skmvn._field.fit.settings import Settings
from skmvn._field.fit.setup import Setup, set_up
from skmvn._field.fit.space import Space
from skmvn._field.fit.thinning import fit_thinned
from skmvn._field.fitted import Fitted, Members

_ENDINGS = {
    Ending.OUT_OF_EVALUATIONS: "The search ran out of evaluations before it converged. "
    "Raise max_evals.",
    Ending.FAILED: "The search failed before it converged. Try other start values in params, "
    "or a positive nugget.",
}
_DIGITS: Any = {"float": "{:.4g}".format}
#: With the weight on fewer points than this, the members show little of the posterior.
_FEWEST_EFFECTIVE = 3
#: Beyond so many searched parameters of a sum, or of counts, importance sampling finds too few
#: good draws for its cost. A few hundred counts leave them so uncertain that it pays for longer.
_MOST_SAMPLED = 8
_MOST_SAMPLED_ON_FEW_COUNTS = 14
_VERY_FEW_COUNTS = 300


class FitResult(NamedTuple):
    fitted: Fitted
    setup: Setup
    n_evals: int


def fit_field(settings: Settings, sample: Sample, seed: int) -> FitResult:
    """Choose what is "auto", search, and draw the members."""
    keep_freed_memory()
    if sample.family and sample.covariates and settings.smooth_covariates == "auto":
        # Counts seldom prove a smooth term, yet it predicts better. Where it is idle it shrinks.
        settings = replace(settings, smooth_covariates=True)
    with Progress(settings.verbose and bool(settings.optimizer), "fit", "evaluations") as progress:
        counter = Counter(progress)
        if settings.robust:
            fitted, setup = _fit_robustly(settings, sample, seed, counter)
        else:
            fitted, setup = _fit(set_up(settings, sample, seed), sample, counter)
    if settings.is_bayesian and fitted.members is None:
        fitted = replace(fitted, members=Members((fitted.values,) * settings.n_members))
    return FitResult(fitted, setup, counter.count)


def _fit_robustly(
    settings: Settings, whole: Sample, seed: int, counter: Counter
) -> tuple[Fitted, Setup]:
    """Without copies and wild rows."""

    def pilot_of(sample: Sample) -> Pilot:
        return Pilot.of(set_up(settings, sample, seed), counter)

    firsts = first_copies(whole)
    sample = whole.take(np.unique(firsts))
    setup = set_up(settings, sample, seed)
    pilot = None
    found = None
    if can_have_wild_rows(setup, sample):
        pilot = Pilot.of(setup, counter)
        is_asked = settings.robust != "auto"
        suspects = raw_suspects(pilot)
        if pilot.best.value > -math.inf and (is_asked or suspects.any() or has_suspects(pilot)):
            found = find_wild_rows(pilot, sample, suspects, pilot_of)
        if found and (is_asked or found.is_gross):
            pilot = found.pilot
            sample = sample.take(np.flatnonzero(~found.is_wild))
        else:
            found = None
    fitted, setup = _fit(pilot.setup if pilot else setup, sample, counter, pilot)
    if found or len(sample.y) < len(whole.y):
        fitted = with_set_aside(fitted, whole, firsts, found)
    return fitted, setup


def _fit(
    setup: Setup, sample: Sample, counter: Counter, pilot: Pilot | None = None
) -> tuple[Fitted, Setup]:
    """The fit, and the setup with the terms that were chosen. A `pilot` saves making it again."""
    if setup.settings.optimizer is None:
        return _as_given(setup.fitted, setup.spaces), setup
    if _is_constant(setup.fitted, setup.spaces[0]):
        return _as_constant(setup.fitted, setup.spaces[0]), setup
    if setup.settings.chooses_terms:
        pilot = select_terms(pilot or Pilot.of(setup, counter), sample, counter)
        setup = pilot.setup
    search = setup.search(counter)
    if pilot and pilot.is_final:
        return _finished(setup.fitted, search, pilot.modes, pilot.ending), setup
    if pilot and (setup.kernel is not None or search.is_blocked):
        # One term is quick to fit afresh, and on many rows may want another smoothness.
        search = replace(search, starts=(pilot.best.values,))
    return _finished(setup.fitted, search, *search.run()), setup


def _is_constant(fitted: Fitted, space: Space) -> bool:
    is_all_measured = not len(fitted.model.law.rows(fitted.data))
    return is_all_measured and not np.ptp(fitted.data.y) and space.allows("location", 0)


def _as_constant(fitted: Fitted, space: Space) -> Fitted:
    """The likelihood of constant data grows without end as the variances shrink."""
    zeros = dict.fromkeys(["location", *fitted.model.kernel.scales, "skew", "nugget"], 0)
    point = space.point(space.start() | zeros)
    return _remark_on_bounds(replace(fitted, values=space.values(point)), space, point)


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


def _finished(fitted: Fitted, search: Search, modes: list[PartialFit], ending: Ending) -> Fitted:
    """With the best mode's values, and what is built about it. Warns of a search gone wrong."""
    best = modes[0]
    # Where the Gaussian fit wins, it says nothing of the skew.
    fitted = replace(fitted, values=fitted.values | {"skew": 0.0} | best.values)
    fitted = replace(fitted, is_maximum=best.value > -math.inf)
    if best.value > -math.inf and search.settings.is_bayesian:
        fitted = _with_members(fitted, search, modes)
    if best.value > -math.inf and search.settings.fills_gaps:
        fitted = replace(fitted, thinned=fit_thinned(search, fitted.values))
    if ending in _ENDINGS:
        warn(_ENDINGS[ending], ConvergenceWarning)
    return _remark_on_bounds(fitted, best.objective.space, best.best.point)


def _most_sampled(search: Search) -> float:
    if search.data.counts is None:
        return _MOST_SAMPLED if search.model.features else math.inf
    return _MOST_SAMPLED_ON_FEW_COUNTS if len(search.data) <= _VERY_FEW_COUNTS else _MOST_SAMPLED


def _with_members(fitted: Fitted, search: Search, modes: list[PartialFit]) -> Fitted:
    """On many rows the posterior is so narrow that all the members would predict alike."""
    count = search.settings.n_members
    seed = child_seed(fitted.seed, 2)
    if search.is_small and modes[0].objective.space.is_free.sum() <= _most_sampled(search):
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
            # The search's coordinate for the angle has a bound only in the ratio.
            name = name.replace("angle", "ratio") if name not in space.bounded else name
            entry = space.table[name]
            value = np.array(entry.to_user(fitted.values[name]))
            ends.append(f"{name}={np.array2string(value, formatter=_DIGITS)}")
    if ends:
        warn(
            f"The fit ended on a bound: {', '.join(ends)}. The data may lie outside what the model "
            f"can describe. Widen bounds{', or try a warp' if fitted.data.counts is None else ''}.",
            ConvergenceWarning,
        )
    return replace(fitted, remarks=fitted.remarks | dict.fromkeys(lowest + highest, "on its bound"))
