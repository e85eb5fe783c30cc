"""Low-rank approximation of a block, to an absolute tolerance."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from skmvn._core.jit import reducing
from skmvn._core.typing import Array
from skmvn._linalg.sources import row_squares


class LowRank(NamedTuple):
    """``left @ right.T``. After recompression, `left` carries the singular values."""

    left: Array
    right: Array


@reducing
def _crosses(residual: Array, tolerance: float, lefts: Array, rights: Array) -> int:
    """Subtract crosses through the heaviest row until the Frobenius norm is within `tolerance`."""
    for rank in range(len(lefts) + 1):
        total, heaviest, pivot_row = 0.0, -1.0, 0
        for i in range(len(residual)):
            row, square = residual[i], 0.0
            if rank:
                weight, cross = lefts[rank - 1, i], rights[rank - 1]
                for j in range(len(row)):
                    row[j] -= weight * cross[j]
            for j in range(len(row)):
                square += row[j] * row[j]
            total += square
            if square > heaviest:
                heaviest, pivot_row = square, i
        if total <= tolerance * tolerance or rank == len(lefts):
            return rank
        row, pivot = residual[pivot_row], 0
        for j in range(len(row)):
            if abs(row[j]) > abs(row[pivot]):
                pivot = j
        for j in range(len(row)):
            rights[rank, j] = row[j] / row[pivot]
        for i in range(len(residual)):
            lefts[rank, i] = residual[i, pivot]
    return len(lefts)


def gram_root(matrix: Array) -> Array:
    """A matrix whose outer product is ``matrix.T @ matrix``."""
    if not matrix.shape[1]:
        return np.empty((0, 0))
    norms = np.sqrt(row_squares(matrix.T))[:, None] + 1e-150
    triangle, pivots, rank, _ = dpstrf(matrix.T @ matrix / norms / norms.T, lower=True, tol=1e-15)
    return norms * np.tril(triangle[:, :rank])[np.argsort(pivots)]


def _recompress_by_squares(left: Array, right: Array, tolerance: float) -> LowRank:
    """Through Gram matrices, which is several times faster than QR but halves the digits."""
    root, gram = gram_root(right), left.T @ left
    squares, vectors = np.linalg.eigh(root.T @ gram @ root)
    is_kept = squares > tolerance * tolerance
    mixing = root @ vectors[:, is_kept]
    return LowRank(left @ mixing, right @ (gram @ mixing / squares[is_kept]))


def recompress(left: Array, right: Array, tolerance: float) -> LowRank:
    """Drop the singular values of ``left @ right.T`` that are below `tolerance`."""
    if not left.shape[1]:
        return LowRank(left.copy(), right.copy())
    if tolerance**2 > 1e-14 * (row_squares(left.T) * row_squares(right.T)).max():
        return _recompress_by_squares(left, right, tolerance)
    basis, triangle = np.linalg.qr(right)
    left = left @ triangle.T
    rotation = np.linalg.qr(left, mode="r") if len(left) > 512 else left
    _, values, rotation = np.linalg.svd(rotation, full_matrices=False)
    kept = rotation[values > tolerance].T
    return LowRank(left @ kept, basis @ kept)


def cross_approximation(block: Array, tolerance: float) -> LowRank:
    """Adaptive cross approximation (Bebendorf 2000), recompressed. `block` is overwritten.

    Pivots are sought in the whole residual, so no part of the block can be overlooked.
    """
    most = min(block.shape)
    lefts, rights = np.empty((most, block.shape[0])), np.empty((most, block.shape[1]))
    rank = _crosses(block, 0.5 * tolerance, lefts, rights)
    return recompress(lefts[:rank].T, rights[:rank].T, 0.5 * tolerance)
