"""The hierarchical engine."""

from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_count
from skmvn._linalg.hodlr import hodlr_builder
from skmvn._linalg.low_rank import Builder
from skmvn._linalg.sources import Covariance
from skmvn._sampling.problem import Problem
from skmvn.engines._sampling import LowRankEngine, with_shared_options


@with_shared_options
class Hierarchical(LowRankEngine):
    """The sweep over a hierarchical (HODLR) Cholesky factor.

    The variables are put in k-d order, and every block off the diagonal is compressed. The
    tolerance is tightened until the factor exists. A matrix that is singular at that accuracy is
    approximated on its diagonal too, by adding the tolerance. The effect of both is measured and
    counted in ``rel_error``. Supports normal and Student-t vectors.

    Parameters
    ----------
    tile_size : int, default=64
        The size of the dense diagonal blocks.
    tol : float, optional
        A fixed absolute tolerance on the correlations. By default it is tightened until the
        factor's error is a small share of ``rtol``.
    reorder : {True, "tree", "block", False}, default=True
        Put the least likely blocks first, each in univariate order. ``"tree"``, or True, only
        swaps the halves of a cell, which keeps the ranks low. ``"block"`` sorts all blocks: it
        needs fewer samples, but raises the ranks severalfold when many limits bind.
    <shared options>

    References
    ----------
    Genton, M. G., Keyes, D. E. and Turkiyyah, G. (2018). Hierarchical decompositions for the
    computation of high-dimensional multivariate normal probabilities. *Journal of Computational
    and Graphical Statistics* 27, 268-277.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> cov = 0.5 + 0.5 * np.eye(199)
    >>> round(mvn_probability(cov, upper=0, engine="hierarchical", random_state=0).value, 3)
    0.005
    """

    _reorderings = (True, "tree", "block", False)

    def __init__(
        self,
        *,
        tile_size: int = 64,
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
        check_count("tile_size", self.tile_size)

    def _builder(self, cov: Covariance, problem: Problem) -> Builder:
        if self.reorder == "block":
            reorder = "block"
        elif self.reorder:
            reorder = "tree"
        else:
            reorder = None
        return hodlr_builder(
            cov, problem._box, reorder, self.tile_size, self.max_memory, problem.verbose
        )
