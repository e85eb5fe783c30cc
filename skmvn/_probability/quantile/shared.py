"""Many quantiles from one set of draws.

With s^2 = 1 / (1' K^-1 1), a normal vector is s e + Y, where e is one standard normal that all the
variables share, and Y is independent of it. Given Y, and Student's radial scale r,

    P(all X <= c) = Phi((r c - max(Y + r mean)) / s)

for every c at once. So a draw is needed only for its largest entry, and its least.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dpstrf

from skmvn._core.jit import compiled, reducing
from skmvn._core.typing import Array
from skmvn._linalg.factor import to_single
from skmvn._linalg.sources import Covariance
from skmvn._normal.fast import exp_negative, normal_cdf, radius_quantile, tail_radius
from skmvn._normal.interval import LOG_ROOT_2PI
from skmvn._probability.quantile.result import Quantile
from skmvn._sampling.estimators.stopping import default_budget, next_round
from skmvn._sampling.points.lattice import REPLICATES, Batch, Points, fill_uniforms
from skmvn._sampling.points.radial import RadialProposal

_FIRST_ROUND = 4096
_BATCH_SIZE = 2048
#: A level needs this many effective draws in the first round, for its error to be known.
_FEWEST_EFFECTIVE = 30
#: The first round has eight draws beyond a level this far in a tail. Further out, it has too few.
_LEAST_TAIL = 0.002
#: A search for one level takes about as long as this many draws, times (deviation / atol)^2.
_SEARCH_DRAWS = 0.25
#: Widens the standard errors, which come from only 16 values.
_INFLATION = 1.1
#: Keeps a step finite where no draw is near the limit.
_LEAST_SLOPE = 1e-30


@compiled
def _fill_normals(normals: Array, generators: Array, phases: Array, seed: int) -> None:
    """Row k gets coordinate k + 1 of the points, as standard normals."""
    shifts = np.empty(REPLICATES)
    row = np.empty(normals.shape[1])
    for k in range(len(normals)):
        fill_uniforms(row, phases, shifts, generators[k + 1], k + 1, seed)
        for s in range(len(row)):
            row[s] = tail_radius(row[s])
        for s in range(len(row)):
            normals[k, s] = radius_quantile(row[s])


@reducing
def _add_chances(draws: Array, limit: float, sums: Array) -> None:
    """Add the draws' chances at `limit`, their slopes and the slopes' squares to `sums`."""
    weight, scale, largest, least = draws[0], draws[1], draws[2], draws[3]
    chances = slopes = squares = 0.0
    for s in range(len(weight)):
        high = scale[s] * limit - largest[s]
        low = -scale[s] * limit - least[s]
        density = exp_negative(-0.5 * high * high) + exp_negative(-0.5 * low * low)
        used = weight[s] if high > low else 0.0
        slope = used * scale[s] * density * math.exp(-LOG_ROOT_2PI)
        chances += used * (normal_cdf(high) - normal_cdf(low))
        slopes += slope
        squares += slope * slope
    sums[0] += chances
    sums[1] += slopes
    sums[2] += squares


class _Extremes(NamedTuple):
    """Draws the extremes of Y + r mean. All is in units of s."""

    root: Array
    mean: Array
    radial: RadialProposal | None
    two_sided: bool

    def draw(self, batch: Batch) -> Array:
        """Return the weight, r, the largest and the least entry: shape (REPLICATES, 4, count)."""
        normals = np.empty((self.root.shape[1], batch.lanes), np.float32)
        _fill_normals(normals, batch.generators, batch.phases, batch.seed)
        scale, log_weight = np.ones(batch.lanes), np.zeros(batch.lanes)
        if self.radial is not None:
            scale, log_weight = self.radial.draw(batch.uniforms(0))
        values: Array = self.root @ normals
        if self.mean.any():
            values = values + self.mean[:, None] * scale
        least = values.min(axis=0) if self.two_sided else np.full(batch.lanes, 1e150)
        draws = np.array([np.exp(log_weight), scale, values.max(axis=0), least])
        return np.ascontiguousarray(draws.reshape(4, -1, REPLICATES).transpose(2, 0, 1))


def _sums(draws: Array, limits: Array, levels: Array) -> Array:
    """Shape (3, n_levels, REPLICATES): sums of chance - level, of slopes and of their squares."""
    sums = np.zeros((len(limits), REPLICATES, 3))
    for j, limit in enumerate(limits):
        for k, replicate in enumerate(draws):
            _add_chances(replicate, limit, sums[j, k])
    sums[:, :, 0] -= np.outer(levels, draws[:, 0].sum(axis=1))
    return sums.transpose(2, 0, 1)


def _first_limits(draws: Array, levels: Array, seed: int) -> Array:
    """Start from the quantiles of the draws with e drawn too, and take Newton's steps."""
    _, scale, largest, least = draws.transpose(1, 0, 2)
    shared = np.random.default_rng(seed).standard_normal(scale.shape)
    limits = np.quantile(np.maximum(largest + shared, -least - shared) / scale, levels)
    for _ in range(2):
        excess, slope, _ = _sums(draws, limits, levels).sum(axis=2)
        limits -= np.clip(excess / np.maximum(slope, _LEAST_SLOPE), -1.0, 1.0)
    return limits


