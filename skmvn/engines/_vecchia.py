"""The nearest-neighbour engine."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_count, check_memory
from skmvn._linalg.factor import Factor
from skmvn._linalg.grouped import GroupedFactor, Grouping
from skmvn._linalg.ordering import constraint_order
from skmvn._linalg.sources import Covariance
from skmvn._linalg.vecchia import BYTES_PER_NEIGHBOUR, VecchiaFactor
from skmvn._sampling.problem import Problem
from skmvn.engines._sampling import SamplingEngine, with_shared_options

#: The memory for each variable in the state of one batch of samples.
_BYTES_PER_VARIABLE = 1200
#: The memory for each variable in three grouped factors, each with about 250 weights a variable
#: in both float32 and float64.
_BYTES_IF_GROUPED = 10_000
# The neighbours in the coarsest factor, without groups and with them.
_FIRST_SINGLE = 16
_FIRST_GROUPED = 7


@with_shared_options
class Vecchia(SamplingEngine):
    """The sweep over a sparse factor: each variable depends on a few earlier neighbours.

    Time and memory are linear in the number of variables, the tilting included. The number of
    neighbours grows until the factor's own error is a small share of ``rtol``, and what is left is
    counted in ``rel_error``. Under a Matern or RBF kernel, groups of nearby variables share their
    neighbours. It suits rough, local kernels. Supports normal and Student-t.

    Parameters
    ----------
    n_neighbors : int, optional
        A fixed number of neighbours, with no groups. Its error is measured against half as many.
    max_neighbors : int, default=256
        Where the growth stops.
    reorder : bool, default=True
        Put the most constrained variables first. False keeps the order given.
    <shared options>

    References
    ----------
    Cao, J. and Katzfuss, M. (2025). Linear-cost Vecchia approximation of multivariate normal
    probabilities. *Journal of the American Statistical Association*.

    Guinness, J. (2018). Permutation and grouping methods for sharpening Gaussian process
    approximations. *Technometrics* 60, 415-429.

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

    def _neighbour_counts(self, size: int, first: int, growth: int) -> Iterator[int]:
        """Yield at least two counts, and more up to the limits on neighbours and memory."""

        def n_bytes(count: int) -> float:
            return size * (_BYTES_PER_VARIABLE + BYTES_PER_NEIGHBOUR * min(count, size))

        most = self.n_neighbors or self.max_neighbors
        count = most // 2 if self.n_neighbors else min(most // growth, first)
        work = f"A Vecchia factor of {size:,} variables"
        check_memory(n_bytes(growth * count), self.max_memory, work, "Lower n_neighbors")
        while count <= most and n_bytes(count) <= self.max_memory:
            yield count
            # A count that falls one short of the limit is rounded up to it.
            count = most if growth * count + 1 == most else growth * count

    def _may_group(self, cov: Covariance) -> bool:
        """Whether the options, the kernel and the memory allow groups that share neighbours."""
        if not self.reorder or self.n_neighbors is not None:
            return False
        if self.max_neighbors < 3 * _FIRST_GROUPED:
            return False
        return bool(cov.is_local and cov.size * _BYTES_IF_GROUPED < self.max_memory)

    def _factors(self, cov: Covariance, problem: Problem) -> Iterator[Factor]:
        order = constraint_order(problem._box) if self.reorder else np.arange(cov.size)
        if self._may_group(cov):
            grouping = Grouping(np.asarray(cov.sites), order)
            order = grouping.order
            # If a group's matrix is singular, go on with single variables, which can drop the
            # neighbours that make it so.
            with suppress(np.linalg.LinAlgError):
                counts = self._neighbour_counts(cov.size, _FIRST_GROUPED, growth=3)
                yield from _until_exact(GroupedFactor(cov, grouping, count) for count in counts)
                return
        counts = self._neighbour_counts(cov.size, _FIRST_SINGLE, growth=2)
        yield from _until_exact(VecchiaFactor(cov, order, count) for count in counts)


def _until_exact(factors: Iterator[Factor]) -> Iterator[Factor]:
    for factor in factors:
        yield factor
        if factor.is_exact:
            return
