"""Which of the terms that are "auto" the data support.

Each is tried in turn on a pilot fit: a Gaussian field, on a subset if the rows are many. A term
stays if it raises the likelihood by more than its parameters could by chance.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from skmvn._core.typing import Array
from skmvn._field.fit.objective import Counter, PartialFit
from skmvn._field.fit.optimize import Ending
from skmvn._field.fit.sample import Sample
from skmvn._field.fit.search import SKETCH_ROWS
from skmvn._field.fit.settings import Settings
from skmvn._field.fit.setup import Setup, set_up
from skmvn._field.fit.stand_in import subset_rows
from skmvn._field.fit.thinning import can_thin
from skmvn._field.fit.usual_kernel import has_stations
from skmvn._field.parameters import Values

_PILOT_ROWS = 600
#: A term must raise the log likelihood by 1 for each of its parameters, as in AIC, and by this.
_LEAST_GAIN = 2.0


class Pilot(NamedTuple):
    setup: Setup
    modes: list[PartialFit]
    ending: Ending
    #: The rows that it was fitted to, or None for all.
    rows: Array | None

    @classmethod
    def of(cls, setup: Setup, counter: Counter) -> "Pilot":
        search = setup.search(counter)
        # A label or a count says little, so it takes more of them to show a term.
        size = SKETCH_ROWS if search.is_blocked else _PILOT_ROWS
        has_all = search.is_small or len(search.data) <= size
        rows = None if has_all else subset_rows(search.data, size, search.seed)
        return cls.on_rows(setup, counter, rows, ())

    @classmethod
    def on_rows(
        cls, setup: Setup, counter: Counter, rows: Array | None, starts: tuple[Values, ...]
    ) -> "Pilot":
        search = setup.search(counter)
        search = replace(
            search, model=replace(search.model, knots=None), starts=starts, is_pilot=True
        )
        if rows is not None:
            dense = replace(search.algebra, approximation="dense")
            search = replace(search, data=search.data.take(rows), algebra=dense)
        return cls(setup, *search.run(), rows)

    @property
    def best(self) -> PartialFit:
        return self.modes[0]

    @property
    def is_final(self) -> bool:
        """Whether it had all the rows and the whole model, so that no search need follow."""
        is_whole = self.best.objective.likelihood.algebra.approximation != "blocks"
        return is_whole and self.rows is None and self.setup.fitted.model.knots is None


def select_terms(pilot: Pilot, sample: Sample, counter: Counter) -> Pilot:
    """The pilot with those terms added that earn their place."""
    for option in _options(pilot.setup.settings, sample):
        if pilot.best.value == -math.inf or _is_left_to_thinning(pilot, option):
            continue
        setup = set_up(replace(pilot.setup.settings, **option), sample, pilot.setup.fitted.seed)
        trial = Pilot.on_rows(setup, counter, pilot.rows, _starts(pilot, setup, option))
        n_new = len(setup.fitted.estimated) - len(pilot.setup.fitted.estimated)
        gain = trial.best.log_likelihood - pilot.best.log_likelihood
        # A second scale that is there by chance takes the nugget's place, and makes predictions too
        # sure. So its parameters cost what they do in BIC.
        cost = math.log(trial.best.objective.size) / 2 if "n_scales" in option else 1.0
        if gain > _LEAST_GAIN + cost * n_new:
            pilot = trial
    return _without_idle_warp(pilot, sample, counter)


def _without_idle_warp(pilot: Pilot, sample: Sample, counter: Counter) -> Pilot:
    """With the power held at 1, unless the data show that it is not.

    A linear mean can lead far beyond the range of y, where a power that is off by chance bends it.
    """
    fitted = pilot.setup.fitted
    curve = fitted.model.warp.curve
    if not (fitted.model.mean.names and curve and curve.is_fitted) or pilot.best.value == -math.inf:
        return pilot
    setup = set_up(replace(pilot.setup.settings, holds_power=True), sample, fitted.seed)
    trial = Pilot.on_rows(setup, counter, pilot.rows, (pilot.best.values | {"power": 1.0},))
    return pilot if pilot.best.log_likelihood - trial.best.log_likelihood > _LEAST_GAIN else trial


def _options(settings: Settings, sample: Sample) -> Iterator[dict[str, Any]]:
    """The changes of settings to try, in the order in which `usual_kernel` adds their terms."""
    # A station's own offset is a scale of length 0. With time, it is among the terms already.
    if settings.n_scales == "auto" and sample.time is None and has_stations(sample):
        yield {"station_offsets": True}
    if settings.smooth_covariates == "auto" and sample.covariates:
        yield {"smooth_covariates": True}
    if settings.n_scales == "auto" and sample.time is None:
        yield {"n_scales": 2}


def _is_left_to_thinning(pilot: Pilot, option: dict[str, Any]) -> bool:
    """On many rows, thinned fits describe the longer scales, and they predict better in gaps."""
    fitted = pilot.setup.fitted
    is_thinned = pilot.setup.settings.fills_gaps and can_thin(fitted.model, fitted.data)
    return "n_scales" in option and is_thinned


def _starts(pilot: Pilot, setup: Setup, option: dict[str, Any]) -> tuple[Values, ...]:
    """The pilot's values, with a part of its variance handed to the new term."""
    old = pilot.best.values
    start = setup.spaces[0].start() | pilot.setup.fitted.model.rescaled(old, 0.8)
    if "n_scales" not in option:
        return (start,)
    # One rough term often stands in for two smooth ones, so both start afresh.
    nus = setup.settings.smoothnesses
    fresh = setup.spaces[0].start()
    lengths = {name: fresh[name] for name in ("length_scale", "length_scales") if name in fresh}
    return (start | lengths | {"nu": nus[len(nus) // 2]},)
