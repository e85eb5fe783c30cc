import numpy as np
import pytest

from skmvn._linalg.regression import innovations, regress


@pytest.mark.parametrize("count, size", [(1, 2), (8, 5), (13, 11)])
def test_groups_that_fill_their_lanes_or_not_match_numpy(count, size):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(count, size, 2 * size))
    cov, values = roots @ roots.swapaxes(1, 2), rng.normal(size=(count, size))
    packed = np.ascontiguousarray(cov[(slice(None), *np.tril_indices(size))])
    expected = np.linalg.solve(np.linalg.cholesky(cov), values[..., None])[..., 0]
    np.testing.assert_allclose(innovations(packed, values), expected)
    counts = rng.integers(1, size, count)
    for own, used, weights, variance in zip(
        cov, counts, *regress(packed, counts, size - 1), strict=True
    ):
        expected = np.linalg.solve(own[:used, :used], own[:used, -1])
        np.testing.assert_allclose(weights, np.r_[expected, np.zeros(size - 1 - used)])
        assert variance == pytest.approx(own[-1, -1] - expected @ own[:used, -1])
