"""Give white noise variables of its own.

With noise, distant variables tell about a site whatever its neighbours are. The signal alone is
nearly Markov, and each noisy variable depends on its own signal only.
"""

import numpy as np
from scipy import sparse

from skmvn._core.typing import Array
from skmvn._linalg.sources import Covariance


class SignalAndNoise(Covariance):
    """The variables of `base` without their white noise, followed by those variables themselves.

    The signal keeps the share `kept` of the noise, so that its covariance stays definite.
    """

    def __init__(self, base: Covariance, kept: float) -> None:
        self._base = base
        self._noise = (1 - kept) * base.white_noise()
        self.size = 2 * base.size

    def block(self, rows: Array, columns: Array) -> Array:
        size = self._base.size
        row_sites, row_of = np.unique(rows % size, return_inverse=True)
        column_sites, column_of = np.unique(columns % size, return_inverse=True)
        out = self._base.block(row_sites, column_sites)[row_of].take(column_of, axis=1)
        i, j = np.nonzero(rows[:, None] % size == columns % size)
        is_signal = np.minimum(rows[i], columns[j]) < size
        out[i, j] -= is_signal * self._noise[rows[i] % size]
        return out

    def diagonal(self) -> Array:
        variances = self._base.diagonal()
        return np.r_[variances - self._noise, variances]


def with_leaves(graph: sparse.csr_array, order: Array) -> tuple[sparse.csr_array, Array]:
    """The graph and the order for `SignalAndNoise`, from those of the signal.

    Each variable comes just before its signal, which a filter then draws knowing the limit.
    """
    links = sparse.eye_array(len(order), dtype=bool)
    extended = sparse.block_array([[graph, links], [links, None]], format="csr")
    return extended, np.column_stack([order + len(order), order]).ravel()
