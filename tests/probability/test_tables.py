"""Covariances and limits from any library of tables, and batches of any shape."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy.linalg import solve
from scipy.stats import norm
from sklearn.gaussian_process.kernels import RBF

from skmvn import (
    batch_probability,
    conservative_set,
    equicoordinate_quantile,
    log_probability_gradient,
    mvn_probability,
    sample_truncated,
    truncated_moments,
)

COV = pd.DataFrame([[1.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 3.0]], list("abc"), list("abc"))
LIMITS = pd.DataFrame([[2.0, 0.0, 1.0], [0.5, 1.0, -1.0]], columns=list("cab"))
FRAMES = {
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "xarray": xr.DataArray,
}
CALLS = {
    "probability": lambda cov, row: mvn_probability(cov, upper=row).value,
    "constraints": lambda cov, row: mvn_probability(cov, upper=1, constraints=row).value,
    "batch": lambda cov, row: batch_probability(cov, upper=row).value,
    "gradient": lambda cov, row: log_probability_gradient(cov, upper=row).upper,
    "quantile": lambda cov, row: equicoordinate_quantile(cov, 0.9, mean=row).value,
    "moments": lambda cov, row: truncated_moments(cov, upper=row, random_state=0).mean,
    "draws": lambda cov, row: sample_truncated(cov, 3, upper=row, random_state=0),
    "set": lambda cov, row: conservative_set(row, cov, threshold=0, random_state=0).coverage,
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("name", CALLS)
def test_every_function_aligns_every_kind_of_table_by_its_labels(name, kind):
    found = CALLS[name](FRAMES[kind](COV), FRAMES[kind](LIMITS[:1]))
    np.testing.assert_array_equal(found, CALLS[name](COV.to_numpy(), np.array([[0.0, 1.0, 2.0]])))


@pytest.mark.parametrize("vector", [pl.Series, pa.array, xr.DataArray])
def test_vectors_without_labels_go_by_position(vector):
    expected = mvn_probability(COV, upper=[0.0, 1.0, 2.0])
    assert mvn_probability(xr.DataArray(COV.to_numpy()), upper=vector([0.0, 1.0, 2.0])) == expected
    assert mvn_probability(COV, upper=xr.DataArray(LIMITS.loc[0])) == expected


@pytest.mark.parametrize("cov_axes", [(), (4,), (2, 1), (2, 4)])
def test_a_batch_has_the_shape_of_its_boxes(cov_axes):
    rng = np.random.default_rng(0)
    upper, deviations = rng.normal(size=(2, 4, 3)), rng.uniform(0.5, 2, (*cov_axes, 3))
    cov = deviations[..., None] ** 2 * np.eye(3)
    expected = norm.cdf(upper / deviations).prod(axis=-1)
    batch = batch_probability(cov, upper=xr.DataArray(upper))
    np.testing.assert_allclose(batch.value, expected)
    assert batch.converged.shape == batch.engine.shape == (2, 4) and len(batch[1]) == 4
    assert batch[1, 2].value == batch.to_frame().value[1, 2] == batch.value[1, 2]
    gradient = log_probability_gradient(cov, upper=upper)
    np.testing.assert_allclose(gradient.log_value, np.log(expected), atol=1e-6)
    slopes = norm.pdf(upper / deviations) / norm.cdf(upper / deviations) / deviations
    np.testing.assert_allclose(gradient.upper, slopes, atol=1e-6)
    assert gradient.cov.shape == (2, 4, 3, 3)


@pytest.mark.parametrize("function", [batch_probability, log_probability_gradient])
def test_boxes_of_unequal_size_are_told_to_pad(function):
    with pytest.raises(
        ValueError, match="upper has rows of 2 to 3 entries.*Pad .* with infinities"
    ):
        function(np.eye(3), upper=[[0, 1], [0, 1, 2]])
    with pytest.raises(ValueError, match="cov has rows of 2 to 3 entries.*identity"):
        function([np.eye(2), np.eye(3)], upper=0)


def posterior(kernel, n_data, noise, dtype):
    rng = np.random.default_rng(0)
    data, sites = rng.random((n_data, 2)), rng.random((300, 2))
    cross = kernel(data, sites).astype(dtype)
    own = (kernel(data) + noise * np.eye(n_data)).astype(dtype)
    return kernel(sites).astype(dtype) - cross.T @ solve(own, cross, assume_a="pos")


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize(
    "kernel, n_data, noise, factor",
    [(RBF(0.2), 20, 1e-2, 1), (RBF(0.5), 100, 1e-4, 1), (RBF(0.3), 30, 1e-2, 1.7)],
)
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_a_posterior_computed_in_float32_is_repaired(kernel, n_data, noise, factor, is_symmetric):
    rough, exact = (factor * posterior(kernel, n_data, noise, t) for t in (np.float32, float))
    rough = np.triu(rough) + np.triu(rough, 1).T if is_symmetric else rough
    upper = 2.5 * np.sqrt(exact.diagonal())
    with pytest.warns(UserWarning, match="The repair moved a correlation"):
        found = mvn_probability(rough, upper=upper, rtol=0.01, random_state=0)
    draws = np.random.default_rng(0).multivariate_normal(
        0 * upper, exact, 20_000, check_valid="ignore"
    )
    expected = np.mean(np.all(draws <= upper, axis=1))
    error = np.hypot(found.rel_error * found.value, np.sqrt(expected * (1 - expected) / 20_000))
    assert abs(found.value - expected) < 4 * error
    with pytest.warns(UserWarning, match="The repair moved a correlation"):
        assert conservative_set(2 * upper, rough, threshold=0, random_state=0).mask.all()


@pytest.mark.parametrize("scale", [1, 0.7312])
def test_float32_excuses_no_real_mistake(scale):
    cov = np.float32(scale * (1.501 * np.eye(3) - 0.501))
    with pytest.raises(ValueError, match="rounding cannot explain"):
        mvn_probability(cov, upper=0)


def test_stacks_are_aligned_by_the_labels_of_their_last_axes():
    expected = batch_probability(COV, upper=LIMITS).value
    upper = xr.DataArray(LIMITS).expand_dims(t=3)
    np.testing.assert_array_equal(batch_probability(COV, upper=upper).value, [expected] * 3)
    stack = xr.DataArray(COV[["b", "c", "a"]]).expand_dims(box=2)
    np.testing.assert_array_equal(batch_probability(stack, upper=LIMITS).value, expected)
    by_box = xr.DataArray(LIMITS[list("abc")].to_numpy(), {"box": ["p", "q"]}, ("box", "v"))
    np.testing.assert_array_equal(batch_probability(COV, upper=by_box).value, expected)
