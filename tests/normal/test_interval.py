import mpmath
import numpy as np
import pytest

from skmvn._normal.interval import extreme_quantile, moments

mpmath.mp.dps = 120
# Both sides of the changes between the narrow, the central and the tail formulas.
LOWS = [-39.9, -3.0, -0.3, -1e-9, 0.0, 1e-9, 1.0, 3.999999, 4.000001, 9.0, 24.99, 25.01, 39.0, 1e4]
WIDTHS = [1e-12, 9.99e-4, 1.01e-3, 0.19, 0.21, 0.999, 1.001, 12.4, 12.6, 80.0, np.inf]


def mass(low, high):
    return (
        mpmath.ncdf(-low) - mpmath.ncdf(-high)
        if low + high > 0
        else mpmath.ncdf(high) - mpmath.ncdf(low)
    )


@pytest.mark.parametrize("low", LOWS)
def test_moments_match_mpmath_and_mirror(low):
    for width in WIDTHS:
        a, b = mpmath.mpf(low), mpmath.mpf(low) + min(width, 1e5)
        mean = (mpmath.npdf(a) - mpmath.npdf(b)) / mass(a, b)
        variance = 1 + (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass(a, b) - mean**2
        for sign, limits in ((1, (low, low + width)), (-1, (-low - width, -low))):
            found = moments(*limits, width)
            assert found[0] == pytest.approx(float(mpmath.log(mass(a, b))), rel=1e-10, abs=1e-100)
            assert found[1] == pytest.approx(sign * float(mean), rel=1e-10, abs=1e-14)
            assert found[2] == pytest.approx(float(variance), rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "low, width", [(25.01, np.inf), (25.01, 0.05), (300.0, 1.0), (3.0, 9e-4), (-1.0, 1e-6)]
)
def test_extreme_quantile_inverts_the_cut_cdf(low, width):
    for level in (1e-6, 0.3, 0.999):
        x = extreme_quantile(low, low + width, width, level)
        a = mpmath.mpf(low)
        assert float(mass(a, mpmath.mpf(x)) / mass(a, a + min(width, 1e3))) == pytest.approx(
            level, abs=1e-6
        )
