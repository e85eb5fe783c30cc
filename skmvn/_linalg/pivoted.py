"""A low-rank Cholesky factor that grows by blocks of pivots and never forms the matrix."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance

#: The candidate pivots drawn for each block.
_CANDIDATES = 96


class PivotedCholesky:
    """``cov = rows.T @ rows + a remainder``, whose variances are in `residual`."""

    def __init__(self, cov: Covariance) -> None:
        self._cov = cov
        self.residual = cov.diagonal()
        self.rank = 0
        self._rows = np.empty((0, cov.size))
        self._rng = np.random.default_rng(0)

    @property
    def rows(self) -> Array:
        """The transposed factor, of shape (rank, size)."""
        return self._rows[: self.rank]

    def extend(self, tolerance: float | Array, most: int) -> bool:
        """Add pivots until no residual is above its tolerance.

        Returns False if the rank reaches `most` first.
        """
        while True:
            excess = np.where(self.residual > tolerance, self.residual, 0.0)
            if not excess.any():
                return True
            if self.rank >= most:
                return False
            # Candidates drawn in proportion to their residual variance spread out over the domain
            # (Chen, Epperly, Tropp and Webber 2025).
            floor = 0.01 * excess.max()
            weights = np.where(excess > floor, excess, 0.0)
            drawn = self._rng.choice(len(excess), _CANDIDATES, p=weights / weights.sum())
            self._add_pivots(np.unique(drawn), floor)

    def _add_pivots(self, candidates: Array, floor: float) -> None:
        """Pivot on the candidates, largest residual first, while that is above `floor`."""
        known = self.rows[:, candidates]
        schur = self._cov.block(candidates, candidates) - known.T @ known
        self.residual[candidates] = schur.diagonal()
        triangle, pivots, count, _ = dpstrf(schur, tol=floor, lower=True)
        if not count:
            return
        chosen = pivots[:count] - 1
        strip = self._cov.block(candidates[chosen], np.arange(self._cov.size))
        strip -= known[:, chosen].T @ self.rows
        strip = solve_triangular(triangle[:count, :count], strip, lower=True, check_finite=False)
        if self.rank + count > len(self._rows):
            grown = np.empty((int(1.5 * self.rank) + count, self._cov.size))
            grown[: self.rank] = self.rows
            self._rows = grown
        self._rows[self.rank : self.rank + count] = strip
        self.rank += count
        self.residual -= np.einsum("ij,ij->j", strip, strip)
        self.residual[candidates[chosen]] = 0.0
