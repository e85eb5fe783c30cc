"""`SparsePrecision` in every function that takes a covariance."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import skmvn
from skmvn import MemoryLimitError, SparsePrecision, mvn_probability, mvt_probability
from tests.problems import chain_limits, chain_precision, lattice_laplacian, lattice_precision
from tests.references import assert_agrees, log_markov, log_positive_walk, markov_moments

TIMES = np.arange(1500.0)
CHAIN = SparsePrecision(chain_precision(1500, 10))
SMALL = lattice_precision(6, 3)


@pytest.mark.parametrize(
    "form", [sparse.csc_matrix, sparse.coo_array, sparse.lil_array, lambda Q: Q.toarray()]
)
def test_any_format_gives_the_variances(form):
    precision = pickle.loads(pickle.dumps(SparsePrecision(form(SMALL))))
    np.testing.assert_allclose(precision.diagonal(), np.linalg.inv(SMALL.toarray()).diagonal())


def test_it_keeps_its_own_copy_and_aligns_labels():
    Q = SMALL.copy()
    precision = SparsePrecision(Q)
    Q.data[:] = 0
    assert (precision.Q != SMALL).nnz == 0
    frame = pd.DataFrame(np.diag([1.0, 100.0]), ["a", "b"], ["a", "b"])
    upper = pd.Series({"b": 0.1, "a": np.inf})
    for each in (frame, frame[["b", "a"]]):
        assert mvn_probability(SparsePrecision(each), upper=upper).value == pytest.approx(0.841345)


def changed(row, column, value):
    Q = SMALL.tolil()
    Q[row, column] = value
    return Q


@pytest.mark.parametrize(
    "Q, message",
    [
        (lattice_laplacian(6), "singular.*intrinsic CAR.*rho < 1"),
        ((lattice_laplacian(20) / 3).astype(np.float32), "singular.*intrinsic CAR"),
        ((lattice_laplacian(20) / 7).astype(np.float32), "singular.*intrinsic CAR"),
        (0.1 * lattice_laplacian(70), "singular.*intrinsic CAR"),
        (lattice_laplacian(30) @ lattice_laplacian(30) / 3, "singular.*intrinsic CAR"),
        (sparse.block_diag([SMALL, lattice_laplacian(5) / 7]), "each connected part"),
        (lattice_laplacian(6) - 0.1 * sparse.eye_array(36), "negative eigenvalue"),
        (sparse.triu(SMALL), r"one triangle only, so pass Q \+ Q.T"),
        (changed(0, 1, 5.0), r"not symmetric: its entry \(0, 1\) is 5.*row-standardised"),
        (changed(3, 3, 0.0), "diagonal is 0 at index 3.*island"),
        (changed(2, 2, np.nan), "nan at index 2, 2"),
        (SMALL * 1j, "real numbers"),
        (sparse.eye_array(3, 4), r"square matrix; got shape \(3, 4\)"),
    ],
)
def test_a_matrix_that_is_no_precision_is_told_what_to_do(Q, message):
    with pytest.raises(ValueError, match=message):
        SparsePrecision(Q)


def test_single_precision_may_round_the_triangles_apart():
    Q = changed(0, 1, SMALL[0, 1] * (1 + 2e-7)).tocsr()
    assert SparsePrecision(Q.astype(np.float32)).shape == (36, 36)
    with pytest.raises(ValueError, match=r"not symmetric: its entry \(0, 1\) is -\d\.\d{7}"):
        SparsePrecision(Q)


def test_a_barely_proper_model_is_accepted_and_a_huge_factor_is_not():
    variances = SparsePrecision(lattice_laplacian(20) + 1e-8 * sparse.eye_array(400)).diagonal()
    np.testing.assert_allclose(variances, 1e8 / 400, rtol=1e-4)
    with pytest.raises(MemoryLimitError, match="coarser mesh"):
        SparsePrecision(SMALL, max_memory=1000)


@pytest.mark.parametrize(
    "lower, upper, engine",
    [
        (*chain_limits(1500, 10), "sparse"),
        (-np.inf, 3.0, "sparse"),
        (-np.inf, 4.5, "sparse"),
        (np.where(TIMES % 3 == 0, -2.0, -np.inf), np.where(TIMES % 2 == 0, 2.0, np.inf), "sparse"),
        (-np.inf, np.where(TIMES < 300, 1.0, 12.0), "dense"),
    ],
)
def test_probabilities_of_a_chain(lower, upper, engine):
    # Unequal variances and a mean, which the limits undo.
    scale, mean = 1 + TIMES / 100, np.sin(TIMES)
    inverse = sparse.diags_array(1 / scale)
    precision = SparsePrecision(inverse @ CHAIN.Q @ inverse)
    limits = {"lower": mean + scale * lower, "upper": mean + scale * upper, "mean": mean}
    result = mvn_probability(precision, **limits, rtol=0.03, random_state=0)
    assert result.engine == engine
    assert_agrees(result, log_markov(TIMES, 10, lower, upper))


@pytest.mark.parametrize("df", [np.inf, 3])
def test_a_random_walk(df):
    steps = sparse.eye_array(2000) - sparse.eye_array(2000, k=-1)
    walk = SparsePrecision(steps.T @ steps)
    assert_agrees(
        mvt_probability(walk, df, lower=0, rtol=0.03, random_state=0), log_positive_walk(2000)
    )


@pytest.mark.parametrize("engine", ["dense", "vecchia", "tlr", "sparse"])
def test_a_named_engine_runs(engine):
    precision = SparsePrecision(chain_precision(100, 10))
    result = mvn_probability(precision, upper=1, engine=engine, rtol=0.02, random_state=0)
    assert result.engine == engine
    assert_agrees(result, log_markov(TIMES[:100], 10, -np.inf, 1))


def test_constraints_batches_and_quantiles():
    lags = np.abs(TIMES[:, None] - TIMES)
    total = mvn_probability(CHAIN, upper=np.exp(-lags / 10).sum() ** 0.5, constraints=np.ones(1500))
    assert total.value == pytest.approx(0.841345)
    batch = skmvn.batch_probability(CHAIN, upper=[[2.5], [3.0]], rtol=0.03, random_state=0)
    assert list(batch.engine) == ["sparse", "sparse"]
    assert_agrees(batch[0], log_markov(TIMES, 10, -np.inf, 2.5))
    limit = skmvn.equicoordinate_quantile(CHAIN, 0.95, atol=0.005, random_state=0)
    below, above = (log_markov(TIMES, 10, -np.inf, limit + k * limit.error) for k in (-4, 4))
    assert below < np.log(0.95) < above


def test_the_truncated_mean():
    precision = SparsePrecision(chain_precision(400, 10))
    lower, upper = chain_limits(400, 10, 0.5)
    lower[100:150], upper[100:150] = -np.inf, np.inf
    found = skmvn.truncated_moments(precision, lower=lower, upper=upper, rtol=0.03, random_state=0)
    mean, variance = markov_moments(TIMES[:400], 10, lower, upper)
    scores = (found.mean - mean) / found.mean_error
    assert found.cov is None and np.abs(scores).max() < 5 and 0.4 < scores.std() < 1.3
    assert (found.mean_error < 0.035 * np.sqrt(variance)).all()


@pytest.mark.parametrize("df", [None, 6])
def test_draws_and_means_under_constraints_and_held_values_are_those_of_the_dense_matrix(df):
    cov, lower, upper = np.linalg.inv(SMALL.toarray()), np.full(36, -np.inf), np.full(36, np.inf)
    lower[:6], upper[:3] = 2.0, 2.0
    rows = np.r_[np.ones((1, 36)), np.eye(36)[[0, 7]]]
    for limits in (
        {"lower": lower, "upper": upper},
        {"lower": [0, 1, -np.inf], "upper": [0, np.inf, -1], "constraints": rows},
    ):
        options = {"mean": 0.3, "df": df, "random_state": 0, **limits}
        dense = skmvn.truncated_moments(cov, **options)
        found = skmvn.truncated_moments(SparsePrecision(SMALL), rtol=0.02, **options)
        errors = np.hypot(found.mean_error, dense.mean_error)
        assert (np.abs(found.mean - dense.mean) <= 5 * errors + 1e-9).all()
        draws = skmvn.sample_truncated(SparsePrecision(SMALL), 8000, **options)
        std = np.sqrt(dense.cov.diagonal())
        assert (np.abs(draws.mean(axis=0) - dense.mean) <= 4.5 * std / 8000**0.5 + 1e-9).all()
        np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.06, atol=1e-9)


def test_nothing_dense_is_formed():
    size = 12_000
    calls = [
        lambda cov: mvn_probability(cov, upper=3, rtol=0.3, random_state=0),
        lambda cov: skmvn.sample_truncated(cov, 2, lower=0, random_state=0),
        lambda cov: skmvn.conservative_set(3.0 + np.sin(np.arange(size)), cov, threshold=0),
        lambda cov: skmvn.log_probability_gradient(cov, upper=3),
    ]
    for call in calls:
        tracemalloc.start()
        call(SparsePrecision(chain_precision(size, 3)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * size**2 / 8