def _worthwhile(errors: Array, is_reliable: Array, atol: float, deviation: float) -> Array:
    """Mark the levels to go on with, so that these draws and the others' searches cost least."""
    needed = np.where(is_reliable, _FIRST_ROUND * (errors / atol) ** 2, np.inf)
    choices = np.r_[0.0, np.sort(needed)]
    searches = np.arange(len(errors), -1, -1) * _SEARCH_DRAWS * (deviation / atol) ** 2
    return needed <= choices[np.argmin(choices + searches)]


def shared_quantiles(
    cov: Covariance,
    mean: Array,
    levels: Array,
    df: float | None,
    two_sided: bool,
    atol: float,
    seed: int,
) -> dict[float, Quantile]:
    """Find those of the `levels` that these draws reach sooner than searches would."""
    levels = levels[np.minimum(levels, 1 - levels) >= _LEAST_TAIL]
    if not len(levels):
        return {}
    matrix = cov.toarray()
    factor, failed = dpotrf(matrix)
    if failed:
        return {}
    unit = 1 / math.sqrt(dpotrs(factor, np.ones(cov.size))[0].sum())
    deviation = math.sqrt(matrix.diagonal().max()) / unit
    factor, pivots, rank, _ = dpstrf(matrix / unit**2 - 1, lower=True)
    radial = None if df is None else RadialProposal(df)
    extremes = _Extremes(
        to_single(np.tril(factor[:, :rank])), mean[pivots - 1] / unit, radial, two_sided
    )
    found = _sample(extremes, levels, atol / unit, deviation, seed)
    return {
        q: Quantile(unit * c, unit * error, bool(unit * error <= atol)) for q, c, error in found
    }


def _sample(
    extremes: _Extremes, levels: Array, atol: float, deviation: float, seed: int
) -> list[list[float]]:
    """Return the level, the limit and the error of each level that is worthwhile."""
    points = Points("lattice", extremes.root.shape[1] + 1, seed)
    cost = 50 + 15 * len(extremes.root) + extremes.root.size / 30
    draws = extremes.draw(points.batch(slice(0, _FIRST_ROUND)))
    limits = _first_limits(draws, levels, seed)
    sums = _sums(draws, limits, levels)
    n_samples = _FIRST_ROUND
    while True:
        excess, slope, squares = sums
        total_slope = np.maximum(slope.sum(axis=1), _LEAST_SLOPE)
        step = excess.sum(axis=1) / total_slope
        limits = limits - step
        # The earlier draws are not kept, so their sums move along their tangents.
        excess -= slope * step[:, None]
        errors = _INFLATION * np.linalg.norm(excess, axis=1) / total_slope
        if n_samples == _FIRST_ROUND:
            is_reliable = total_slope**2 > _FEWEST_EFFECTIVE * squares.sum(axis=1)
            # A step beyond the error shows that Newton's method has not converged.
            is_reliable &= np.abs(step) < errors
            kept = _worthwhile(errors, is_reliable, atol, deviation)
            levels, limits, errors, sums = levels[kept], limits[kept], errors[kept], sums[:, kept]
        if errors.max(initial=0.0) <= atol or n_samples >= 4 * default_budget(cost):
            return np.column_stack([levels, limits, errors]).tolist()
        wanted = next_round(n_samples, errors.max() / atol, cost)
        for start in range(n_samples, wanted, _BATCH_SIZE):
            batch = points.batch(slice(start, min(start + _BATCH_SIZE, wanted)))
            sums += _sums(extremes.draw(batch), limits, levels)
        n_samples = wanted
