"""Sets from a sparse precision, against exact chains and plain simulation."""

import numpy as np
import pytest

from skmvn import SparsePrecision, conservative_set
from tests.problems import chain_precision, lattice_precision, wavy_mean
from tests.references import assert_agrees, log_markov

TIMES = np.arange(1200.0)
MEAN = 3.2 * np.sin(TIMES / 90) + TIMES / 1000


def log_holds(signs):
    lower, upper = np.where(signs > 0, -MEAN, -np.inf), np.where(signs < 0, -MEAN, np.inf)
    kept = signs != 0
    return log_markov(TIMES[kept], 10, lower[kept], upper[kept])


@pytest.mark.parametrize("side, confidence", [("above", 0.95), ("either", 0.6), ("above", 0.999)])
def test_a_chains_set_holds_and_is_nearly_the_largest(side, confidence):
    precision = SparsePrecision(chain_precision(1200, 10))
    options = {"threshold": 0, "side": side, "confidence": confidence, "random_state": 0}
    found = conservative_set(MEAN, precision, **options)
    log_value = log_holds(found.sign)
    assert found.probability.engine == "sparse"
    assert_agrees(found.probability, log_value)
    assert 0.8 < -np.expm1(log_value) / (1 - confidence) < 1
    higher = 1 - (1 - confidence) / 5
    assert log_holds(found.sign * (found.excursion_function >= higher)) > np.log(higher)
    assert conservative_set(MEAN, precision, **options, n_jobs=2).probability == found.probability


def test_a_fine_mesh_keeps_a_small_error():
    Q, mean = lattice_precision(50, 60), 2 * wavy_mean(50)
    found = conservative_set(mean, SparsePrecision(Q), threshold=0, random_state=0)
    root = np.linalg.cholesky(np.linalg.inv(Q.toarray())[np.ix_(found.mask, found.mask)])
    draws = np.random.default_rng(0).standard_normal((20_000, len(root))) @ root.T
    share = (draws > -mean[found.mask]).all(axis=1).mean()
    assert_agrees(found.probability, np.log(share), np.sqrt((1 - share) / len(draws)))
    assert found.probability.rel_error < 0.0016


@pytest.mark.parametrize("mean, size", [(-1.0, 0), (50.0, 30), (np.r_[2.0, np.zeros(29)], 1)])
def test_none_all_and_one(mean, size):
    precision = SparsePrecision(chain_precision(30, 10))
    assert conservative_set(mean, precision, threshold=0, random_state=0).mask.sum() == size
