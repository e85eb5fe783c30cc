import numpy as np
from scipy.interpolate import PchipInterpolator

from skmvn._core.interpolation import interpolate_rows

NODES = np.sort(np.random.default_rng(0).normal(size=(3, 12)))


def test_it_is_scipys_monotone_cubic_between_the_inner_nodes():
    x = np.linspace(NODES[:, 1], NODES[:, -2], 50).T
    expected = [PchipInterpolator(own, np.exp(own))(at) for own, at in zip(NODES, x, strict=True)]
    np.testing.assert_allclose(interpolate_rows(x, NODES, np.exp(NODES), True), expected)


def test_repeated_nodes_are_an_atom():
    nodes, values = np.array([[-1.0, -1, -1, 0, 1]]), np.array([[0.0, 0, 0, 2, 4]])
    for is_cubic in (True, False):
        found = interpolate_rows(np.array([[-9, -1, -0.5, 9]]), nodes, values, is_cubic)
        np.testing.assert_allclose(found, [[0, 0, 1, 4]])
