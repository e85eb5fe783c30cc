"""Draw the excesses, and find the first site at which each draw is negative.

The draws come from an approximate factor of the covariance, so each has two first failures: the
*plain* one, of the draw as it stands, and the *cautious* one, with the factor's error counted
against the draw. Estimates use the first, and guarantees the second.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import ndtri

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._law.excess import JointExcess
from skmvn._linalg.factor import to_single
from skmvn._linalg.ordering import scattered_order
from skmvn._linalg.pivoted import PivotedCholesky
from skmvn._linalg.sources import row_squares
from skmvn._linalg.vecchia import VecchiaFactor
from skmvn._normal.box import Box
from skmvn._sampling.problem import Problem
from skmvn.engines._sampling import SamplingEngine

#: The share of a site's variance that a low-rank factor may leave out.
_RESIDUAL_SHARE = 2e-6
#: Roughness is judged on this many neighbouring sites.
_PATCH_SIZE = 400


class RankError(Exception):
    """A low-rank factor would need a higher rank than it was allowed."""


def _first_true(mask: Array) -> Array:
    """For each row, the index of the first True, or the row's length if there is none."""
    first = mask.argmax(axis=1)
    return np.where(mask[np.arange(len(first)), first], first, mask.shape[1])


class Simulator(ABC):
    """Draws the excesses at the first `size` sites, in units of each site's standard deviation."""

    #: The name that results report.
    engine: str
    #: The number of independent normals in one draw.
    rank: int
    #: For each site, a bound on the part of a draw that the factor leaves out.
    error_bound: Any = 0.0

    def __init__(self, excess: JointExcess, seed: int) -> None:
        variance = excess.variance() + excess.rounding + row_squares(excess.loadings)
        self._inverse_std = 1 / np.sqrt(np.maximum(variance, 1e-300))
        self._latent = excess.latent
        self._base = self.standardised(excess.base).astype(np.float32)
        self._loadings = to_single(excess.loadings.T * self._inverse_std)
        self._seed = seed
        self.size = len(excess)

    def standardised(self, base: Array) -> Array:
        """Divide by each site's standard deviation, and clip to a range that float32 holds."""
        return np.clip(np.clip(base, -1e150, 1e150) * self._inverse_std, -1e30, 1e30)

    @abstractmethod
    def _gaussian_draws(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Draws of the Gaussian part: an array of shape (count, size) for each factor."""

    @abstractmethod
    def _first_failures(
        self, centres: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The plain and the cautious first failure of each draw, or `size` where there is none.

        A draw is `centres`, of shape (size,) or (count, size), plus the Gaussian part.
        """

    def _latent_draws(self, count: int, rng: np.random.Generator) -> Any:
        """Draws of ``loadings @ latent``, of shape (count, size); 0 if there is no latent part."""
        if self._latent is None:
            return np.float32(0)
        latent = self._latent.draw(count, int(rng.integers(2**62)))
        return latent.T.astype(np.float32) @ self._loadings[:, : self.size]

    def draws_without_base(self, key: int, count: int) -> list[Array]:
        """Draws of the excess less its base: an array of shape (count, size) for each factor."""
        rng = np.random.default_rng(child_seed(self._seed, key))
        latent = self._latent_draws(count, rng)
        return [gaussian + latent for gaussian in self._gaussian_draws(count, rng)]

    def failure_histograms(self, task: tuple[int, int]) -> Array:
        """Histograms of the plain and the cautious first failure, of shape (2, size + 1).

        `task` is the key of the seed and the number of draws. The last bin is for no failure.
        """
        key, count = task
        rng = np.random.default_rng(child_seed(self._seed, key))
        centres = self._base[: self.size] + self._latent_draws(count, rng)
        failures = self._first_failures(centres, count, rng)
        return np.array([np.bincount(first, minlength=self.size + 1) for first in failures])

    def leading(self, size: int) -> "Simulator":
        """A copy for the first `size` sites, which shares the factor and can go to a worker."""
        shorter = copy.copy(self)
        shorter.size = size
        return shorter

    def refine(self) -> bool:
        """Move to a finer factor, and return whether there was one."""
        return False


class LowRankSimulator(Simulator):
    """Draws from a pivoted Cholesky factor, which exists even for a singular posterior.

    The factor's columns are split into three stages, of which the first holds most of the variance.
    Each stage has a bound on all that comes after it: the later stages and the factor's residual.
    The probability that a draw is lowered by more than any of these bounds is at most `risk`.
    """

    engine = "dense"

    def __init__(self, excess: JointExcess, seed: int, risk: float, max_rank: int) -> None:
        super().__init__(excess, seed)
        factor = self._factorise(excess, max_rank)
        self.rank = factor.rank
        # Each stage is transposed, with shape (n_columns, n_sites).
        self._stages = np.split(
            to_single(factor.rows * self._inverse_std), [self.rank // 6, self.rank // 2]
        )
        residual_variance = (np.abs(factor.residual) + excess.rounding) * self._inverse_std**2
        # The risk is shared among the three stages and all sites.
        n_stds = -ndtri(risk / 3 / len(excess))
        self._stage_bounds = []
        for stage in range(3):
            later_variance = sum(row_squares(rows.T) for rows in self._stages[stage + 1 :])
            bound = n_stds * np.sqrt(residual_variance + later_variance)
            self._stage_bounds.append(bound.astype(np.float32))
        self.error_bound = self._stage_bounds[-1]

    def _factorise(self, excess: JointExcess, max_rank: int) -> PivotedCholesky:
        factor = PivotedCholesky(excess.cov)
        tolerance = np.maximum(_RESIDUAL_SHARE / self._inverse_std**2, 10 * excess.rounding)
        if not factor.extend(tolerance, max_rank):
            raise RankError
        return factor

    def _gaussian_draws(self, count: int, rng: np.random.Generator) -> list[Array]:
        rows = np.vstack(self._stages)[:, : self.size]
        return [rng.standard_normal((count, len(rows)), dtype=np.float32) @ rows]

    def _first_failures(
        self, centres: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        # A draw that is above a stage's bound at every site survives, and skips the later stages.
        undecided = np.arange(count)
        values = centres
        for rows, bound in zip(self._stages, self._stage_bounds, strict=True):
            normals = rng.standard_normal((len(undecided), len(rows)), dtype=np.float32)
            partial_sums = normals @ rows[:, : self.size]
            partial_sums += values
            may_fail = (partial_sums < bound[: self.size]).any(axis=1)
            undecided = undecided[may_fail]
            values = partial_sums[may_fail]
        plain, cautious = np.full((2, count), self.size)
        plain[undecided] = _first_true(values < 0)
        cautious[undecided] = _first_true(values < self.error_bound[: self.size])
        return plain, cautious


class LadderSimulator(Simulator):
    """Draws from two successive factors of an engine's ladder, with the same normal numbers.

    The plain failure is the finer factor's, and the cautious one is the earlier of the two. An
    exact factor is used alone.
    """

    def __init__(
        self, excess: JointExcess, seed: int, engine: SamplingEngine, verbose: bool
    ) -> None:
        super().__init__(excess, seed)
        cov = excess.definite()
        gaussian_std = np.sqrt(cov.diagonal())
        box = Box.between(np.zeros(self.size), np.full(self.size, math.inf)).shifted(self._base)
        correlation = cov.rescaled(1 / gaussian_std)
        problem = Problem(correlation, box, rtol=1e-3, verbose=verbose)
        self._ladder = engine._factors(correlation, problem)
        # The finest factor comes first.
        self._factors = [next(self._ladder)]
        # The factors give unit variances, which this scales to the simulator's units.
        self._scale = gaussian_std * self._inverse_std
        self.engine = engine.name
        self.rank = self._factors[0].rank
        self.refine()

    def leading(self, size: int) -> Simulator:
        shorter = super().leading(size)
        # A generator cannot be sent to a worker.
        vars(shorter)["_ladder"] = iter(())
        return shorter

    def refine(self) -> bool:
        finer = next(self._ladder, None)
        if finer is None:
            return False
        self._factors = [finer] if finer.is_exact else [finer, self._factors[0]]
        if finer.is_probe:
            # A probe serves only to measure the error of the factor after it.
            return self.refine()
        return True

    def _gaussian_draws(self, count: int, rng: np.random.Generator) -> list[Array]:
        finest = self._factors[0]
        normals = rng.standard_normal((finest.rank, count))
        site_rows = np.argsort(finest.order)[: self.size]
        scale = self._scale[: self.size]
        return [factor.apply(normals)[site_rows].T * scale for factor in self._factors]

    def _first_failures(
        self, centres: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        by_factor = [_first_true(draws + centres < 0) for draws in self._gaussian_draws(count, rng)]
        return by_factor[0], np.minimum(by_factor[0], by_factor[-1])


def is_rough(excess: JointExcess) -> bool:
    """Whether a low-rank factor would need nearly full rank, judged on one patch of sites.

    It would if a typical site keeps over 1% of its standard deviation given 16 neighbours.
    """
    cov = excess.definite()
    if cov.sites is None:
        return False
    squared_distances = ((cov.sites - cov.sites[cov.size // 2]) ** 2).sum(axis=1)
    patch = np.argsort(squared_distances, kind="stable")[:_PATCH_SIZE]
    correlation = cov.take(patch).rescaled(1 / np.sqrt(cov.diagonal()[patch]))
    conditional_stds = VecchiaFactor(correlation, scattered_order(len(patch)), 16).rows.slope
    return bool(np.median(conditional_stds) > 0.01)
