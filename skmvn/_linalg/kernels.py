"""Covariance sources made of a scikit-learn kernel and its sites."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels

from skmvn._core.checks import as_floats
from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._linalg.distances import distances, packed_distances
from skmvn._linalg.kernel_terms import (
    DECAYING,
    MATERN_FAMILY,
    NOISE_FREE,
    NONNEGATIVE,
    check_hyperparameters,
    leaves,
    shortest_length_scale,
    split_terms,
)
from skmvn._linalg.matern import matern
from skmvn._linalg.regression import packed_diagonal
from skmvn._linalg.sources import Covariance, have_same_sign, shared_positions


class KernelFamily(NamedTuple):
    """A kernel's covariance at fixed sites, as a function of its log parameters."""

    theta: Array
    names: tuple[str, ...]
    at: Callable[[Array], Covariance]


def indexed_names(name: str, count: int) -> list[str]:
    """The names of a parameter's entries."""
    return [name] if count == 1 else [f"{name}[{k}]" for k in range(count)]


class TableKernel(ABC):
    """A kernel that reads its own columns from a table, as those of ``skmvn.kernels`` do."""

    @staticmethod
    @abstractmethod
    def _source(whole: Any, X: Any) -> Covariance:
        """The covariance at the rows of X of `whole`: a `TableKernel`, or a kernel holding one."""

    @staticmethod
    @abstractmethod
    def _family(whole: Any, X: Any) -> KernelFamily:
        """The same covariance, as a function of the parameters that `whole` was given."""


def table_kernel_in(kernel: Any) -> TableKernel | None:
    """The first `TableKernel` in `kernel`, which may be the kernel itself, or None."""
    # scikit-learn's + and * mistake a TableKernel for a number, and wrap it in a ConstantKernel.
    parts = (getattr(leaf, "constant_value", leaf) for leaf in leaves(kernel))
    return next((part for part in parts if isinstance(part, TableKernel)), None)


class KernelCovariance:
    """The covariance of a kernel at given sites, evaluated block by block.

    It stands for ``kernel(X)``, white noise included, without forming that matrix.

    Parameters
    ----------
    kernel : kernel
        One of :mod:`skmvn.kernels`, with its smoothness and its lengths given, or any of
        scikit-learn's. Of those, a constant times `RBF` or `Matern` (``nu`` of 0.5, 1.5 or 2.5),
        plus `WhiteKernel`, is evaluated by compiled code.
    X : array-like of shape (n_sites, n_features)
        The sites. If a DataFrame, limits given as Series are aligned with its index.

    Attributes
    ----------
    shape : tuple of int
        The shape of the matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import Matern
    >>> from skmvn import KernelCovariance, mvn_probability
    >>> cov = KernelCovariance(Matern(0.3, nu=0.5), np.linspace(0, 1, 50)[:, None])
    >>> round(mvn_probability(cov, upper=2, random_state=0).value, 1)
    0.8
    """

    def __init__(self, kernel: Any, X: Any) -> None:
        if not isinstance(kernel, kernels.Kernel | TableKernel):
            raise ValueError(
                "kernel must come from sklearn.gaussian_process.kernels or skmvn.kernels; got "
                f"{kernel!r}."
            )
        if table_kernel := table_kernel_in(kernel):
            shape: tuple[int, ...] = (table_kernel._source(kernel, X).size, 1)
        else:
            shape = as_floats("X", X).shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"X must have shape (n_sites, n_features); got {shape}. "
                "For sites on a line use X.reshape(-1, 1)."
            )
        self.kernel = kernel
        self.X = X
        self.shape = (shape[0], shape[0])

    def __repr__(self) -> str:
        return f"KernelCovariance({self.kernel!r}, {self.shape[0]} sites)"

    def toarray(self) -> Array:
        """Form the whole matrix.

        Returns
        -------
        ndarray of shape (n_sites, n_sites)
            The same as ``kernel(X)``.
        """
        return self._source().toarray()

    def _source(self) -> Covariance:
        if table_kernel := table_kernel_in(self.kernel):
            return table_kernel._source(self.kernel, self.X)
        return kernel_source(self.kernel, as_floats("X", self.X))

    def _family(self) -> KernelFamily:
        kernel: Any = self.kernel
        if table_kernel := table_kernel_in(kernel):
            return table_kernel._family(kernel, self.X)
        X = as_floats("X", self.X)
        free = (parameter for parameter in kernel.hyperparameters if not parameter.fixed)
        names = tuple(name for p in free for name in indexed_names(p.name, p.n_elements))
        # The log of a variance of 0 is rightly -inf.
        with np.errstate(divide="ignore"):
            theta = kernel.theta
        return KernelFamily(theta, names, lambda t: kernel_source(kernel.clone_with_theta(t), X))


