"""The normal tail and quantile of `fast` in float32, of which a vector holds twice as many."""

import math
from typing import Any

import numpy as np
from numba import types

from skmvn._core.jit import inlined
from skmvn._core.lanes import typed_intrinsic
from skmvn._normal import fast
from skmvn._normal.fast import bitcast, degree_7

# Every constant is cast, since Numba would otherwise promote the arithmetic to 64 bits.
_F = np.float32
_I = np.int32
_TAIL_NUMERATOR = tuple(map(_F, fast.TAIL_NUMERATOR))
_TAIL_DENOMINATOR = tuple(map(_F, fast.TAIL_DENOMINATOR))
_QUANTILE_NUMERATOR = tuple(map(_F, fast.QUANTILE_NUMERATOR))
_QUANTILE_DENOMINATOR = tuple(map(_F, fast.QUANTILE_DENOMINATOR))
# Taylor coefficients of 2^x.
_POWER_OF_2 = tuple(_F(fast.LOG_2**k / math.factorial(k)) for k in range(8))
# Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits.
_ROUNDER = _F(12582912.0)
_BITS_OF_ROOT_HALF = 0x3F3504F3
_BITS_OF_ONE = 0x3F800000


@typed_intrinsic
def _to_bits(context: Any, value: Any) -> Any:
    return types.int32(types.float32), bitcast


@typed_intrinsic
def _from_bits(context: Any, value: Any) -> Any:
    return types.float32(types.int32), bitcast


@inlined
def upper_tail(size: Any) -> Any:
    """1 - Phi(size) for size >= 0, to a relative 1e-6 (1 + size^2). It is constant beyond 12."""
    size = size if size < _F(12) else _F(12)
    # exp(-size^2 / 2) = 2^exponent: a series for the fraction, and bits for the integer part.
    exponent = size * size * _F(-0.5 / fast.LOG_2)
    shifted = exponent + _ROUNDER
    density = degree_7(exponent - (shifted - _ROUNDER), _POWER_OF_2)
    density *= _from_bits(_I((_to_bits(shifted) + 127) << 23))
    numerator = density * degree_7(size, _TAIL_NUMERATOR)
    return numerator / (_F(1) + size * degree_7(size, _TAIL_DENOMINATOR))


@inlined
def upper_quantile(tail: Any) -> Any:
    """The inverse of `upper_tail`, for a tail between 1e-37 and a half, to 2e-6 (1 + x)."""
    # tail = mantissa * 2^power, as in `fast.split_power`.
    bits = _I(_to_bits(tail) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF))
    mantissa = _from_bits(_I((bits & (2**23 - 1)) + _BITS_OF_ROOT_HALF))
    s = (mantissa - _F(1)) / (mantissa + _F(1))
    square = s * s
    # 2 log(mantissa) = 4 atanh(s), and radius = sqrt(-2 log(tail)).
    series = s * (_F(4) + square * (_F(4 / 3) + square * (_F(4 / 5) + square * _F(4 / 7))))
    radius = math.sqrt(_F(_I(127 - (bits >> 23))) * _F(2 * fast.LOG_2) - series)
    return degree_7(radius, _QUANTILE_NUMERATOR) / degree_7(radius, _QUANTILE_DENOMINATOR)
