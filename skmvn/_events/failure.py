"""The chance that some margin is negative, when the margins have a latent part.

A rare failure may need the latent variables far from where they usually lie. So the sites are
grouped by where they need them, each group draws them under its own exponential tilt, and given
those the union estimator does the rest. A draw counts for the share of its failures in its group.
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
from skmvn._sampling.integrands.batchwise import Batchwise
from skmvn._sampling.integrands.union import union_log_weights
from skmvn._sampling.points.lattice import Batch, Points
from skmvn._sampling.proposals.guides import guided_sweep
from skmvn._sampling.proposals.propagation import propagate

_PILOT = 256
#: A tilt serves the sites whose own lies within this squared distance, at a variance of e^2 - 1.
_REACH = 2.0
#: Each tilt costs two runs of expectation propagation: at most so many, and so many cubes in all.
_MOST_TILTS, _MOST_WORK = 48, 2e10
#: The share of the draws that is spread evenly, in case a group's pilot was unlucky.
_DEFENCE = 0.1


class _Tilted:
    """Weighted draws of N(0, correlation) within a box, drawn under exp(force'x)."""

    def __init__(self, correlation: Array, box: Box, force: Array) -> None:
        self._force, self._shift = force, correlation @ force
        self.sweep = guided_sweep(MatrixCovariance(correlation), box.shifted(self._shift))

    def draw(self, count: int, seed: int) -> tuple[Array, Array]:
        batch = Points("random", self.sweep.n_dimensions, seed).batch(slice(0, count))
        log_weights, values, _ = self.sweep.draws(batch)
        x = values[np.argsort(self.sweep.factor.order), :count] + self._shift[:, None]
        return log_weights[:count] + self._force @ (0.5 * self._shift[:, None] - x), x


class Failure(Batchwise):
    """Weights whose mean is the chance, before the cut, of the latent box and a failure."""

    n_dimensions = 3

    def __init__(self, margins: JointExcess, latent: Latent, seed: int, max_memory: float) -> None:
        cov, self._seed = margins.definite(), seed
        inverse = 1 / np.sqrt(cov.diagonal())
        self.box = Box.between(np.zeros(len(margins)), np.full(len(margins), math.inf))
        self._factor = dense_factor(cov.rescaled(inverse), self.box, False, max_memory)
        order = self._factor.order
        self._cov = cov.rescaled(inverse).take(order)
        # From here on a margin's Gaussian part, and each latent variable uncut, is standard.
        centre, root = latent.uncut()
        deviation = np.sqrt(row_squares(root))
        self._correlation = (root @ root.T) / np.outer(deviation, deviation)
        self._support = latent.box.shifted(centre).scaled(1 / deviation)
        self._base = ((margins.base + margins.loadings @ centre) * inverse)[order]
        self._loadings = (margins.loadings * np.outer(inverse, deviation))[order]
        typical = (latent.draw(_PILOT, child_seed(seed, 0)) - centre[:, None]) / deviation[:, None]
        self._typical = self._base[:, None] + self._loadings @ typical
        self.lanes = 2048 if len(margins) + len(centre) <= 512 else 256

    def rough_chance(self) -> float:
        """The share of a few plain draws that fail."""
        rng = np.random.default_rng(child_seed(self._seed, 1))
        errors = self._factor.apply(rng.standard_normal((self._factor.rank, _PILOT)))
        return float((self._typical + errors < 0).any(axis=0).mean())

    def _force(self, site: int) -> Array:
        """The tilt under which one site's failure is typical, by expectation propagation."""
        row = self._loadings[site]
        deviation = math.sqrt(1 + row @ self._correlation @ row)
        cross = self._correlation @ row / deviation
        joint = np.block([[self._correlation, cross[:, None]], [cross, 1.0]])
        lower, upper = self._support.lower, self._support.upper
        box = Box.between(np.r_[lower, -math.inf], np.r_[upper, -self._base[site] / deviation])
        return propagate(joint, box, 0.05, 25).force[-1] * row / deviation

    def prepare(self) -> "Failure":
        """Group the sites, the riskiest first, and share the draws out by a pilot."""
        mean, variance = self._typical.mean(axis=1), 1 + self._typical.var(axis=1)
        # Were all normal, this would be the log of the tilt that each site needs, at each draw.
        tilts = (self._typical - mean[:, None]) * (np.maximum(mean, 0) / variance)[:, None]
        size = len(self._support)
        forces, gaps = [np.zeros(size)], np.mean(tilts**2, axis=1)
        self._group = np.zeros(len(mean), dtype=int)
        for site in np.argsort(mean / np.sqrt(variance), kind="stable"):
            if gaps[site] > _REACH and len(forces) < min(_MOST_TILTS, 4 + _MOST_WORK / size**3):
                new_gaps = np.mean((tilts - tilts[site]) ** 2, axis=1)
                self._group[new_gaps < gaps] = len(forces)
                gaps = np.minimum(gaps, new_gaps)
                forces.append(self._force(site))
        used, self._group = np.unique(self._group, return_inverse=True)
        self._tilts = [_Tilted(self._correlation, self._support, forces[k]) for k in used]
        seeds = [child_seed(self._seed, 2, k) for k in range(len(used))]
        sizes = [logsumexp(2 * self._weigh(k, _PILOT, s)) / 2 for k, s in enumerate(seeds)]
        self._shares = (1 - _DEFENCE) * softmax(np.maximum(sizes, -1e300)) + _DEFENCE / len(used)
        self.cost = 150 * len(mean) + 2 * self._tilts[0].sweep.cost + self._factor.flops / 25
        return self

    def _weigh(self, group: int, count: int, seed: int) -> Array:
        log_weights, x = self._tilts[group].draw(count, seed)
        lower, is_own = -self._base[:, None] - self._loadings @ x, self._group == group
        rng = np.random.default_rng(seed)
        values = self._factor.apply(rng.standard_normal((self._factor.rank, count)))
        is_broken = values < lower
        with np.errstate(divide="ignore"):
            plain = np.log(is_broken[is_own].sum(axis=0) / np.maximum(is_broken.sum(axis=0), 1))
        tails = np.full(lower.shape, -math.inf)
        tails[is_own] = log_ndtr(lower[is_own])
        levels = 1 - rng.random((2, count))
        union = union_log_weights(self._cov, values, (lower, math.inf), tails, levels)
        return log_weights + np.where(logsumexp(tails[is_own], axis=0) < 0, union, plain)

    def _one_batch(self, batch: Batch) -> Array:
        rng, out = batch.rng(), np.empty(batch.lanes)
        groups = rng.choice(len(self._shares), batch.lanes, p=self._shares)
        for group, count in zip(*np.unique(groups, return_counts=True), strict=True):
            out[groups == group] = self._weigh(group, count, int(rng.integers(2**62)))
        return out - np.log(self._shares[groups])
