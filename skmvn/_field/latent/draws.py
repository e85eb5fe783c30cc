"""Exact draws of Gaussian variables cut to a box (Botev 2017)."""

from dataclasses import replace

import numpy as np

from skmvn._core.checks import check_memory
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.latent.propagation import CutGaussian
from skmvn._sampling.truncated.sampler import TruncatedSampler


class Draws:
    """Draws from the exact posterior of the knots. `mean` is expectation propagation's."""

    def __init__(self, cut: CutGaussian, mean: Array, seed: int, max_memory: float) -> None:
        work = f"The exact predictive law over {len(mean):,} knots"
        check_memory(64 * len(mean) ** 2, max_memory, work, "Use fewer knots")
        system = cut.system.whole()
        self._cut = replace(cut, system=system)
        self.box = cut.prior.box
        self.mean = mean
        self._uncut = self._cut.law()
        self._sampler = TruncatedSampler(*self._cut.standard(self._uncut), None, seed, max_memory)
        #: One set for all predictions, so that they repeat and no row depends on another.
        self.fixed = self.draw(int(np.clip(2**19 // len(mean), 1024, 8192)), child_seed(seed, 0))
        #: The precision, and below the mean, of each variable given the others in each fixed draw,
        #: before its own truncation. Their shapes are (n_knots, 1) and (n_knots, n_draws).
        self.conditional_precision = 1 + system.gram.diagonal()[:, None]
        force = (cut.pull + cut.prior.centre)[:, None] - self.fixed - system.gram @ self.fixed
        self.conditional_mean = self.fixed + force / self.conditional_precision

    def uncut(self) -> tuple[Array, Array]:
        """The mean, and a square root of the covariance, of the normal before truncation."""
        return self._uncut.mean, self._uncut.root.T

    def draw(self, count: int, seed: int) -> Array:
        """Shape (n_knots, count)."""
        standard = self._sampler.draw(count, seed)
        return self._uncut.mean[:, None] + np.sqrt(self._uncut.variance)[:, None] * standard
