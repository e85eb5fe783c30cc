"""The guide of a particle filter: a sparse model times EP's surrogates.

The guide lets each draw look ahead to the limits that are still to come, as in the twisted filters
of Lindsten, Helske and Vihola (2018). Its precision has the model's own pattern.
"""

import math
from typing import NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._linalg.sparse.factor import SparseFactor
from skmvn._linalg.sparse.ladder import Rung
from skmvn._normal.box import Box
from skmvn._sampling.integrands.sweep import Surrogates, Sweep
from skmvn._sampling.markov.propagation import log_probability, propagate, slope_in_scale
from skmvn._sampling.points.radial import RadialProposal, Tangents
from skmvn._sampling.proposals.guides import capped_precision, tempered
from skmvn._sampling.proposals.iteration import Iterate, Surrogate

#: The filter is unbiased for any surrogates, but at 0.03 its variance can be three times as large.
_EP_TOLERANCE = 0.005
_EP_ROUNDS = 60
#: As in `proposals.guides`. Above a half, one-sided limits give weights with heavy tails, which
#: thousands of variables are sure to meet.
_TEMPER = 0.45


class _Summary(NamedTuple):
    """What a guide keeps of a round of EP. The arrays are in the order of the problem."""

    log_value: float
    log_mass: Array
    cavity_variance: Array
    force: Array
    surrogate: Surrogate


class MarkovGuide:
    """EP's surrogates for a box on one rung, at one radial scale or, for Student's t, at two.

    Given the guide of a `coarser` rung, it starts from that one's surrogates and keeps its scales.
    """

    def __init__(
        self, rung: Rung, box: Box, df: float | None, coarser: "MarkovGuide | None" = None
    ) -> None:
        self.rung = rung
        self._box = box
        self.radial: RadialProposal | None = None
        self._anchors = (1.0, 2.0)
        #: The change in log p from the coarser rung, as EP sees it.
        self.change = math.inf
        self._fits: list[_Summary] = []
        if coarser is not None:
            self._follow(coarser)
        elif df is None:
            self._fits = [self._propagate(1.0, None)[1]]
        else:
            self._fit_student(df)

    def _propagate(self, scale: float, start: Surrogate | None) -> tuple[_Summary, _Summary, float]:
        """Run EP on the box times `scale`. Return its first round, its last, and its slope."""
        rung = self.rung
        rounds: list[_Summary] = []

        def record(state: Iterate) -> None:
            _, cavity_variance, posterior = state.cavities
            arrays = state.log_mass, cavity_variance, posterior.force, *state.surrogate
            log_mass, variance, force, *surrogate = (array[rung.position] for array in arrays)
            log_value = log_probability(rung.prior, state)
            rounds[1:] = [_Summary(log_value, log_mass, variance, force, Surrogate(*surrogate))]

        box = rung.box(self._box).scaled(scale)
        if start is not None:
            start = Surrogate(*map(rung.spread, start))
        end = propagate(rung.prior, box, start, _EP_TOLERANCE, _EP_ROUNDS, record)
        return rounds[0], rounds[-1], slope_in_scale(box, end.cavities) / scale

    def _follow(self, coarser: "MarkovGuide") -> None:
        """Fit at the coarser guide's scales, and measure `change` with its surrogates held."""
        self.radial = coarser.radial
        self._anchors = coarser._anchors
        changes = []
        for scale, old in zip(self._anchors, coarser._fits, strict=False):
            first, last, _ = self._propagate(scale, old.surrogate)
            self._fits.append(last)
            # The variables' own changes have either sign, and may cancel in log p by chance. Each
            # pair of variables counts in both their masses.
            scatter = np.linalg.norm(first.log_mass - old.log_mass) / math.sqrt(2)
            changes.append(max(abs(first.log_value - old.log_value), float(scatter)))
        self.change = max(changes)

    def _fit_student(self, df: float) -> None:
        """Draw the radial scale in proportion to its density times EP's probability."""
        fits: dict[float, _Summary] = {}

        def evaluate(scale: float) -> tuple[float, float]:
            nearest = min(fits, key=lambda known: abs(math.log(known / scale)), default=None)
            start = None if nearest is None else fits[nearest].surrogate
            _, fits[scale], slope = self._propagate(scale, start)
            return fits[scale].log_value, slope

        tangents = Tangents(df, self._box.violation(), evaluate)
        self.radial = RadialProposal(df, tangents.interpolant())
        self._anchors = tangents.anchors
        self._fits = [fits[scale] for scale in tangents.scales[-2:]]

    def sweep(self, rtol: float) -> Sweep:
        """The guided sweep of the rung's variables. A loose `rtol` allows float32."""
        rung = self.rung
        prior = rung.prior
        box = rung.box(self._box)
        ends = self._fits[0], self._fits[-1]
        precisions = [capped_precision(f.surrogate.precision, f.cavity_variance) for f in ends]
        force = np.column_stack([rung.spread(fit.force) for fit in ends])
        centre = prior.cholesky().solve(force)
        centred_box = box.scaled(self._anchors[0]).shifted(centre[:, 0])
        precision = tempered(rung.spread(np.mean(precisions, axis=0)), centred_box, _TEMPER)
        cholesky = prior.cholesky(precision)
        log_determinant = cholesky.log_determinant - prior.log_determinant
        surrogates = Surrogates(precision, force, centre, log_determinant, self._anchors)
        return Sweep(SparseFactor(cholesky), box, surrogates, self.radial, rtol)
