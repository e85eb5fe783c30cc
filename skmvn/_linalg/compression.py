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
def _subtract_crosses(residual: Array, tolerance: float, lefts: Array, rights: Array) -> int:
    """Subtract rank-one crosses from `residual` until its Frobenius norm is within `tolerance`.

    Cross k is ``outer(lefts[k], rights[k])``. Its pivot is the largest entry of the row with the
    largest norm. Returns the number of crosses.
    """
    for rank in range(len(lefts) + 1):
        # One pass subtracts the previous cross and measures the rows.
        total = 0.0
        largest_square = -1.0
        pivot_row = 0
        for i in range(len(residual)):
            row = residual[i]
            square = 0.0
            if rank:
                weight = lefts[rank - 1, i]
                cross = rights[rank - 1]
                for j in range(len(row)):
                    row[j] -= weight * cross[j]
            for j in range(len(row)):
                square += row[j] * row[j]
            total += square
            if square > largest_square:
                largest_square = square
                pivot_row = i
        if total <= tolerance * tolerance or rank == len(lefts):
            return rank
        row = residual[pivot_row]
        pivot = 0
        for j in range(len(row)):
            if abs(row[j]) > abs(row[pivot]):
                pivot = j
        for j in range(len(row)):
            rights[rank, j] = row[j] / row[pivot]
        for i in range(len(residual)):
            lefts[rank, i] = residual[i, pivot]
    return len(lefts)


def gram_root(matrix: Array) -> Array:
    """R, of shape (n_columns, rank), such that ``R @ R.T`` is ``matrix.T @ matrix``."""
    if not matrix.shape[1]:
        return np.empty((0, 0))
    norms = np.sqrt(row_squares(matrix.T))[:, None] + 1e-150
    triangle, pivots, rank, _ = dpstrf(matrix.T @ matrix / norms / norms.T, lower=True, tol=1e-15)
    return norms * np.tril(triangle[:, :rank])[np.argsort(pivots)]


def _recompress_by_gram(left: Array, right: Array, tolerance: float) -> LowRank:
    """`recompress` by Gram matrices: several times faster than QR, with half the digits."""
    root = gram_root(right)
    gram = left.T @ left
    squares, vectors = np.linalg.eigh(root.T @ gram @ root)
    is_kept = squares > tolerance * tolerance
    mixing = root @ vectors[:, is_kept]
    return LowRank(left @ mixing, right @ (gram @ mixing / squares[is_kept]))


def recompress(left: Array, right: Array, tolerance: float) -> LowRank:
    """Drop the singular values of ``left @ right.T`` that are below `tolerance`."""
    if not left.shape[1]:
        return LowRank(left.copy(), right.copy())
    if tolerance**2 > 1e-14 * (row_squares(left.T) * row_squares(right.T)).max():
        return _recompress_by_gram(left, right, tolerance)
    basis, triangle = np.linalg.qr(right)
    left = left @ triangle.T
    # A tall matrix has the same singular values and right vectors as its smaller QR triangle.
    reduced = np.linalg.qr(left, mode="r") if len(left) > 512 else left
    _, singular_values, right_vectors = np.linalg.svd(reduced, full_matrices=False)
    kept = right_vectors[singular_values > tolerance].T
    return LowRank(left @ kept, basis @ kept)


def cross_approximation(block: Array, tolerance: float) -> LowRank:
    """Adaptive cross approximation (Bebendorf 2000), recompressed. `block` is overwritten.

    Pivots are sought in the whole residual, so no part of the block can be overlooked.
    """
    max_rank = min(block.shape)
    lefts = np.empty((max_rank, block.shape[0]))
    rights = np.empty((max_rank, block.shape[1]))
    rank = _subtract_crosses(block, 0.5 * tolerance, lefts, rights)
    return recompress(lefts[:rank].T, rights[:rank].T, 0.5 * tolerance)
