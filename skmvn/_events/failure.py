"""The probability that some excess is negative, when the excesses have a latent part.

A rare failure may need the latent variables far from where they usually lie, so it is found by
importance sampling. The sites are grouped by where they need the latent variables, and each group
draws those under its own exponential tilt. Given them the excesses are Gaussian, and the union
estimator of `_sampling.integrands.union` applies.

A draw counts for the share of its failing sites that are in its group. These shares add up to 1
over the groups, so no failure is counted twice.
"""

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess, Latent
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.sources import MatrixCovariance, row_squares
from skmvn._normal.box import Box
from skmvn._sampling.integrands.base import Batchwise
from skmvn._sampling.integrands.union import union_draws
from skmvn._sampling.points.lattice import Batch, Points
from skmvn._sampling.proposals.guides import guided_sweep
from skmvn._sampling.proposals.propagation import propagate

_N_PILOT_DRAWS = 256
#: A site needs no tilt of its own if the log of an existing one is within this mean squared
#: distance of it. The weights then have a relative variance of up to e^2 - 1.
_MAX_TILT_DISTANCE = 2.0
#: Each tilt costs two runs of expectation propagation, so their number is limited.
_MAX_TILTS = 48
#: Beyond the first four, so is their total cost, at n_latent^3 each.
_MAX_TILT_WORK = 2e10
#: The share of the draws that is spread evenly over the groups, in case a pilot was unlucky.
_DEFENSIVE_SHARE = 0.1


class _TiltedProposal:
    """Importance sampling of N(0, correlation) within a box, under the tilt exp(tilt @ x).

    The tilt moves the mean to ``correlation @ tilt``.
    """

    def __init__(self, correlation: Array, box: Box, tilt: Array) -> None:
        self._tilt = tilt
        self._shift = correlation @ tilt
        self.sweep = guided_sweep(MatrixCovariance(correlation), box.shifted(self._shift))

    def draw(self, count: int, seed: int) -> tuple[Array, Array]:
        """The log weights, of shape (count,), and the draws, of shape (n_latent, count)."""
        batch = Points("random", self.sweep.n_dimensions, seed).batch(slice(0, count))
        log_weights, values, _ = self.sweep.draws(batch)
        x = values[np.argsort(self.sweep.factor.order), :count] + self._shift[:, None]
        log_density_ratio = self._tilt @ (0.5 * self._shift[:, None] - x)
        return log_weights[:count] + log_density_ratio, x


