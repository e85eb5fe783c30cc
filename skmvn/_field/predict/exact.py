"""The predictive distribution under one set of parameters: their posterior, through the warp."""

from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.typing import Array
from skmvn._field.model.observations import Places
from skmvn._field.predict.knot_mixture import MixtureLaw, group_laws, grouped, knot_shape
from skmvn._field.predict.law import FieldLaw
from skmvn._field.predict.posterior import RESOLUTION, Posterior
from skmvn._law.ensemble import Ensemble
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import Law
from skmvn._law.student import NORMAL, StudentLaw
from skmvn._law.transformed import TransformedLaw, transformed_threshold

#: For moments through a warp, the knots' share is grouped between these normal scores.
_CUTS = np.linspace(-3, 3, 25)


class ExactLaw(FieldLaw):
    """y = warp^-1(mean + loadings @ knots + Gaussian error), jointly at all the sites."""

    def __init__(self, mode: Posterior, places: Places, noise: Array | None) -> None:
        super().__init__(mode, places, noise)
        self._is_linear = mode.warp.is_linear
        self.is_normal = self._is_linear and mode.knots is None

    def _chunk_law(self, needs_shape: bool) -> Law:
        mode = self._mode
        marginals = mode.marginals(self._places)
        marginals = marginals.plus(mode.new_noise(marginals.mean, self._noise))
        mean, variance, loadings, spread = marginals
        needs_draws = loadings.size and (needs_shape or not self._is_linear)
        draws = mode.draws() if needs_draws else None
        if draws is None:
            normal = StudentLaw(mean, np.sqrt(variance + spread), resolution=RESOLUTION)
            return TransformedLaw(normal, mode.warp)
        if needs_shape:
            mixture = MixtureLaw(mean, np.sqrt(variance), loadings, spread, draws)
            return TransformedLaw(mixture, mode.warp)
        groups = grouped(knot_shape(loadings, draws), _CUTS)
        return Ensemble(group_laws(marginals, groups, NORMAL, mode.warp), groups.shares)

    @single_threaded_blas()
    def mean(self) -> Array:
        """Without a warp or a limit, the means need none of the expensive variances."""
        if not self._is_linear:
            return super().mean()
        mode = self._mode
        means = [mode.mean(self._places.take(rows)) for rows in mode.chunks(self.size, 1)]
        return mode.warp.inverse(np.concatenate(means))

    def chance(self, threshold: Any, sign: float) -> Array:
        limits = np.broadcast_to(threshold, self.size)
        return self.by_chunks(lambda law, rows: law.chance(limits[rows], sign))

    @single_threaded_blas()
    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        mode = self._mode
        part = self._take(index)
        mean, loadings, cov = mode.joint(part._places)
        limits = np.broadcast_to(transformed_threshold(mode.warp, threshold, sign), self.size)[
            index
        ]
        base = mean - loadings @ mode.effects.knot_means - limits
        cov = part._with_noise(cov, mean)
        excess = JointExcess(base, cov, part._rounding(), loadings, mode.draws())
        return excess.signed(np.broadcast_to(sign, self.size)[index])

    def _observe(self, fields: Array, seed: int) -> tuple[Array, Law]:
        mode = self._mode
        # The mean only sets the warp's slope for known noise.
        mean = np.zeros(self.size)
        if self._noise is not None and self._noise.any():
            mean = mode.moments(self._places)[0]
        self._add_noise(fields, mean, seed)
        return mode.warp.inverse(fields), self
