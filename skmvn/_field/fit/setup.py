"""A model on its rows, with the user's choices, ready to be searched."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmvn._field.fit.building import build
from skmvn._field.fit.objective import Counter
from skmvn._field.fit.sample import Sample
from skmvn._field.fit.search import Search
from skmvn._field.fit.settings import Settings
from skmvn._field.fit.space import Space
from skmvn._field.fit.usual_kernel import usual_kernel
from skmvn._field.fitted import DERIVED, Fitted
from skmvn._field.kernels.base import Kernel
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.model.covariance.combination import Combination
from skmvn._field.model.observations import Observations
from skmvn._field.model.whole import Model
from skmvn._field.parameters import Choices, ParameterTable, Values
from skmvn._field.solvers.algebra import Algebra
from skmvn._field.solvers.neighbours import repeat_numbers

#: With so many rows at a place on average, the nearest rows cover too few places.
_CROWDED = 4


@dataclass(frozen=True)
class Setup:
    settings: Settings
    #: The user's kernel, or the sum that the keywords stand for; None for one Matern term.
    kernel: Kernel | None
    #: At the start values. Its `rows` are positions in the sample.
    fitted: Fitted
    choices: Choices
    #: One for each smoothness to choose among.
    spaces: list[Space]

    def search(self, counter: Counter) -> Search:
        own = self.fitted
        return Search(
            own.model, own.data, own.algebra, self.choices, self.settings, own.seed, counter
        )


def set_up(settings: Settings, sample: Sample, seed: int) -> Setup:
    """An option that is "auto" counts as off."""
    kernel = settings.own_kernel or usual_kernel(settings, sample)
    model, data, in_kernel = build(settings, sample, kernel)
    choices = _read_choices(settings, model.table(data), in_kernel)
    if sample.family == "probit" and "nugget" not in {*choices.given, *choices.bounds}:
        # One trial a row cannot tell a nugget from the probit's own unit noise.
        choices = choices.fixing("nugget", 0.0)
    if settings.holds_power:
        choices = choices.fixing("power", 1.0)
    is_searched = settings.optimizer is not None
    held = choices.bounds if is_searched else choices.given
    rows = np.arange(len(data))
    if "nugget" in held and not np.any(held["nugget"]) and sample.family is None:
        rows = data.distinct_rows()
        if len(rows) < len(data):
            model, data, _ = build(settings, sample.take(rows), kernel)
    algebra = _algebra_for(settings.algebra, model, data)
    spaces = [Space(model, data, choices, nu, ClosedForm()) for nu in settings.smoothnesses]
    form = ClosedForm()
    if model.mean.names:
        form = ClosedForm(coef=True, location="location" not in held, is_integrated=True)
    estimated, remarks = _estimated_names(spaces, form, is_searched)
    start = spaces[0].start()
    fitted = Fitted(model, data, algebra, start, seed, estimated, remarks, form, rows=rows)
    return Setup(settings, kernel, fitted, choices, spaces)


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
    remarks |= dict.fromkeys(space.derived, DERIVED)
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
