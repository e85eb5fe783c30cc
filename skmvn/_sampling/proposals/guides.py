"""A Gaussian that is close to the law within the box, for the sweep to follow.

Each limit is replaced by a Gaussian surrogate, which the sweep divides out again. So it is unbiased
for any surrogates, and rough ones do.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky
from skmvn._linalg.dense import DenseFactor
from skmvn._linalg.sources import Covariance, UpdatedCovariance
from skmvn._normal.box import Box
from skmvn._sampling.integrands.sweep import Surrogates, Sweep
from skmvn._sampling.proposals.propagation import propagate, system_factor
from skmvn._sampling.proposals.tilting import Tilt

#: Dividing out a surrogate that is much sharper than its cavity would cancel to rounding.
_SHARPEST, _SHARPEST_OF_ALL = 100, 1e6
#: A surrogate pulls back on the open side of its limit too, where dividing it out gives weights
#: with no bound. At half its precision they vary 10 to 50 times less on smooth orthants.
_TEMPER = 0.5
#: A surrogate that falls by less than this, in the log, across its whole interval needs no temper.
_HARMLESS_FALL = 4.0
#: From a tilt, a few rounds of EP bring the surrogates as near as matters.
_TOLERANCE, _MOST_ROUNDS = 0.01, 6


@dataclass(frozen=True)
class Guide:
    """Surrogates on the `active` variables, with a force for each of two radial scales."""

    cov: Covariance
    box: Box
    active: Array
    precision: Array
    force: Array
    anchors: tuple[float, float] = (1.0, 2.0)

    @classmethod
    def of_tilt(cls, cov: Covariance, box: Box, tilt: Tilt, most: int) -> "Guide":
        """At a saddle point each variable is a normal one cut to its limits, like a cavity."""
        own = [np.minimum(1 / s.variance - 1, _SHARPEST) / s.deviation**2 for s in tilt.saddles]
        back, forces = np.argsort(tilt.order), np.column_stack([s.force for s in tilt.saddles])
        active = np.sort(np.argsort(-box.log_outside(), kind="stable")[:most])
        precision = np.mean(own, axis=0)[back][active]
        return cls(cov, box, active, precision, forces[back][active], tilt.anchors)

    def propagated(self, scales: tuple[float, ...]) -> "Guide":
        """After expectation propagation at each scale."""
        matrix, box = self.cov.block(self.active, self.active), self.box.take(self.active)
        fits = [
            propagate(
                matrix, box.scaled(scale), _TOLERANCE, _MOST_ROUNDS, start=(self.precision, force)
            )
            for scale, force in zip(scales, self.force.T, strict=False)
        ]
        precision = np.mean(
            [np.minimum(f.precision, _SHARPEST / f.cavity_variance) for f in fits], 0
        )
        return replace(self, precision=precision, force=np.c_[fits[0].force, fits[-1].force])

    def proposal(self, is_tempered: bool) -> tuple[Covariance, Surrogates]:
        """Its Gaussian, as a covariance to factor, and the surrogates."""
        cov, active = self.cov, self.active
        cross = cov.block(np.arange(cov.size), active)
        centre, precision = cross @ self.force, np.minimum(self.precision, _SHARPEST_OF_ALL)
        if is_tempered:
            box = self.box.take(active).scaled(self.anchors[0]).shifted(centre[active, 0])
            reach = np.minimum(np.maximum(box.upper, -box.lower), 1e100)
            precision = precision * np.where(precision * reach**2 < 2 * _HARMLESS_FALL, 1, _TEMPER)
        root = np.sqrt(precision)
        factor = system_factor(cross[active], root)
        cross *= root
        removed = solve_triangular(
            factor, cross.T, lower=True, overwrite_b=True, check_finite=False
        )
        spread, force = np.zeros(cov.size), np.zeros((cov.size, 2))
        spread[active], force[active] = root * root, self.force
        log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        surrogates = Surrogates(spread, force, centre, log_determinant, self.anchors)
        return UpdatedCovariance(cov, np.ascontiguousarray(removed.T)), surrogates


def guided_sweep(cov: Covariance, box: Box) -> Sweep:
    """For a normal vector, from a cold start and untempered."""
    fit = propagate(cov.toarray(), box, 0.05, 25)
    precision = np.minimum(fit.precision, _SHARPEST / fit.cavity_variance)
    guide = Guide(cov, box, np.arange(cov.size), precision, np.c_[fit.force, fit.force])
    gaussian, surrogates = guide.proposal(is_tempered=False)
    return Sweep(DenseFactor(reordered_cholesky(gaussian.toarray(), box)), box, surrogates)
