"""The likelihood with a Vecchia factor for the Gaussian part: linear in the number of sites."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.jit import compiled, reducing
from skmvn._core.parallel import chunks, thread_map
from skmvn._core.typing import Array
from skmvn._field.knot_systems import DenseSystem, LocalSystem, overlapping_tiles
from skmvn._field.likelihood import Likelihood, Whitened, log_normal_density
from skmvn._field.model import (
    LENGTH,
    LOCATION,
    NUGGET,
    SCALE,
    SKEW,
    SKEW_LENGTH,
    Data,
    Parameters,
    weights,
)
from skmvn._field.orthant import KnotFit
from skmvn._linalg.kernels import MaternCovariance
from skmvn._linalg.matern import matern, packed_distances
from skmvn._linalg.neighbours import nearest_earlier
from skmvn._linalg.ordering import scattered_order, spatial_tiles
from skmvn._linalg.regression import packed_diagonal, regress, regress_adjoint

#: With more knots than this, their precision is held on local tiles.
MOST_DENSE_KNOTS = 2500
_CHUNK = 1024


def vecchia_bytes(n_sites: int, n_knots: int, n_neighbors: int) -> float:
    """What an evaluation with its gradient holds at once."""
    knots = n_knots * (n_sites + 4000) if n_knots > MOST_DENSE_KNOTS else 8 * n_knots**2
    return 8.0 * (knots + 12 * min(_CHUNK, n_sites) * n_knots + 4 * n_sites * n_neighbors)


@compiled
def combine_rows(coefficients: Array, groups: Array, matrix: Array) -> Array:
    """Row i is the sum over k of ``coefficients[i, k] * matrix[groups[i, k]]``."""
    out, width = np.zeros((len(groups), matrix.shape[1])), groups.shape[1]
    for start in range(0, matrix.shape[1], 512):
        for i in range(len(groups)):
            row, c = out[i, start : start + 512], coefficients[i]
            for k in range(0, width - 2, 3):
                u, v = matrix[groups[i, k], start:], matrix[groups[i, k + 1], start:]
                w, cu, cv, cw = matrix[groups[i, k + 2], start:], c[k], c[k + 1], c[k + 2]
                for j in range(len(row)):
                    row[j] += cu * u[j] + cv * v[j] + cw * w[j]
            for k in range(width - width % 3, width):
                u, cu = matrix[groups[i, k], start:], c[k]
                for j in range(len(row)):
                    row[j] += cu * u[j]
    return out


@reducing
def _row_products(first: Array, groups: Array, matrix: Array) -> Array:
    """Entry (i, k) is ``first[i] @ matrix[groups[i, k]]``."""
    out = np.zeros(groups.shape)
    for start in range(0, matrix.shape[1], 512):
        for i in range(len(groups)):
            row = first[i, start : start + 512]
            for k in range(groups.shape[1]):
                other, total = matrix[groups[i, k], start:], 0.0
                for j in range(len(row)):
                    total += row[j] * other[j]
                out[i, k] += total
    return out


@dataclass(frozen=True)
class _Chunk:
    """Sites that lie together. A group lists a site's neighbours and then the site itself."""

    #: Every site that the groups mention; the groups index into it.
    members: Array
    groups: Array
    counts: Array


def _make_chunks(sites: Array, n_neighbors: int) -> list[_Chunk]:
    order = np.lexsort(sites.T)[scattered_order(len(sites))]
    width = max(min(n_neighbors, len(sites) - 1), 1)
    groups = np.column_stack([order[nearest_earlier(sites[order], width)], order])
    counts, out = np.minimum(np.arange(len(sites)), width), []
    for tile in spatial_tiles(MaternCovariance(sites[order], 0.5, 1.0), _CHUNK):
        tile = tile[
            np.concatenate(spatial_tiles(MaternCovariance(sites[order[tile]], 0.5, 1.0), 16))
        ]
        members, local = np.unique(groups[tile], return_inverse=True)
        out.append(_Chunk(members, local.reshape(len(tile), -1), counts[tile]))
    return out


