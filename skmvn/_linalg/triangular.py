"""The inverse of a triangular factor."""

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from skmvn._core.typing import Array

#: OpenBLAS inverts up to about 200 rows without BLAS-3, so halving gains down to this size.
_SMALLEST_HALVED = 48


def invert_lower(factor: Array) -> Array:
    """The inverse, in Fortran order, of a lower triangular matrix with zeros above."""
    size, half = len(factor), len(factor) // 2
    if size < _SMALLEST_HALVED:
        return dtrtri(factor, lower=True)[0]
    first, second = invert_lower(factor[:half, :half]), invert_lower(factor[half:, half:])
    corner = dtrmm(-1.0, first, factor[half:, :half], side=1, lower=True)
    out = np.empty((size, size), order="F")
    out[:half, :half], out[:half, half:], out[half:, half:] = first, 0.0, second
    out[half:, :half] = dtrmm(1.0, second, corner, lower=True, overwrite_b=True)
    return out
