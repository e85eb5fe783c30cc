"""Covariance sources: matrices that are read block by block."""

from abc import ABC, abstractmethod

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array


class Covariance(ABC):
    """A symmetric matrix whose blocks are computed on demand."""

    size: int
    #: Coordinates in which near means strongly correlated, if there are any.
    sites: Array | None = None
    #: Whether the correlation is known to fall with the distance between sites.
    is_local = False

    @abstractmethod
    def block(self, rows: Array, columns: Array) -> Array:
        """Return a new array of the entries at two lists of distinct indices."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the variances."""

    def take(self, index: Array) -> "Covariance":
        """Return the covariance of the variables `index`, in that order."""
        return CovarianceView(self, index, None)

    def rescaled(self, scale: Array) -> "Covariance":
        """Return the covariance of the variables, each multiplied by its `scale`."""
        return self if np.all(scale == 1) else CovarianceView(self, np.arange(self.size), scale)

    def toarray(self) -> Array:
        """Form the whole matrix."""
        index = np.arange(self.size)
        matrix = np.empty((self.size, self.size))
        for part in chunks(self.size, 128):
            strip = self.block(index[part], index[: part.stop])
            matrix[part, : part.stop] = strip
            matrix[: part.start, part] = strip[:, : part.start].T
        return matrix

    def packed_blocks(self, groups: Array) -> Array:
        """For each row of indices, return the lower triangle of its covariance, row by row."""
        rows, columns = np.tril_indices(groups.shape[1])
        out = np.empty((len(groups), len(rows)))
        for part in chunks(len(groups), 16):
            members, local = np.unique(groups[part], return_inverse=True)
            local = local.reshape(groups[part].shape)
            out[part] = self.block(members, members)[local[:, rows], local[:, columns]]
        return out

    def of_combinations(self, weights: Array) -> Array:
        """Return the covariance of ``weights @ x``, without forming the whole matrix."""
        used = np.flatnonzero(weights.any(axis=0))
        matrix = np.zeros((len(weights), len(weights)))
        for part in chunks(len(used), 256):
            matrix += weights[:, used[part]] @ (self.block(used[part], used) @ weights[:, used].T)
        return matrix

    def white_noise(self) -> Array:
        """Return the part of each variance that is known to be independent of all else."""
        return np.zeros(self.size)

    def is_nonnegative(self, signs: Array) -> bool:
        """Whether all entries are known to be nonnegative, with each variable times its sign.

        A sign of 0 leaves its variable out.
        """
        return False

    def copies(self) -> tuple[Array, Array] | None:
        """For each variable, the first that it is a multiple of, and the multiple's sign.

        Returns None if the source knows of no such copies.
        """
        return None


class CovarianceView(Covariance):
    """Some variables of another source, each multiplied by a scale."""

    def __init__(self, base: Covariance, index: Array, scale: Array | None) -> None:
        self._base = base
        self._index = index
        self._scale = scale
        self.size = len(index)
        self.sites = None if base.sites is None else base.sites[index]
        self.is_local = base.is_local

    def block(self, rows: Array, columns: Array) -> Array:
        out = self._base.block(self._index[rows], self._index[columns])
        if self._scale is not None:
            out *= self._scale[rows, None]
            out *= self._scale[columns]
        return out

    def diagonal(self) -> Array:
        variances = self._base.diagonal()[self._index]
        return variances if self._scale is None else variances * self._scale * self._scale

    def take(self, index: Array) -> Covariance:
        scale = None if self._scale is None else self._scale[index]
        return CovarianceView(self._base, self._index[index], scale)

    def white_noise(self) -> Array:
        noise = self._base.white_noise()[self._index]
        return noise if self._scale is None else noise * self._scale * self._scale

    def is_nonnegative(self, signs: Array) -> bool:
        base_signs = np.zeros(self._base.size)
        base_signs[self._index] = signs if self._scale is None else signs * np.sign(self._scale)
        return self._base.is_nonnegative(base_signs)


