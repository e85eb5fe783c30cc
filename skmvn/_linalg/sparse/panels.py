"""Compiled loops over the panels of a `Pattern`, with BLAS for each block.

Write a block's panel of the precision as A, on its parents, above D, on its own variables. Once the
later blocks are eliminated, the block given its parents x has the mean -G' x and the covariance
D^-1 = R' R, where G = A D^-1 and R is upper triangular. A *factor* holds G above R in each panel.
"""

import math

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.typing import Array
from skmvn._linalg.sparse.pattern import Pattern


@compiled
def split_panel(pattern: Pattern, values: Array, k: int) -> tuple[Array, Array]:
    """Views of block k's panel: the rows of its parents, and those of its own variables."""
    width = pattern.edges[k + 1] - pattern.edges[k]
    n_members = pattern.starts[k + 1] - pattern.starts[k]
    panel = values[pattern.offsets[k] : pattern.offsets[k + 1]].reshape(n_members, width)
    return panel[: n_members - width], panel[n_members - width :]


@compiled
def _parents(pattern: Pattern, k: int) -> Array:
    width = pattern.edges[k + 1] - pattern.edges[k]
    return pattern.members[pattern.starts[k] : pattern.starts[k + 1] - width]


@compiled
def _locate_run(pattern: Pattern, parents: Array, first: int, slots: Array) -> int:
    """Find the run of `parents`, from `first` on, that are in one block, and return its end.

    For a in that run or before it, and b in it, the entry (parents[a], parents[b]) is then at
    ``slots[a] + parents[b]``.
    """
    block = pattern.block_of[parents[first]]
    width = pattern.edges[block + 1] - pattern.edges[block]
    origin = pattern.offsets[block] - pattern.edges[block]
    members = pattern.members[pattern.starts[block] : pattern.starts[block + 1]]
    row = stop = 0
    while stop < len(parents) and parents[stop] < pattern.edges[block + 1]:
        while members[row] != parents[stop]:
            row += 1
        slots[stop] = origin + row * width
        stop += 1
    return stop


@compiled
def subtract_product(pattern: Pattern, values: Array, k: int, left: Array, right: Array) -> None:
    """Subtract ``left @ right.T`` from the entries among block k's parents."""
    parents = _parents(pattern, k)
    slots = np.empty(len(parents), np.intp)
    first = 0
    while first < len(parents):
        stop = _locate_run(pattern, parents, first, slots)
        product = np.dot(left[:stop], right[first:stop].T)
        run = parents[first:stop]
        for a in range(stop):
            for b in range(len(run)):
                values[np.uintp(slots[a] + run[b])] -= product[a, b]
        first = stop


@compiled
def among_parents(pattern: Pattern, values: Array, k: int) -> Array:
    """The entries among block k's parents, as a square matrix."""
    parents = _parents(pattern, k)
    slots = np.empty(len(parents), np.intp)
    matrix = np.empty((len(parents), len(parents)))
    first = 0
    while first < len(parents):
        stop = _locate_run(pattern, parents, first, slots)
        run = parents[first:stop]
        for a in range(stop):
            row = matrix[a, first:stop]
            for b in range(len(run)):
                row[b] = values[np.uintp(slots[a] + run[b])]
        for b in range(first, stop):
            for a in range(first):
                matrix[b, a] = matrix[a, b]
        first = stop
    return matrix


@compiled
def _assign(target: Array, scale: float, source: Array) -> None:
    """Set a matrix to a multiple of another. Numba is slow to compile the array expression."""
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] = scale * source[i, j]


@compiled
def _add(target: Array, scale: float, source: Array) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] += scale * source[i, j]


