"""The tile-low-rank engine."""

import math

from skmvn._core.checks import (
    DEFAULT_MAX_MEMORY,
    check_count,
    check_memory,
)
from skmvn._linalg.low_rank import COPIES, Builder
from skmvn._linalg.ordering import block_reordered, spatial_tiles
from skmvn._linalg.sources import Covariance
from skmvn._linalg.tlr import TlrBuilder
from skmvn._sampling.problem import Problem
from skmvn.engines._sampling import LowRankEngine, with_shared_options


@with_shared_options
class TLR(LowRankEngine):
    """The sweep over a tile-low-rank Cholesky factor.

    Tiles are compressed by adaptive cross approximation. The tolerance is tightened until the
    factor exists. A matrix that is singular at that accuracy is approximated on its diagonal too,
    by adding the tolerance. The effect of both is measured and counted in ``rel_error``. Supports
    normal and Student-t vectors.

    Parameters
    ----------
    tile_size : int, optional
        The side of a tile. The default is the square root of the number of variables, and at
        least 64.
    tol : float, optional
        A fixed absolute tolerance on the correlations. By default it is tightened until the
        factor's error is a small share of ``rtol``.
    reorder : {True, "iterative", "block", False}, default=True
        ``"block"`` sorts the tiles once (Algorithm 3.3a). ``"iterative"``, or True, picks each
        tile given the earlier ones (Algorithm 3.3b).
    <shared options>

    References
    ----------
    Cao, J., Genton, M. G., Keyes, D. E. and Turkiyyah, G. M. (2021). Exploiting low-rank
    covariance structures for computing high-dimensional normal and Student-t probabilities.
    *Statistics and Computing* 31, 2.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> from skmvn.engines import TLR
    >>> cov = 0.5 + 0.5 * np.eye(199)
    >>> round(mvn_probability(cov, upper=0, engine=TLR(tile_size=50), random_state=0).value, 3)
    0.005
    """

    _reorderings = (True, "iterative", "block", False)

    def __init__(
        self,
        *,
        tile_size: int | None = None,
        tol: float | None = None,
        reorder: bool | str = True,
        screen: bool = True,
        proposal: str = "auto",
        points: str = "lattice",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.tile_size = tile_size
        self.tol = tol
        self.reorder = reorder
        self.screen = screen
        self.proposal = proposal
        self.points = points
        self.max_memory = max_memory

    def _check_options(self) -> None:
        super()._check_options()
        check_count("tile_size", self.tile_size, optional=True)

    def _builder(self, cov: Covariance, problem: Problem) -> Builder:
        side = min(self.tile_size or max(math.isqrt(cov.size), 64), cov.size)
        # At the least: the diagonal tiles, and rank 2 for the others.
        least_bytes = 8 * COPIES * cov.size * (side + 2 * cov.size / side)
        work = f"A tile-low-rank factor of {cov.size:,} variables"
        check_memory(least_bytes, self.max_memory, work, "Use engine='vecchia'")
        tiles = spatial_tiles(cov, side)
        if self.reorder == "block":
            tiles = block_reordered(cov, problem._box, tiles)
        # Given a box, the builder reorders the tiles as it goes.
        box = problem._box if self.reorder in (True, "iterative") else None
        return TlrBuilder(cov, tiles, box, self.max_memory, problem.verbose)
