"""A quick slice of benchmarks/calibration.py."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import one_problem
from skmvn import mvn_probability


def test_errors_cover_on_random_exact_problems():
    table = pd.DataFrame([row for seed in range(10_000, 10_040) for row in one_problem(seed)])
    assert table.engine.nunique() == 6
    assert (table.off <= 2).mean() >= 0.93 and table.off.max() < 5


@pytest.mark.parametrize("seed", [511, 546])
def test_deep_tails_where_a_coarse_factor_misleads(seed):
    """In one its tilt is far off; in the other what it drops lies just below its tolerance."""
    assert all(row["converged"] and row["off"] < 4 for row in one_problem(seed))


def test_two_factors_of_a_guide_that_agree_by_chance():
    assert all(row["off"] < 4 for row in one_problem(1234))


def test_stopping_early_does_not_bias():
    results = [
        mvn_probability(0.5 + 0.5 * np.eye(19), upper=0, rtol=0.006, random_state=s)
        for s in range(300)
    ]
    values = np.array([result.value for result in results])
    assert len({result.n_samples for result in results}) > 1
    assert abs(values.mean() - 1 / 20) < 4 * values.std() / np.sqrt(len(values))
