"""The nearest-neighbour engine."""

from collections.abc import Iterator

import numpy as np

from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_count, check_memory
from skmvn._linalg.factor import Factor
from skmvn._linalg.ordering import constraint_order
from skmvn._linalg.sources import Covariance
from skmvn._linalg.vecchia import BYTES_PER_NEIGHBOUR, VecchiaFactor
from skmvn._sampling.problem import Problem
from skmvn.engines._sampling import SamplingEngine, with_shared_options

#: The state of one batch of samples.
_BYTES_PER_VARIABLE = 1200


@with_shared_options
class Vecchia(SamplingEngine):
    """The sweep over a sparse factor: each variable depends on a few earlier neighbours.

    Time and memory are linear in the number of variables, the tilting included. The number of
    neighbours doubles until the factor's own error is a small share of ``rtol``, and what is left
    is counted in ``rel_error``. It suits rough, local kernels. Supports normal and Student-t.

    Parameters
    ----------
    n_neighbors : int, optional
        A fixed number of neighbours. Its error is measured against half as many.
    max_neighbors : int, default=256
        Where the doubling stops.
    reorder : bool, default=True
        Put the most constrained variables first. False keeps the order given.
    <shared options>

    References
    ----------
    Cao, J. and Katzfuss, M. (2025). Linear-cost Vecchia approximation of multivariate normal
    probabilities. *Journal of the American Statistical Association*.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import Matern
    >>> from skmvn import KernelCovariance, mvn_probability
    >>> cov = KernelCovariance(Matern(0.3, nu=0.5), np.linspace(0, 1, 50)[:, None])
    >>> round(mvn_probability(cov, upper=2, engine="vecchia", random_state=0).value, 1)
    0.8
    """

    _advice = "If the factor's error is what remains, raise max_neighbors or use engine='dense'."

    def __init__(
        self,
        *,
        n_neighbors: int | None = None,
        max_neighbors: int = 256,
        reorder: bool = True,
        screen: bool = True,
        proposal: str = "auto",
        points: str = "lattice",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.max_neighbors = max_neighbors
        self.reorder = reorder
        self.screen = screen
        self.proposal = proposal
        self.points = points
        self.max_memory = max_memory

    def _check_options(self) -> None:
        super()._check_options()
        check_count("n_neighbors", self.n_neighbors, 2, optional=True)
        check_count("max_neighbors", self.max_neighbors, 2)

    def _factors(self, cov: Covariance, problem: Problem) -> Iterator[Factor]:
        def needed(count: int) -> float:
            return cov.size * (_BYTES_PER_VARIABLE + BYTES_PER_NEIGHBOUR * min(count, cov.size))

        most = self.n_neighbors or self.max_neighbors
        count = most // 2 if self.n_neighbors else min(most // 2, 16)
        work = f"A Vecchia factor of {cov.size:,} variables"
        check_memory(needed(2 * count), self.max_memory, work, "Lower n_neighbors")
        order = constraint_order(problem._box) if self.reorder else np.arange(cov.size)
        while True:
            factor = VecchiaFactor(cov, order, count)
            yield factor
            if factor.is_exact or 2 * count > most or needed(2 * count) > self.max_memory:
                return
            count = most if 2 * count + 1 == most else 2 * count