def _equal_sites(sites: Array) -> tuple[Array, Array]:
    """`Covariance.copies` for a kernel without noise: the first equal site, and signs of 1."""
    order = np.lexsort(sites.T)
    is_new = np.r_[True, (np.diff(sites[order], axis=0) != 0).any(axis=1)]
    first = np.empty(len(sites), dtype=np.intp)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first, np.ones(len(sites))


class MaternCovariance(Covariance):
    """``variance * Matern + constant + noise * I`` on sites divided by the length scale."""

    sites: Array
    is_local = True

    def __init__(
        self, sites: Array, nu: float, variance: float, noise: float = 0.0, constant: float = 0.0
    ) -> None:
        self.sites = np.array(sites, order="C")
        self.size = len(sites)
        self._nu = nu
        self._variance = variance
        self._noise = noise
        self._constant = constant

    def _at(self, distance: Array) -> Array:
        """The covariance without noise at each distance. `distance` may be overwritten."""
        out = matern(distance, self._nu, variance=self._variance, overwrite=True)
        if self._constant:
            out += self._constant
        return out

    def block(self, rows: Array, columns: Array) -> Array:
        out = self._at(distances(self.sites.take(rows, axis=0), self.sites.take(columns, axis=0)))
        if self._noise:
            out[shared_positions(rows, columns)] += self._noise
        return out

    def cross(self, other: "MaternCovariance") -> Array:
        """The covariance with the variables of another source of the same kernel."""
        return self._at(distances(self.sites, other.sites))

    def diagonal(self) -> Array:
        return np.full(self.size, self._variance + self._constant + self._noise)

    def white_noise(self) -> Array:
        return np.full(self.size, self._noise)

    def take(self, index: Array) -> Covariance:
        terms = (self._variance, self._noise, self._constant)
        return MaternCovariance(self.sites[index], self._nu, *terms)

    def rescaled(self, scale: Array) -> Covariance:
        if self.size == 0 or np.ptp(scale) > 0:
            return super().rescaled(scale)
        terms = np.array([self._variance, self._noise, self._constant]) * scale[0] * scale[0]
        return MaternCovariance(self.sites, self._nu, *terms)

    def packed_blocks(self, groups: Array) -> Array:
        out = self._at(packed_distances(self.sites, groups))
        if self._noise:
            out[:, packed_diagonal(groups.shape[1])] += self._noise
        return out

    def is_nonnegative(self, signs: Array) -> bool:
        return have_same_sign(signs)

    def copies(self) -> tuple[Array, Array] | None:
        return None if self._noise else _equal_sites(self.sites)


class AnyKernelCovariance(Covariance):
    """A kernel that only scikit-learn can evaluate."""

    sites: Array

    def __init__(self, kernel: kernels.Kernel, X: Array, with_noise: bool) -> None:
        self._kernel = kernel
        self._X = X
        self.size = len(X)
        self.sites = X / shortest_length_scale(kernel)
        self.is_local = all(type(leaf) in DECAYING for leaf in leaves(kernel))
        # kernel(X, X) leaves white noise out, and kernel.diag(X) includes it.
        self._variances = as_floats("the kernel's diagonal", kernel.diag(X))
        self._has_noise = with_noise
        if not with_noise:
            parts = [kernel(X[part], X[part]).diagonal() for part in chunks(len(X), 64)]
            self._variances = np.concatenate([np.empty(0), *parts])

    def block(self, rows: Array, columns: Array) -> Array:
        out = as_floats("the kernel's output", self._kernel(self._X[rows], self._X[columns]))
        in_rows, in_columns = shared_positions(rows, columns)
        out[in_rows, in_columns] = self._variances[rows[in_rows]]
        return np.ascontiguousarray(out)

    def diagonal(self) -> Array:
        return self._variances.copy()

    def white_noise(self) -> Array:
        return np.full(self.size, split_terms(self._kernel, self._has_noise)[0])

    def is_nonnegative(self, signs: Array) -> bool:
        is_kernel_nonnegative = all(type(leaf) in NONNEGATIVE for leaf in leaves(self._kernel))
        return have_same_sign(signs) and is_kernel_nonnegative

    def copies(self) -> tuple[Array, Array] | None:
        if self._has_noise and not all(type(leaf) in NOISE_FREE for leaf in leaves(self._kernel)):
            return None
        return _equal_sites(self._X)


def kernel_source(kernel: kernels.Kernel, X: Array, with_noise: bool = True) -> Covariance:
    """The fastest source that equals ``kernel(X)``, or ``kernel(X, X)`` without the noise."""
    check_hyperparameters(kernel, X.shape[1])
    noise, constant, others = split_terms(kernel, with_noise)
    if len(others) == 1 and type(others[0][0]) in MATERN_FAMILY:
        correlation, variance = others[0]
        nu = getattr(correlation, "nu", math.inf)
        if nu > 0:
            sites = (X - X[:1]) / np.ravel(correlation.length_scale)
            return MaternCovariance(sites, nu, float(variance), float(noise), float(constant))
    return AnyKernelCovariance(kernel, X, with_noise)
