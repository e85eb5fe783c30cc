"""The likelihood by dense algebra."""

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dsymm, dsyrk, dtrsm
from scipy.linalg.lapack import dpotri

from skmvn._core.typing import Array
from skmvn._field.knot_systems import DenseSystem
from skmvn._field.likelihood import Likelihood, Whitened, log_normal_density
from skmvn._field.model import HALF_VARIANCE, SKEW, SKEW_LENGTH, Data, Parameters
from skmvn._field.orthant import KnotFit
from skmvn._linalg.matern import distances, matern


def dense_bytes(n_sites: int, n_knots: int) -> float:
    """What an evaluation with its gradient holds at once."""
    return 8.0 * (4 * n_sites**2 + 7 * n_sites * n_knots + 4 * n_knots**2)


def whiten_rows(factor: Array, values: Array, transposed: bool = False) -> Array:
    """``factor^-1 @ values``, or with the transposed factor, keeping rows contiguous."""
    columns = values.reshape(len(values), -1).T
    out = dtrsm(1.0, factor, columns, side=1, lower=True, trans_a=not transposed)
    return out.T.reshape(values.shape)


class DenseLikelihood(Likelihood):
    """Cubic in the number of sites."""

    def __init__(self, data: Data, nu: float) -> None:
        super().__init__(data, nu)
        self._between_sites = distances(data.sites, data.sites)
        self._to_knots = distances(data.sites, data.knots)
        far = data.knots[:0] if data.gaussian_knots is None else data.gaussian_knots
        self._to_gaussian_knots = distances(data.sites, far)

    def _factor(self, params: Parameters, far: Array | None) -> Array:
        cov = matern(self._between_sites, self.nu, params.length_scale, variance=params.scale**2).T
        cov.flat[:: len(cov) + 1] += params.nugget + self.data.noise
        if far is not None and far.size:
            gain = params.skew**2 * HALF_VARIANCE
            cov = dsyrk(gain, far.T, 1.0, cov, trans=True, lower=True, overwrite_c=True)
        largest = cov.diagonal().copy()
        factor = cholesky(cov, lower=True, overwrite_a=True, check_finite=False)
        if not np.all(factor.diagonal() ** 2 > 1e-14 * largest):
            raise np.linalg.LinAlgError("the covariance is singular to rounding")
        return factor

    def whiten(self, params: Parameters) -> Whitened:
        residuals, near, far = self.data.y - params.location, None, None
        if self.has_knots(params):
            near = matern(self._to_knots, self.nu, params.skew_length_scale)
            far = matern(self._to_gaussian_knots, self.nu, params.skew_length_scale)
            residuals -= params.skew * self.data.knot_mean * (near.sum(axis=1) + far.sum(axis=1))
        factor = self._factor(params, far)
        residuals = whiten_rows(factor, residuals)
        log_density = log_normal_density(residuals, 2 * float(np.log(factor.diagonal()).sum()))
        if near is None:
            return Whitened(log_density, None, np.empty(0), (factor, residuals, None, None, None))
        loadings, system = params.skew * whiten_rows(factor, near), DenseSystem(near.shape[1])
        system.absorb(system.summarise(loadings))
        return Whitened(
            log_density, system, residuals @ loadings, (factor, residuals, loadings, near, far)
        )

    def _gradient(self, params: Parameters, whitened: Whitened, fit: KnotFit | None) -> Array:
        factor, residuals, loadings, near, far = whitened.kept
        if fit is not None:
            residuals = residuals - loadings @ fit.law.mean
        alpha = whiten_rows(factor, residuals, transposed=True)
        columns = alpha[:, None]
        if fit is not None:
            solved = whiten_rows(factor, loadings, transposed=True)
            columns = np.column_stack([alpha, fit.law.spread(solved)])
        # The lower triangle of twice the derivative in the covariance; the rest stays zero.
        by_cov = dpotri(factor, lower=True)[0]
        by_cov = dsyrk(1.0, columns.T, -1.0, by_cov, trans=True, lower=True, overwrite_c=True)
        trace, variance = float(np.trace(by_cov)), params.scale**2
        by_scale, by_length = (
            np.vdot(
                by_cov.T,
                matern(
                    self._between_sites,
                    self.nu,
                    params.length_scale,
                    variance=variance,
                    derivative=d,
                ),
            )
            for d in (False, True)
        )
        gradient = np.array(
            [
                alpha.sum(),
                2 * by_scale - variance * trace,
                by_length,
                0,
                0,
                0.5 * params.nugget * trace,
            ]
        )
        if fit is not None:
            by_near = np.outer(
                alpha, fit.law.mean + self.data.knot_mean
            ) - fit.law.times_covariance(solved)
            self._add_knots(gradient, params, by_near, near, self._to_knots)
            if far.size:
                by_far = (
                    params.skew * HALF_VARIANCE * dsymm(1.0, by_cov, far.T, side=1, lower=True).T
                )
                by_far += self.data.knot_mean * alpha[:, None]
                self._add_knots(gradient, params, by_far, far, self._to_gaussian_knots)
        return gradient

    def _add_knots(
        self, gradient: Array, params: Parameters, by_matrix: Array, matrix: Array, distance: Array
    ) -> None:
        """Carry a derivative in ``skew * matrix`` on to the two parameters."""
        slopes = matern(distance, self.nu, params.skew_length_scale, derivative=True)
        gradient[SKEW] += np.vdot(by_matrix, matrix)
        gradient[SKEW_LENGTH] += params.skew * np.vdot(by_matrix, slopes)
