"""The predictive distribution where each site's is a mixture, and a Gaussian copula joins them.

Members, a local scale, gap filling and an observation law's own errors are all defined site by
site; `Contamination` has such errors. The copula's correlation is that of the mode's errors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from skmvn._core.blas import single_threaded_blas
from skmvn._core.typing import Array
from skmvn._field.model.observations import Places
from skmvn._field.predict.law import FieldLaw
from skmvn._field.predict.posterior import Posterior
from skmvn._law.excess import JointExcess
from skmvn._law.protocol import Law

#: Gives the marginal distributions at a chunk of places, with that known noise.
MarginalsAt = Callable[[Places, Array | None], Law]


class CopulaLaw(FieldLaw):
    """y_i = F_i^-1(Phi(z_i)), with F_i the mixture at site i, and z the standardised errors."""

    _has_gaussian_knots = True

    def __init__(
        self, mode: Posterior, places: Places, noise: Array | None, marginals_at: MarginalsAt
    ) -> None:
        super().__init__(mode, places, noise)
        self._marginals_at = marginals_at

    def _chunk_law(self, needs_shape: bool) -> Law:
        return self._marginals_at(self._places, self._noise)

    def chance(self, threshold: Any, sign: float) -> Array:
        # An event's joint part needs these same scores, which are cached.
        return ndtr(self.scores(threshold, sign))

    @single_threaded_blas()
    def joint(self, threshold: Any, sign: Any, index: Any = slice(None)) -> JointExcess:
        """Each site's Gaussian error is shifted to have its own mixture's chance of the event."""
        part = self._take(index)
        cov = part._gaussian_moments()[1]
        rounding = part._rounding()
        signs = np.broadcast_to(sign, self.size)[index]
        deviations = np.sqrt(np.maximum(cov.diagonal(), 0) + rounding + 1e-300)
        base = signs * self.scores(threshold, sign)[index] * deviations
        return JointExcess(base, cov, rounding, np.empty((len(base), 0))).signed(signs)

    def _observe(self, fields: Array, seed: int) -> tuple[Array, Law]:
        mean, variance = self._mode.moments(self._places)
        variance = variance + self._add_noise(fields, mean, seed)
        fields -= mean[:, None]
        # Where the variance is only rounding, so is the departure from the mean.
        fields /= np.sqrt(np.maximum(variance, 1e-14))[:, None]
        if len(self._chunks(needs_shape=True)) > 1:
            return self.by_chunks(lambda law, rows: law.at_many_scores(fields[rows])), self
        marginals = self._chunk_law(needs_shape=True)
        return marginals.at_many_scores(fields), marginals