class FailureIntegrand(Batchwise):
    """Weights whose mean is P(latent variables in their box, and some excess < 0).

    In that probability the latent variables are normal, and not truncated to the box. Call
    `prepare` before sampling.
    """

    n_dimensions = 3

    def __init__(self, excess: JointExcess, latent: Latent, seed: int, max_memory: float) -> None:
        self._seed = seed
        self.box = Box.between(np.zeros(len(excess)), np.full(len(excess), math.inf))

        # Each site is scaled so that its Gaussian part has variance 1, and put in factor order.
        cov = excess.definite()
        inverse_std = 1 / np.sqrt(cov.diagonal())
        self._factor = dense_factor(cov.rescaled(inverse_std), self.box, False, max_memory)
        order = self._factor.order
        self._cov = cov.rescaled(inverse_std).take(order)

        # Each latent variable is scaled to mean 0 and variance 1 before truncation.
        latent_mean, latent_root = latent.uncut()
        latent_std = np.sqrt(row_squares(latent_root))
        self._latent_correlation = (latent_root @ latent_root.T) / np.outer(latent_std, latent_std)
        self._latent_box = latent.box.shifted(latent_mean).scaled(1 / latent_std)
        self._base = ((excess.base + excess.loadings @ latent_mean) * inverse_std)[order]
        self._loadings = (excess.loadings * np.outer(inverse_std, latent_std))[order]

        # Each site's mean given each of a few latent draws, of shape (n_sites, n_draws).
        pilot = latent.draw(_N_PILOT_DRAWS, child_seed(seed, 0))
        pilot = (pilot - latent_mean[:, None]) / latent_std[:, None]
        self._pilot_means = self._base[:, None] + self._loadings @ pilot
        self.lanes = 2048 if len(excess) + len(latent_mean) <= 512 else 256

    def pilot_failure_rate(self) -> float:
        """The share of a few untilted draws in which some site fails."""
        rng = np.random.default_rng(child_seed(self._seed, 1))
        gaussian = self._factor.apply(rng.standard_normal((self._factor.rank, _N_PILOT_DRAWS)))
        return float((self._pilot_means + gaussian < 0).any(axis=0).mean())

    def prepare(self) -> "FailureIntegrand":
        """Build a proposal for each group of sites, and choose each one's share of the draws."""
        tilts, tilt_of_site = self._choose_tilts()
        used, self._group_of_site = np.unique(tilt_of_site, return_inverse=True)
        self._proposals = [
            _TiltedProposal(self._latent_correlation, self._latent_box, tilts[k]) for k in used
        ]
        # The variance is least if the shares are proportional to the root mean square weights.
        log_norms = []
        for group in range(len(used)):
            seed = child_seed(self._seed, 2, group)
            log_norms.append(logsumexp(2 * self._weigh(group, _N_PILOT_DRAWS, seed)) / 2)
        best_shares = softmax(np.maximum(log_norms, -1e300))
        self._shares = (1 - _DEFENSIVE_SHARE) * best_shares + _DEFENSIVE_SHARE / len(used)
        sweep_cost = self._proposals[0].sweep.cost
        self.cost = 150 * len(self._base) + 2 * sweep_cost + self._factor.flops / 25
        return self

    def _choose_tilts(self) -> tuple[list[Array], Array]:
        """Return the tilts, of which the first is zero, and the index of each site's nearest.

        From the riskiest site on, each that is far from all tilts so far adds its own.
        """
        mean = self._pilot_means.mean(axis=1)
        variance = 1 + self._pilot_means.var(axis=1)
        # A normal approximation of minus the log of each site's own tilt, at each pilot draw.
        log_tilts = (self._pilot_means - mean[:, None]) * (np.maximum(mean, 0) / variance)[:, None]
        n_latent = len(self._latent_box)
        tilts = [np.zeros(n_latent)]
        tilt_of_site = np.zeros(len(mean), dtype=int)
        distances = np.mean(log_tilts**2, axis=1)
        for site in np.argsort(mean / np.sqrt(variance), kind="stable"):
            is_far = distances[site] > _MAX_TILT_DISTANCE
            if is_far and len(tilts) < min(_MAX_TILTS, 4 + _MAX_TILT_WORK / n_latent**3):
                new_distances = np.mean((log_tilts - log_tilts[site]) ** 2, axis=1)
                tilt_of_site[new_distances < distances] = len(tilts)
                distances = np.minimum(distances, new_distances)
                tilts.append(self._tilt_for(site))
        return tilts, tilt_of_site

    def _tilt_for(self, site: int) -> Array:
        """The tilt under which the site's failure is typical, by expectation propagation.

        That runs on the latent variables and, last, the site's standardised excess.
        """
        loadings = self._loadings[site]
        std = math.sqrt(1 + loadings @ self._latent_correlation @ loadings)
        cross = self._latent_correlation @ loadings / std
        correlation = np.block([[self._latent_correlation, cross[:, None]], [cross, 1.0]])
        box = Box.between(
            np.r_[self._latent_box.lower, -math.inf],
            np.r_[self._latent_box.upper, -self._base[site] / std],
        )
        return propagate(correlation, box, 0.05, 25).force[-1] * loadings / std

    def _weigh(self, group: int, count: int, seed: int) -> Array:
        """The log weights of `count` draws from one group's proposal."""
        latent_log_weights, latent = self._proposals[group].draw(count, seed)
        in_group = self._group_of_site == group
        # Given the latent variables, a site fails if its Gaussian part is below this limit.
        lower = -self._base[:, None] - self._loadings @ latent
        rng = np.random.default_rng(seed)
        gaussian = self._factor.apply(rng.standard_normal((self._factor.rank, count)))

        fails = gaussian < lower
        with np.errstate(divide="ignore"):
            plain = np.log(fails[in_group].sum(axis=0) / np.maximum(fails.sum(axis=0), 1))

        log_tails = np.full(lower.shape, -math.inf)
        log_tails[in_group] = log_ndtr(lower[in_group])
        uniforms = 1 - rng.random((2, count))
        union, _ = union_draws(self._cov, gaussian, (lower, math.inf), log_tails, uniforms)

        # Both are unbiased. The union estimator is used where under one failure is expected.
        is_rare = logsumexp(log_tails[in_group], axis=0) < 0
        return latent_log_weights + np.where(is_rare, union, plain)

    def _one_batch(self, batch: Batch) -> Array:
        rng = batch.rng()
        groups = rng.choice(len(self._shares), batch.lanes, p=self._shares)
        log_weights = np.empty(batch.lanes)
        for group, count in zip(*np.unique(groups, return_counts=True), strict=True):
            log_weights[groups == group] = self._weigh(group, count, int(rng.integers(2**62)))
        return log_weights - np.log(self._shares[groups])
