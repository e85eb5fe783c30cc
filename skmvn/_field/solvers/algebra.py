"""Which solver runs, and whether it fits in memory."""

from dataclasses import dataclass, replace

from skmvn._core.checks import check_memory
from skmvn._core.typing import Array
from skmvn._field.latent.systems import MOST_DENSE
from skmvn._field.solvers.blocks import BlockSolver
from skmvn._field.solvers.dense import DenseSolver
from skmvn._field.solvers.protocol import Near, Solver
from skmvn._field.solvers.vecchia import BLOCK_SITES, VecchiaSolver

APPROXIMATIONS = ("auto", "dense", "vecchia")
#: Up to this many sites a dense fit takes seconds, so ``approximation="auto"`` stays exact.
LARGEST_DENSE = 1200


@dataclass(frozen=True)
class Algebra:
    """The user's choice of solver, and its settings."""

    #: One of `APPROXIMATIONS`; or within a search "blocks", whose rows are all neighbours.
    approximation: str
    n_neighbors: int
    max_memory: float
    #: Whether Vecchia's neighbours are chosen greedily. Otherwise they are the nearest.
    is_greedy: bool = False

    def resolved(self, n_sites: int, n_knots: int) -> "Algebra":
        """A copy with "auto" resolved. Raises if one evaluation would exceed `max_memory`."""
        method = self.approximation
        if method == "auto":
            method = "dense" if n_sites <= LARGEST_DENSE and n_knots <= MOST_DENSE else "vecchia"
        if method == "dense":
            n_floats = 4 * n_sites**2 + 7 * n_sites * n_knots + 4 * n_knots**2
        else:
            n_floats = n_knots * (n_sites + 4000) if n_knots > MOST_DENSE else 8 * n_knots**2
            n_floats += 12 * min(BLOCK_SITES, n_sites) * n_knots + 4 * n_sites * self.n_neighbors
        work = f"A {method} fit of {n_sites:,} sites and {n_knots:,} knots"
        remedy = "Use approximation='vecchia'" if method == "dense" else "Use fewer knots"
        check_memory(8.0 * n_floats, self.max_memory, work, remedy)
        return replace(self, approximation=method)

    def solver(self, inputs: Array, near: Near) -> Solver:
        if self.approximation == "blocks":
            return BlockSolver(near, self.n_neighbors + 1)
        if self.approximation == "dense":
            return DenseSolver(inputs)
        return VecchiaSolver(inputs, near, self.n_neighbors, self.is_greedy)
