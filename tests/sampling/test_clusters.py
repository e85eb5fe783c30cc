"""Probabilities near 1 by counting clusters, against exact chains and the union sampler."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern

from benchmarks.hard_problems import Case, chain
from skmvn import KernelCovariance
from skmvn._sampling.proposals import choice
from skmvn._sampling.proposals.candidates import CandidateBuilder
from tests.problems import unit_grid
from tests.references import assert_agrees, log_markov, over_radial_scale


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(choice._Chooser, "_near_one", lambda self, _: self._builder.clusters())


@pytest.mark.parametrize("df", [np.inf, 30])
@pytest.mark.parametrize("is_two_sided", [False, True])
def test_a_shuffled_chain(is_two_sided, df, always):
    times = np.random.default_rng(0).permutation(250)
    upper = np.where(times < 100, 3.8, 4.2)
    lower = -upper if is_two_sided else -np.inf * upper
    cov = chain(250, 20).toarray()[np.ix_(times, times)]
    result = Case(cov, lower, upper, df).run(rtol=0.003, random_state=0)

    def normal(scale):
        return log_markov(times, 20, lower * scale, upper * scale) if 0.2 < scale < 2.2 else -1e9

    assert_agrees(result, over_radial_scale(normal, df))


@pytest.mark.parametrize("kernel", [Matern(0.3), RBF(0.3)], ids=str)
def test_a_smooth_field_needs_far_fewer_samples_than_by_the_union(kernel, monkeypatch):
    case = Case(KernelCovariance(kernel, unit_grid(25)), -np.inf, 3.8)
    counted = case.run(rtol=0.005, random_state=0)
    monkeypatch.setattr(CandidateBuilder, "clusters", lambda self: None)
    union = case.run(rtol=0.01, random_state=1)
    assert_agrees(counted, union.log_value, union.rel_error)
    assert counted.n_samples < union.n_samples
