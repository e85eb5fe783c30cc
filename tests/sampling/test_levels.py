"""More samples for the start of the sweep, against exact values and long runs."""

import numpy as np
import pytest

from skmvn import mvt_probability
from skmvn._sampling.integrands.levelled import Levelled
from skmvn.engines import Dense
from tests.problems import LONG_RUNS, spatial_problem
from tests.references import assert_agrees, log_one_factor, one_factor_covariance


@pytest.mark.parametrize("df", [np.inf, 6])
def test_levels_are_unbiased_wherever_they_are_put(df, monkeypatch):
    monkeypatch.setattr(
        "skmvn.engines._sampling.levelled_if_better", lambda sweep, *rest: Levelled(sweep, 1, 4)
    )
    loadings, upper = np.tile([0.8, -0.5, 0.6], 40), np.tile([1.5, 2.5, 2.0], 40)
    result = mvt_probability(
        one_factor_covariance(loadings), df, upper=upper, rtol=0.002, random_state=0
    )
    assert_agrees(result, log_one_factor(loadings, -np.inf, upper, df))


def test_levels_save_samples_where_the_variance_comes_first():
    cov, upper = spatial_problem("tail", 4096)
    options = {"upper": upper, "rtol": 0.004, "random_state": 0}
    levelled, plain = (
        mvt_probability(cov, np.inf, engine=Dense(proposal=p), **options)
        for p in ("auto", "tilted")
    )
    assert_agrees(levelled, *LONG_RUNS["tail", 4096, 0.1, np.inf])
    assert levelled.n_samples < plain.n_samples / 2