class VecchiaLikelihood(Likelihood):
    """Each observation's Gaussian part is conditioned on its nearest earlier neighbours."""

    def __init__(self, data: Data, nu: float, n_neighbors: int, n_jobs: int | None) -> None:
        super().__init__(data, nu)
        self._chunks, self._n_jobs = _make_chunks(data.sites, n_neighbors), n_jobs
        is_large = len(data.knots) > MOST_DENSE_KNOTS
        self._tiles = overlapping_tiles(data.knots) if is_large else None

    def _packed(self, chunk: _Chunk, part: slice, params: Parameters) -> tuple[Array, Array]:
        """The distances and the covariance within each group."""
        groups = chunk.members[chunk.groups[part]]
        distance = packed_distances(self.data.sites, groups)
        cov = matern(distance, self.nu, params.length_scale, variance=params.scale**2)
        cov[:, packed_diagonal(groups.shape[1])] += params.nugget + self.data.noise[groups]
        return distance, cov

    def _whitener(self, chunk: _Chunk, params: Parameters) -> Array:
        """The chunk's rows of the inverse factor, at its groups."""
        out: Array = np.ones(chunk.groups.shape)
        for part in chunks(len(out), 128):
            cov = self._packed(chunk, part, params)[1]
            weight, variance = regress(cov, chunk.counts[part], out.shape[1] - 1)
            if not variance.min() > 1e-14 * params.scale**2:
                raise np.linalg.LinAlgError("the covariance is singular to rounding")
            out[part, :-1] = -weight
            out[part] /= np.sqrt(variance)[:, None]
        return out

    def _terms(self, chunk: _Chunk, params: Parameters) -> tuple[Array, Array]:
        """The residuals and the knots' weights at the chunk's members."""
        knots = self.data.knots if self.has_knots(params) else self.data.knots[:0]
        matrix = weights(self.data.sites[chunk.members], knots, self.nu, params.skew_length_scale)
        residuals = self.data.y[chunk.members] - params.location
        if not self.data.centered:
            residuals -= params.skew * self.data.knot_mean * matrix.sum(axis=1)
        return residuals, matrix

    def whiten(self, params: Parameters) -> Whitened:
        system: Any = None
        if self.has_knots(params):
            size = len(self.data.knots)
            system = (
                DenseSystem(size) if self._tiles is None else LocalSystem(self._tiles, self._n_jobs)
            )

        def one(chunk: _Chunk) -> tuple[Array, float, Array, Any]:
            whitener, (residuals, matrix) = (
                self._whitener(chunk, params),
                self._terms(chunk, params),
            )
            white = (whitener * residuals[chunk.groups]).sum(axis=1)
            log_density = log_normal_density(white, -2 * float(np.log(whitener[:, -1]).sum()))
            loadings = combine_rows(params.skew * whitener, chunk.groups, matrix)
            return whitener, log_density, white @ loadings, system and system.summarise(loadings)

        whiteners, total, pull = [], 0.0, np.zeros(1)
        for whitener, log_density, part, summary in thread_map(one, self._chunks, self._n_jobs):
            whiteners.append(whitener)
            total, pull = total + log_density, pull + part
            if system is not None:
                system.absorb(summary)
        return Whitened(total, system, pull, whiteners)

    def _gradient(self, params: Parameters, whitened: Whitened, fit: KnotFit | None) -> Array:
        tasks = list(zip(self._chunks, whitened.kept, strict=True))
        parts = thread_map(
            lambda task: self._chunk_gradient(task[0], task[1], params, fit), tasks, self._n_jobs
        )
        return np.sum(list(parts), axis=0)

    def _chunk_gradient(
        self, chunk: _Chunk, whitener: Array, params: Parameters, fit: KnotFit | None
    ) -> Array:
        gradient, (residuals, matrix) = np.zeros(6), self._terms(chunk, params)
        if fit is not None:
            residuals -= params.skew * (matrix @ fit.law.mean)
        white = (whitener * residuals[chunk.groups]).sum(axis=1)
        gradient[LOCATION] = white @ whitener.sum(axis=1)
        by_whitener = -white[:, None] * residuals[chunk.groups]
        by_whitener[:, -1] += 1 / whitener[:, -1]
        if fit is not None:
            terms, loadings = (
                fit.law.mean + self.data.knot_mean,
                combine_rows(whitener, chunk.groups, matrix),
            )
            spread = np.ascontiguousarray(fit.law.times_covariance(loadings))
            by_whitener -= params.skew**2 * _row_products(spread, chunk.groups, matrix)
            gradient[SKEW] = white @ loadings @ terms - params.skew * np.vdot(spread, loadings)
            sites, length = self.data.sites[chunk.members], params.skew_length_scale
            slopes = combine_rows(
                whitener, chunk.groups, weights(sites, self.data.knots, self.nu, length, True)
            )
            gradient[SKEW_LENGTH] = params.skew * (
                white @ slopes @ terms - params.skew * np.vdot(spread, slopes)
            )
        gradient[[SCALE, LENGTH, NUGGET]] = self._through_whitener(
            chunk, whitener, by_whitener, params
        )
        return gradient

    def _through_whitener(
        self, chunk: _Chunk, whitener: Array, by_whitener: Array, params: Parameters
    ) -> Array:
        """Carry a derivative in the inverse factor on to the three parameters of the covariance."""
        out, diagonal = np.zeros(3), packed_diagonal(whitener.shape[1])
        for part in chunks(len(whitener), 128):
            distance, cov = self._packed(chunk, part, params)
            by_cov = regress_adjoint(
                cov.copy(), chunk.counts[part], whitener[part], by_whitener[part]
            )
            noise = self.data.noise[chunk.members[chunk.groups[part]]] + params.nugget
            slopes = matern(
                distance,
                self.nu,
                params.length_scale,
                variance=params.scale**2,
                derivative=True,
                overwrite=True,
            )
            out[0] += 2 * (np.vdot(by_cov, cov) - np.sum(by_cov[:, diagonal] * noise))
            out[1] += np.vdot(by_cov, slopes)
            out[2] += params.nugget * by_cov[:, diagonal].sum()
        return out
