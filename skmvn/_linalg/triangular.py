"""The inverse of a triangular factor."""

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from skmvn._core.typing import Array

#: OpenBLAS inverts up to about 200 rows without BLAS-3, so halving gains down to this size.
_SMALLEST_HALVED = 48


def invert_lower(factor: Array) -> Array:
    """The inverse, in Fortran order, of a lower triangular matrix with zeros above."""
    size = len(factor)
    if size < _SMALLEST_HALVED:
        return dtrtri(factor, lower=True)[0]
    # The inverse of [[A, 0], [B, C]] is [[A^-1, 0], [-C^-1 B A^-1, C^-1]].
    half = size // 2
    first = invert_lower(factor[:half, :half])
    second = invert_lower(factor[half:, half:])
    corner = dtrmm(-1.0, first, factor[half:, :half], side=1, lower=True)
    out = np.empty((size, size), order="F")
    out[:half, :half] = first
    out[:half, half:] = 0.0
    out[half:, half:] = second
    out[half:, :half] = dtrmm(1.0, second, corner, lower=True, overwrite_b=True)
    return out
