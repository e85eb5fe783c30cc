import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process import kernels as k

from skmvn import KernelCovariance
from skmvn._linalg.kernels import kernel_source
from skmvn._linalg.matern import matern

SITES = np.random.default_rng(0).random((150, 3))
SITES[7] = SITES[3]
KERNELS = [
    2 * k.Matern([0.3, 1, 2], nu=0.5) + k.WhiteKernel(0.1) + 0.5,
    k.Matern(0.4, nu=1.5) * 3,
    k.Matern(0.4, nu=2.5),
    k.Matern(0.4, nu=0.8) + k.WhiteKernel(0.2),
    k.RBF(0.7),
    k.RBF(0.7) * k.RationalQuadratic() + k.DotProduct() ** 2 + k.WhiteKernel(0.3),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_blocks_are_those_of_scikit_learn(kernel):
    np.testing.assert_allclose(KernelCovariance(kernel, SITES).toarray(), kernel(SITES), atol=1e-12)
    rows, columns = np.array([9, 3, 100]), np.array([7, 3, 9, 1])
    for with_noise, whole in ((True, kernel(SITES)), (False, kernel(SITES, SITES))):
        block = kernel_source(kernel, SITES, with_noise).block(rows, columns)
        np.testing.assert_allclose(block, whole[np.ix_(rows, columns)], atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, np.inf])
def test_the_derivative_is_in_the_log_of_the_length(nu):
    distance = np.linspace(0, 3, 20)
    ahead, behind = (
        k.Matern(0.7 * np.exp(h), nu=nu)([[0.0]], distance[:, None])[0] for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(
        matern(distance, nu, 0.7, derivative=True), (ahead - behind) / 2e-5, atol=1e-7
    )


@pytest.mark.parametrize(
    "kernel, X, message",
    [
        ("rbf", SITES, "kernel must"),
        (k.RBF(), SITES[:, 0], "X must have shape"),
        (k.RBF(), [[np.nan]], "X contains NaN"),
    ],
)
def test_bad_input_is_named(kernel, X, message):
    with pytest.raises(ValueError, match=message):
        KernelCovariance(kernel, X)


@pytest.mark.parametrize("nu", [29, 31, 500])
def test_a_large_smoothness_does_not_overflow(nu):
    def exact(distance):
        r = mpmath.sqrt(2 * nu) * distance
        return 2 * (r / 2) ** nu / mpmath.gamma(nu) * mpmath.besselk(nu, r)

    distance = np.array([1e-9, 0.01, 1.5, 6.0])
    found = KernelCovariance(k.Matern(nu=nu), np.r_[0, distance][:, None]).toarray()[0, 1:]
    np.testing.assert_allclose(found, [float(exact(d)) for d in distance], rtol=1e-11)
    slope = float(-1.5 * mpmath.diff(exact, 1.5))
    assert matern(np.array([1.5]), nu, derivative=True)[0] == pytest.approx(slope, rel=1e-9)
