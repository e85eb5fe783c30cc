import mpmath
import numba
import numpy as np
import pytest

from skmvn._normal import fast, single

mpmath.mp.dps = 40


def around(*points):
    return [
        x * (1 + step) + step * 1e-290 for x in points for step in (-1e-9, -3e-16, 0, 3e-16, 1e-9)
    ]


def test_exp_is_right_to_rounding():
    for x in [*np.linspace(-699.9, 0, 400), *around(-np.log(2) / 2, -1.5 * np.log(2), -699.99)]:
        assert fast.exp_negative(x) == pytest.approx(float(mpmath.exp(x)), rel=1e-15, abs=0)
    assert fast.exp_negative(-700.1) == fast.exp_negative(-np.inf) == 0


def test_log_is_right_on_both_sides_of_each_mantissa_break():
    for x in [*np.geomspace(1e-307, 1e307, 400), *around(0.5**0.5, 1.0, 2**0.5)]:
        assert fast.log_positive(x) == pytest.approx(float(mpmath.log(x)), rel=2e-13, abs=1e-25)


def test_cdf_keeps_its_relative_accuracy_in_the_tail():
    for x in [*np.linspace(-37, 9, 600), *around(0.0, -8.0, 8.0, -25.0)]:
        assert fast.normal_cdf(x) == pytest.approx(float(mpmath.ncdf(x)), rel=2e-12, abs=0)
    assert (fast.normal_cdf(-np.inf), fast.normal_cdf(38.1), fast.normal_cdf(np.inf)) == (0, 1, 1)


def test_quantile_inverts_the_cdf():
    for p in [*np.geomspace(1e-299, 0.5, 400), *(1 - np.geomspace(1e-15, 0.5, 60)), *around(0.5)]:
        x = fast.radius_quantile(fast.tail_radius(p))
        assert abs(float((mpmath.ncdf(x) - p) / mpmath.npdf(x))) < 2e-10 * (1 + abs(x))


def test_a_loop_over_them_compiles_to_vector_instructions():
    @numba.njit(fastmath={"contract", "arcp", "nsz"}, error_model="numpy")
    def loop(x):
        for i in range(len(x)):
            x[i] = fast.radius_quantile(fast.tail_radius(fast.normal_cdf(x[i])))

    x = np.linspace(-5, 5, 64)
    loop(x)
    np.testing.assert_allclose(x, np.linspace(-5, 5, 64), atol=1e-8)
    assert any(
        f"<{width} x double>" in loop.inspect_llvm(loop.signatures[0]) for width in (2, 4, 8)
    )


def test_the_single_precision_pair():
    for x in np.float32([*np.linspace(0, 12, 500), *np.sqrt(np.log(2) * np.array([1, 3, 5]))]):
        tail = float(mpmath.ncdf(-float(x)))
        assert float(single.upper_tail(x)) == pytest.approx(
            tail, rel=1e-6 * (1 + float(x) ** 2), abs=0
        )
        assert single.upper_quantile(np.float32(tail)) == pytest.approx(
            x, abs=2e-6 * (1 + float(x))
        )
