"""The results of `equicoordinate_quantile`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.number import ActsAsFloat
from skmvn._core.typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(ActsAsFloat):
    """A quantile with its error. It acts as its float.

    Attributes
    ----------
    value : float
        The estimate.
    error : float
        One standard error, in the units of `value`. It is 0 where the probabilities are exact.
    converged : bool
        Whether `error` is at most ``atol``.

    Examples
    --------
    >>> from skmvn import equicoordinate_quantile
    >>> equicoordinate_quantile([[1, 0.5], [0.5, 1]], 0.95)
    Quantile(1.91633, error=0)
    """

    value: float
    error: float
    converged: bool = True

    def __repr__(self) -> str:
        failed = "" if self.converged else ", converged=False"
        return f"Quantile({self.value:.6g}, error={self.error:.2g}{failed})"


@dataclass(frozen=True, eq=False, repr=False)
class QuantileBatch:
    """Several quantiles: the fields of :class:`Quantile`, as arrays.

    It has a length. An index of one level gives a :class:`Quantile`, and any other a smaller batch.
    NumPy sees `value`.

    Attributes
    ----------
    value, error, converged : ndarray of shape (n_levels,)
        As in :class:`Quantile`, in the order of the levels.

    Examples
    --------
    >>> from skmvn import equicoordinate_quantile
    >>> both = equicoordinate_quantile([[1, 0.5], [0.5, 1]], [0.5, 0.95])
    >>> both.value.round(2), both[1]
    (array([0.39, 1.92]), Quantile(1.91633, error=0))
    """

    value: Array
    error: Array
    converged: Array

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, key: Any) -> Any:
        parts = self.value[key], self.error[key], self.converged[key]
        if np.ndim(parts[0]) == 0:
            return Quantile(*(part.item() for part in parts))
        return QuantileBatch(*parts)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        values = np.array2string(self.value, precision=4, threshold=6, separator=", ")
        failed = "" if self.converged.all() else f", {np.sum(~self.converged)} not converged"
        return f"QuantileBatch({values}, error<={self.error.max():.2g}{failed})"
