"""The dense engine."""

from collections.abc import Iterator

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.factor import Factor
from skmvn._linalg.sources import Covariance
from skmvn._sampling.problem import Problem
from skmvn._sampling.proposals.choice import ProposalScope
from skmvn.engines._sampling import SamplingEngine, with_shared_options


@with_shared_options
class Dense(SamplingEngine):
    """Genz's separation of variables on a dense Cholesky factor.

    The factor is exact, and the covariance may be singular: a variable with no variance left
    becomes a constraint on the earlier ones. Supports normal and Student-t vectors.

    Parameters
    ----------
    reorder : bool, default=True
        Use univariate reordering: the most constrained variable goes first.
    <shared options>

    References
    ----------
    Genz, A. (1992). Numerical computation of multivariate normal probabilities.
    *Journal of Computational and Graphical Statistics* 1, 141-149.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> from skmvn.engines import Dense
    >>> cov = 0.5 + 0.5 * np.eye(9)
    >>> p = mvn_probability(cov, upper=0, engine=Dense(proposal="tilted"), random_state=0)
    >>> round(p.value, 2)
    0.1
    """

    def __init__(
        self,
        *,
        reorder: bool = True,
        screen: bool = True,
        proposal: str = "auto",
        points: str = "lattice",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.reorder = reorder
        self.screen = screen
        self.proposal = proposal
        self.points = points
        self.max_memory = max_memory

    @property
    def _proposal_scope(self) -> ProposalScope:
        # A particle filter takes the variables in an order of its own.
        return ProposalScope.RESAMPLE if self.reorder else ProposalScope.GUIDE

    def _factors(self, cov: Covariance, problem: Problem) -> Iterator[Factor]:
        yield dense_factor(cov, problem._box, bool(self.reorder), self.max_memory)