class MatrixCovariance(Covariance):
    """A matrix held in memory. It is never written to."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.size = len(matrix)

    def block(self, rows: Array, columns: Array) -> Array:
        # For a wide block, copying whole rows first is faster.
        if 4 * len(columns) > self.size:
            return self.matrix[rows].take(columns, axis=1)
        return self.matrix[np.ix_(rows, columns)]

    def diagonal(self) -> Array:
        return self.matrix.diagonal().copy()

    def packed_blocks(self, groups: Array) -> Array:
        rows, columns = np.tril_indices(groups.shape[1])
        return np.ascontiguousarray(self.matrix[groups[:, rows], groups[:, columns]])

    def is_nonnegative(self, signs: Array) -> bool:
        return all(
            (self.matrix[part, : part.stop] * signs[part, None] * signs[: part.stop]).min() >= 0
            for part in chunks(self.size, 128)
        )

    def copies(self) -> tuple[Array, Array] | None:
        std = np.sqrt(self.diagonal())
        inverse_std = np.divide(1, std, out=np.zeros(self.size), where=std > 0)
        first = np.arange(self.size)
        for part in chunks(self.size, 128):
            scaled = np.abs(self.matrix[part, : part.stop]) * inverse_std[: part.stop]
            # The correlation is 1 or -1, to rounding.
            is_copy = scaled > std[part, None] * (1 - 7e-16)
            first[part] = np.where(is_copy.any(axis=1), is_copy.argmax(axis=1), first[part])
        # Follow chains of copies back to their start.
        while (first[first] != first).any():
            first = first[first]
        return first, np.where(self.matrix[np.arange(self.size), first] < 0, -1.0, 1.0)


class UpdatedCovariance(Covariance):
    """``base - removed @ removed.T + added @ added.T``: the form of a posterior."""

    def __init__(self, base: Covariance, removed: Array, added: Array | None = None) -> None:
        self._base = base
        self._removed = removed
        self._added = np.empty((base.size, 0)) if added is None else added
        self.size = base.size
        self.sites = base.sites
        self.is_local = base.is_local

    def block(self, rows: Array, columns: Array) -> Array:
        out = self._base.block(rows, columns)
        if self._removed.shape[1]:
            out -= self._removed[rows] @ self._removed[columns].T
        if self._added.shape[1]:
            out += self._added[rows] @ self._added[columns].T
        return out

    def diagonal(self) -> Array:
        return self._base.diagonal() - row_squares(self._removed) + row_squares(self._added)

    def take(self, index: Array) -> Covariance:
        return UpdatedCovariance(self._base.take(index), self._removed[index], self._added[index])


class SumCovariance(Covariance):
    """The covariance of the sum of two independent vectors."""

    def __init__(self, first: Covariance, second: Covariance) -> None:
        self._first = first
        self._second = second
        self.size = first.size
        self.sites = first.sites
        self.is_local = first.is_local

    def block(self, rows: Array, columns: Array) -> Array:
        return self._first.block(rows, columns) + self._second.block(rows, columns)

    def diagonal(self) -> Array:
        return self._first.diagonal() + self._second.diagonal()


class NoisyCovariance(Covariance):
    """``base + diag(noise)``."""

    def __init__(self, base: Covariance, noise: Array) -> None:
        self._base = base
        self._noise = noise
        self.size = base.size
        self.sites = base.sites
        self.is_local = base.is_local

    def block(self, rows: Array, columns: Array) -> Array:
        out = self._base.block(rows, columns)
        in_rows, in_columns = shared_positions(rows, columns)
        out[in_rows, in_columns] += self._noise[rows[in_rows]]
        return out

    def diagonal(self) -> Array:
        return self._base.diagonal() + self._noise

    def white_noise(self) -> Array:
        return self._base.white_noise() + self._noise

    def take(self, index: Array) -> Covariance:
        return NoisyCovariance(self._base.take(index), self._noise[index])


def have_same_sign(signs: Array) -> bool:
    """Whether no two of `signs` are opposite. Zeros go with either sign."""
    return bool(signs.min() >= 0 or signs.max() <= 0)


def row_squares(matrix: Array) -> Array:
    """The sum of squares of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


def shared_positions(rows: Array, columns: Array) -> tuple[Array, Array]:
    """The positions in `rows` and in `columns` where a block meets the whole matrix's diagonal."""
    _, in_rows, in_columns = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
    return in_rows, in_columns