@compiled
def _symmetrise(matrix: Array) -> None:
    """Remove the asymmetry of rounding. Under a smooth kernel it would grow from block to block."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@compiled
def _inverse_root(matrix: Array) -> bool:
    """Overwrite D with the upper triangular R for which D^-1 = R' R; False if D is not definite.

    It is Gauss-Jordan elimination from the last variable back. At each step, the columns from the
    pivot's on hold R so far, and those before it hold what is left of D.
    """
    for j in range(len(matrix) - 1, -1, -1):
        pivot_row = matrix[j]
        if not pivot_row[j] > 0:
            return False
        scale = 1 / math.sqrt(pivot_row[j])
        pivot_row[j] = 1.0
        for c in range(len(matrix)):
            pivot_row[c] *= scale
        for i in range(j):
            row = matrix[i]
            multiple = pivot_row[i]
            row[j] = 0.0
            for c in range(len(matrix)):
                row[c] -= multiple * pivot_row[c]
        for c in range(j):
            pivot_row[c] = 0.0
    return True


@compiled
def factorise(pattern: Pattern, values: Array) -> bool:
    """Overwrite a precision with its factor, and return whether it is positive definite."""
    for k in range(len(pattern.edges) - 2, -1, -1):
        weights, root = split_panel(pattern, values, k)
        if not _inverse_root(root):
            return False
        half = np.dot(weights, root.T)
        subtract_product(pattern, values, k, half, half)
        _assign(weights, 1.0, np.dot(half, root))
    return True


@compiled
def invert(pattern: Pattern, values: Array) -> None:
    """Overwrite a factor with the covariances on the pattern (Takahashi, Fagan and Chin 1973)."""
    for k in range(len(pattern.edges) - 1):
        weights, root = split_panel(pattern, values, k)
        cross = np.dot(among_parents(pattern, values, k), weights)
        _assign(root, 1.0, np.dot(root.T, root))
        _add(root, 1.0, np.dot(weights.T, cross))
        _symmetrise(root)
        _assign(weights, -1.0, cross)


@compiled
def differentiate_inverse(pattern: Pattern, factor: Array, inverse: Array, change: Array) -> None:
    """Overwrite a small change of the precision with the change of the covariances that it makes.

    Its two loops are the derivatives of `factorise` and of `invert`.
    """
    for k in range(len(pattern.edges) - 2, -1, -1):
        weights, root = split_panel(pattern, factor, k)
        d_cross, d_own = split_panel(pattern, change, k)
        _symmetrise(d_own)
        own_cov = np.dot(root.T, root)
        # With H = dA - G dD / 2, the parents' entries fall by H G' + G H'.
        through_own = np.dot(weights, d_own)
        _add(d_cross, -0.5, through_own)
        subtract_product(pattern, change, k, d_cross, weights)
        subtract_product(pattern, change, k, weights, d_cross)
        _add(d_cross, -0.5, through_own)
        _assign(d_cross, 1.0, np.dot(d_cross, own_cov))
        _assign(d_own, -1.0, np.dot(own_cov, np.dot(d_own, own_cov)))
    for k in range(len(pattern.edges) - 1):
        weights = split_panel(pattern, factor, k)[0]
        d_weights, d_own = split_panel(pattern, change, k)
        d_cross = np.dot(among_parents(pattern, change, k), weights)
        _add(d_cross, 1.0, np.dot(among_parents(pattern, inverse, k), d_weights))
        _add(d_own, -1.0, np.dot(d_weights.T, split_panel(pattern, inverse, k)[0]))
        _add(d_own, 1.0, np.dot(weights.T, d_cross))
        _symmetrise(d_own)
        _assign(d_weights, -1.0, d_cross)


@compiled
def _rows_at(matrix: Array, rows: Array) -> Array:
    taken = np.empty((len(rows), matrix.shape[1]), matrix.dtype)
    for a in range(len(rows)):
        source = matrix[rows[a]]
        for s in range(len(source)):
            taken[a, s] = source[s]
    return taken


@compiled
def _add_to_rows(matrix: Array, rows: Array, scale: float, terms: Array) -> None:
    for a in range(len(rows)):
        target = matrix[rows[a]]
        for s in range(len(target)):
            target[s] += scale * terms[a, s]


@compiled
def colour(pattern: Pattern, factor: Array, vectors: Array) -> None:
    """Multiply `vectors`, of shape (size, count), by the L for which L L' is the covariance."""
    for k in range(len(pattern.edges) - 1):
        weights, root = split_panel(pattern, factor, k)
        own = vectors[pattern.edges[k] : pattern.edges[k + 1]]
        _assign(own, 1.0, np.dot(root.T, own))
        _add(own, -1.0, np.dot(weights.T, _rows_at(vectors, _parents(pattern, k))))


@compiled
def colour_transposed(pattern: Pattern, factor: Array, vectors: Array) -> None:
    """Multiply `vectors` by L'."""
    for k in range(len(pattern.edges) - 2, -1, -1):
        weights, root = split_panel(pattern, factor, k)
        own = vectors[pattern.edges[k] : pattern.edges[k + 1]]
        # Unit vectors reach few of the blocks.
        if own.any():
            _add_to_rows(vectors, _parents(pattern, k), -1.0, np.dot(weights, own))
            _assign(own, 1.0, np.dot(root, own))


@compiled
def multiply(pattern: Pattern, values: Array, vector: Array) -> Array:
    """The symmetric matrix `values` times a vector."""
    product = np.zeros(len(vector))
    for k in range(len(pattern.edges) - 1):
        first, stop = pattern.edges[k], pattern.edges[k + 1]
        slot = pattern.offsets[k]
        for member in pattern.members[pattern.starts[k] : pattern.starts[k + 1]]:
            total = 0.0
            # A panel holds both triangles of its own variables, but one of its parents'.
            mirrored = vector[member] if member < first else 0.0
            for j in range(first, stop):
                total += values[slot] * vector[j]
                product[j] += values[slot] * mirrored
                slot += 1
            product[member] += total
    return product


@compiled
def outer(pattern: Pattern, left: Array, right: Array) -> Array:
    """The entries on the pattern of the symmetric part of ``left @ right.T``, for two vectors."""
    values = np.empty(pattern.offsets[-1])
    slot = 0
    for k in range(len(pattern.edges) - 1):
        for i in pattern.members[pattern.starts[k] : pattern.starts[k + 1]]:
            for j in range(pattern.edges[k], pattern.edges[k + 1]):
                values[slot] = 0.5 * (left[i] * right[j] + right[i] * left[j])
                slot += 1
    return values
