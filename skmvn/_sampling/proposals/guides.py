"""Guides: Gaussians that are close to the truncated distribution, for the sweep to follow.

Each variable's limits are replaced by a Gaussian surrogate, and the guide's Gaussian is the prior
times the surrogates. The sweep divides them out again, so the estimate is unbiased for any
surrogates, and rough ones are enough.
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

#: The largest ratio of a surrogate's precision to its cavity's. Dividing out a much sharper
#: surrogate would cancel to rounding.
_MOST_PRECISION_RATIO = 100
#: The largest precision of any surrogate, for the same reason.
_MOST_PRECISION = 1e6
#: Tempering multiplies a precision by this. A surrogate falls on the open side of its limit too,
#: where dividing it out gives weights with no bound. At half its precision they vary 10 to 50
#: times less on smooth orthants.
_TEMPER = 0.5
#: A surrogate that falls by less than this, in the log, across its whole interval is not tempered.
_HARMLESS_FALL = 4.0
# Starting from a tilt, a few rounds of EP bring the surrogates as near as matters.
_EP_TOLERANCE = 0.01
_EP_ROUNDS = 6

#: The covariance of the prior times some surrogates, and those surrogates.
GuideGaussian = tuple[Covariance, Surrogates]


@dataclass(frozen=True)
class Guide:
    """Surrogates on the `active` variables of a problem with this `cov` and `box`.

    `precision` has shape (n_active,), and `force` (n_active, 2), for the radial scales `anchors`.
    """

    cov: Covariance
    box: Box
    active: Array
    precision: Array
    force: Array
    anchors: tuple[float, float] = (1.0, 2.0)

    @classmethod
    def of_tilt(cls, cov: Covariance, box: Box, tilt: Tilt, most_active: int) -> "Guide":
        """Take surrogates from a tilt, for the variables most likely to leave the box.

        At a saddle point each variable is a truncated normal, as a cavity times its limits is in
        EP. Its surrogate gets the precision that matches the truncated variance.
        """
        precisions = [
            np.minimum(1 / saddle.variance - 1, _MOST_PRECISION_RATIO) / saddle.deviation**2
            for saddle in tilt.saddles
        ]
        forces = np.column_stack([saddle.force for saddle in tilt.saddles])
        inverse_order = np.argsort(tilt.order)
        active = np.sort(np.argsort(-box.log_outside(), kind="stable")[:most_active])
        precision = np.mean(precisions, axis=0)[inverse_order][active]
        return cls(cov, box, active, precision, forces[inverse_order][active], tilt.anchors)

    def propagated(self, scales: tuple[float, ...]) -> "Guide":
        """Return the guide after EP at one or two radial scales, with their mean precision."""
        matrix = self.cov.block(self.active, self.active)
        box = self.box.take(self.active)
        fits = []
        for scale, force in zip(scales, self.force.T, strict=False):
            start = self.precision, force
            fit = propagate(matrix, box.scaled(scale), _EP_TOLERANCE, _EP_ROUNDS, start=start)
            fits.append(fit)
        precision = np.mean(
            [capped_precision(f.precision, f.cavity_variance) for f in fits], axis=0
        )
        return replace(self, precision=precision, force=np.c_[fits[0].force, fits[-1].force])

    def gaussian(self, is_tempered: bool) -> GuideGaussian:
        """Return the covariance for the sweep to factor, and the surrogates of all variables.

        With K the prior covariance and R^2 the precisions, it is K - K R (I + R K R)^-1 R K.
        """
        cov = self.cov
        active = self.active
        cross = cov.block(np.arange(cov.size), active)
        centre = cross @ self.force
        box = self.box.take(active).scaled(self.anchors[0]).shifted(centre[active, 0])
        precision = tempered(self.precision, box, _TEMPER if is_tempered else 1.0)
        root = np.sqrt(precision)
        factor = system_factor(cross[active], root)
        cross *= root
        removed = solve_triangular(
            factor, cross.T, lower=True, overwrite_b=True, check_finite=False
        )
        full_precision = np.zeros(cov.size)
        full_precision[active] = root * root
        full_force = np.zeros((cov.size, 2))
        full_force[active] = self.force
        log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        surrogates = Surrogates(full_precision, full_force, centre, log_determinant, self.anchors)
        return UpdatedCovariance(cov, np.ascontiguousarray(removed.T)), surrogates


def capped_precision(precision: Array, cavity_variance: Array) -> Array:
    return np.minimum(precision, _MOST_PRECISION_RATIO / cavity_variance)


def tempered(precision: Array, centred_box: Box, temper: float) -> Array:
    """Multiply by `temper` the precision of each surrogate that falls far within its interval."""
    precision = np.minimum(precision, _MOST_PRECISION)
    reach = np.minimum(np.maximum(centred_box.upper, -centred_box.lower), 1e100)
    return precision * np.where(precision * reach**2 < 2 * _HARMLESS_FALL, 1, temper)


def guided_sweep(cov: Covariance, box: Box) -> Sweep:
    """Return a dense, untempered guided sweep for a normal vector, by EP from a cold start."""
    fit = propagate(cov.toarray(), box, tolerance=0.05, max_iter=25)
    forces = np.c_[fit.force, fit.force]
    precision = capped_precision(fit.precision, fit.cavity_variance)
    guide = Guide(cov, box, np.arange(cov.size), precision, forces)
    guide_cov, surrogates = guide.gaussian(is_tempered=False)
    return Sweep(DenseFactor(reordered_cholesky(guide_cov.toarray(), box)), box, surrogates)
