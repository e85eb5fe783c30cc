"""The conditioning engine."""

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from skmvn._core.checks import (
    DEFAULT_MAX_MEMORY,
    check_between,
    check_choice,
    check_count,
    check_max_memory,
)
from skmvn._core.result import Probability
from skmvn._core.typing import Array
from skmvn._linalg.cholesky import reordered_cholesky
from skmvn._linalg.dense import DenseFactor
from skmvn._linalg.hodlr import hodlr_builder
from skmvn._linalg.low_rank import existing_factor
from skmvn._normal.box import Box
from skmvn._normal.conditioning import condition
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Points
from skmvn._sampling.problem import Problem
from skmvn.engines._base import Engine, require_normal

#: The narrowest interval that is accepted, in standard deviations.
_NARROWEST = 1e-6
#: The points for each block, with ``block_method="sampled"``.
_BLOCK_SAMPLES = 2048


class Conditioning(Engine):
    """Hierarchical-block conditioning: truncated means take the place of draws.

    It has **no error estimate, and is biased when many limits bind**: by a half on a field of
    4,096 variables of which hundreds bind. ``rel_error`` is NaN, and excursion sets refuse it.
    Supports normal vectors with intervals wider than 1e-6 deviations, and a covariance that is
    not singular.

    Parameters
    ----------
    dimension : int, default=2
        How many variables are integrated together, with their exact truncated mean. The cost
        grows quickly beyond 6.
    tile_size : int, default=64
        The size of the diagonal blocks. At least the number of variables gives plain
        d-dimensional conditioning, with no compression.
    block_method : {"reordered", "unordered", "sampled"}, default="reordered"
        How a diagonal block is treated: conditioning after univariate reordering (the paper's
        Method 3), conditioning in the order at hand (Method 2), or quasi-Monte Carlo (Method 1).
    reorder : bool, default=True
        Use block reordering (Algorithm 5).
    tol : float, default=1e-4
        The absolute tolerance of the hierarchical factor.
    max_memory : float, default=8 GiB
        The bytes that the factor may take. Larger work is refused.

    References
    ----------
    Cao, J., Genton, M. G., Keyes, D. E. and Turkiyyah, G. M. (2019). Hierarchical-block
    conditioning approximations for high-dimensional multivariate normal probabilities.
    *Statistics and Computing* 29, 585-598.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> from skmvn.engines import Conditioning
    >>> mvn_probability(0.5 + 0.5 * np.eye(3), upper=0, engine=Conditioning(dimension=3))
    Probability(0.2..., rel_error=nan, engine='conditioning')
    """

    has_error_estimate = False

    def __init__(
        self,
        *,
        dimension: int = 2,
        tile_size: int = 64,
        block_method: str = "reordered",
        reorder: bool = True,
        tol: float = 1e-4,
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.dimension = dimension
        self.tile_size = tile_size
        self.block_method = block_method
        self.reorder = reorder
        self.tol = tol
        self.max_memory = max_memory

    def _check_options(self) -> None:
        check_count("dimension", self.dimension)
        check_count("tile_size", self.tile_size)
        check_choice("block_method", self.block_method, ("reordered", "unordered", "sampled"))
        check_choice("reorder", self.reorder, (True, False))
        check_between("tol", self.tol, 0, 1)
        check_max_memory(self.max_memory)

    def check(self, problem: Problem) -> None:
        """Refuse Student-t and very narrow intervals; see :meth:`Engine.check`."""
        require_normal(self, problem)
        if problem._box.width.min() < _NARROWEST:
            raise ValueError(
                f"engine='conditioning' needs intervals wider than {_NARROWEST:g} deviations; got "
                f"{problem._box.width.min():.3g}. Use engine='dense'."
            )

    def integrate(self, problem: Problem) -> Probability:
        """Compute the probability; see :meth:`Engine.integrate`."""
        reorder = "block" if self.reorder else None
        build = hodlr_builder(
            problem.cov, problem._box, reorder, self.tile_size, self.max_memory, problem.verbose
        )
        factor, _, is_lifted = existing_factor(build, self.tol)
        if is_lifted:
            raise ValueError(
                f"engine='conditioning' cannot factor cov, which is singular at tol={self.tol:g}. "
                "Lower tol, or use engine='dense'."
            )
        # This is a sweep with one sample, in which each block's draws are its truncated means.
        means = np.zeros((factor.size, 1))
        slots = np.empty((len(factor.strengths), 1))
        ordered_box = problem._box.take(factor.order)
        log_value = 0.0
        for tile in factor.tiles:
            shift = tile.effect(means, slots, np.empty((len(tile.diagonal), 1)))[:, 0]
            box = ordered_box.take(tile.span).shifted(shift)
            log_mass, means[tile.span, 0] = self._condition_block(tile.diagonal, box, problem.seed)
            log_value += log_mass
        if not math.isfinite(log_value):
            raise ValueError(
                "engine='conditioning' broke down: the limits are too far out. Use engine='dense'."
            )
        return Probability.from_log(log_value, rel_error=math.nan, engine=self.name)

    def _condition_block(self, diagonal: Array, box: Box, seed: int) -> tuple[float, Array]:
        """Return a block's log probability, and the truncated means of its independent normals.

        `diagonal` is the block's lower triangular part of the factor.
        """
        if self.block_method == "unordered":
            return condition(diagonal, box.stacked(), self.dimension)
        cholesky = reordered_cholesky(diagonal @ diagonal.T, box)
        mean = np.empty(len(box))
        if self.block_method == "sampled":
            sweep = Sweep(DenseFactor(cholesky), box)
            batch = Points("lattice", sweep.n_dimensions, seed).batch(slice(0, _BLOCK_SAMPLES))
            log_weights, values, _ = sweep.draws(batch)
            log_mass = logsumexp(log_weights) - math.log(batch.lanes)
            mean[cholesky.order] = values @ np.exp(log_weights - log_mass) / batch.lanes
        else:
            lower = np.ascontiguousarray(cholesky.upper_factor.T)
            limits = box.stacked().take(cholesky.order, axis=1)
            log_mass, normals = condition(lower, limits, self.dimension)
            mean[cholesky.order] = lower @ normals
        return log_mass, solve_triangular(diagonal, mean, lower=True, check_finite=False)
