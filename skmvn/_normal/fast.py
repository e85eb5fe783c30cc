"""Branch-free exp, log, normal tail and normal quantile, for loops that must vectorise.

Conditional expressions here compile to vector selects, which is why there are no `if` statements.
The rational coefficients come from ``benchmarks/constants/fit_normal.py``.
"""

import math
from typing import Any

from numba import types

from skmvn._core.jit import inlined
from skmvn._core.lanes import typed_intrinsic

LOG_2 = math.log(2.0)
# log(2) in two parts. The first ends in zero bits, so its product with an exponent is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits.
_ROUNDER = 6755399441055744.0
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_2_POW_52 = 0x4330000000000000

# Taylor coefficients of (exp(r) - 1) / r: the first eight, and the next four.
_EXP_HEAD = tuple(1 / math.factorial(k) for k in range(1, 9))
_EXP_REST = tuple(1 / math.factorial(k) for k in range(9, 13))
# Taylor coefficients of 2 atanh(s) / s, in s^2.
_ATANH = tuple(2 / (2 * k + 1) for k in range(8))
# fmt: off
# Phi(-x) exp(x^2 / 2) = numerator(x) / (1 + x denominator(x)), lowest power first.
TAIL_NUMERATOR = (
    0.49999999999994776, 0.6599045328709059, 0.4277203553165696, 0.17132758077649457,
    0.045359282541056846, 0.00793256602709038, 0.0008549070606756499, 4.469570977724285e-05,
)
TAIL_DENOMINATOR = (
    2.1176936265279096, 2.045115760142707, 1.1815361551149235, 0.44911517402983875,
    0.11584176791342887, 0.019996030486145816, 0.0021429342008132193, 0.00011203552994375127,
)
# -Phi^-1(p) = numerator(r) / denominator(r), with r = sqrt(-2 log p).
QUANTILE_NUMERATOR = (
    -4.121886843390468, -61.55102824726603, -84.64211735640681, 44.60859221361311,
    51.437262178961035, 9.329344915879219, 0.4294776262810351, 0.004063260846489871,
)
QUANTILE_DENOMINATOR = (
    1.0, 24.66323520373417, 75.74848202511204, 53.4609654023141,
    9.356221704885797, 0.4294921478975718, 0.004063247705255435, 0.0,
)
# fmt: on


def bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the code of an intrinsic that reads its argument's bits as another type."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@typed_intrinsic
def _to_bits(context: Any, value: Any) -> Any:
    return types.int64(types.float64), bitcast


@typed_intrinsic
def _from_bits(context: Any, value: Any) -> Any:
    return types.float64(types.int64), bitcast


@inlined
def degree_7(x: Any, c: tuple[Any, ...]) -> Any:
    """The polynomial c[0] + c[1] x + ... + c[7] x^7."""
    # Estrin's scheme: shorter dependency chains than Horner's, and no loop over a tuple.
    square = x * x
    low = (c[0] + c[1] * x) + square * (c[2] + c[3] * x)
    high = (c[4] + c[5] * x) + square * (c[6] + c[7] * x)
    return low + (square * square) * high


@inlined
def exp_negative(x: float) -> float:
    """exp(x) for x <= 0, to rounding. Returns 0 below -700."""
    safe = x if x > -700.0 else -700.0
    # exp(x) = 2^power exp(r), with |r| at most log(2) / 2.
    shifted = safe * (1 / LOG_2) + _ROUNDER
    power = shifted - _ROUNDER
    r = (safe - power * _LOG_2_HIGH) - power * _LOG_2_LOW
    square = r * r
    fourth = square * square
    rest = (_EXP_REST[0] + _EXP_REST[1] * r) + square * (_EXP_REST[2] + _EXP_REST[3] * r)
    series = 1.0 + r * (degree_7(r, _EXP_HEAD) + (fourth * fourth) * rest)
    # 2^power is built by writing its biased exponent.
    value = series * _from_bits((_to_bits(shifted) + 1023) << 52)
    return value if x > -700.0 else 0.0


@inlined
def split_power(x: float) -> tuple[float, float]:
    """Write a positive normal number as mantissa * 2^power, the mantissa in [2^-1/2, 2^1/2)."""
    bits = _to_bits(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    # Built from bits because AVX2 cannot convert 64-bit integers to floats.
    power = _from_bits(((bits >> 52) & 0x7FF) | _BITS_OF_2_POW_52) - (2.0**52 + 1023)
    return _from_bits((bits & (2**52 - 1)) + _BITS_OF_ROOT_HALF), power


@inlined
def log_positive(x: float) -> float:
    """log(x) for a positive normal number, to a relative 1e-13."""
    mantissa, power = split_power(x)
    # log(mantissa) = 2 atanh(s).
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return power * LOG_2 + s * degree_7(s * s, _ATANH)


@inlined
def normal_cdf(x: float) -> float:
    """Phi(x), to a relative 1e-12 above -37, and 0 below -37.5."""
    magnitude = abs(x)
    magnitude = magnitude if magnitude < 38.0 else 38.0
    numerator = degree_7(magnitude, TAIL_NUMERATOR)
    ratio = numerator / (1.0 + magnitude * degree_7(magnitude, TAIL_DENOMINATOR))
    tail = ratio * exp_negative(-0.5 * magnitude * magnitude)
    return tail if x < 0.0 else 1.0 - tail


@inlined
def tail_radius(p: float) -> float:
    """sqrt(-2 log min(p, 1 - p)), signed like the quantile of p: the first step of Phi^-1."""
    tail = p if p < 0.5 else 1.0 - p
    floor = 1e-300 if p < 0.5 else 1e-17
    radius = math.sqrt(-2.0 * log_positive(tail if tail > floor else floor))
    return -radius if p < 0.5 else radius


@inlined
def radius_quantile(radius: float) -> float:
    """Phi^-1(p) from ``tail_radius(p)``, to 1e-10 (1 + |x|).

    The steps are separate functions because two short loops are faster than one long one.
    """
    magnitude = abs(radius)
    x = degree_7(magnitude, QUANTILE_NUMERATOR) / degree_7(magnitude, QUANTILE_DENOMINATOR)
    return -x if radius < 0.0 else x
