"""Tempered guides, the particle filter and the choice between proposals, against exact values."""

import numpy as np
import pytest

from benchmarks.hard_problems import Case, chain, equicorrelated, five_looks, sign_pattern
from skmvn._sampling.integrands.resampled import Resampled
from skmvn.engines import Dense
from tests.references import assert_agrees, log_markov, log_one_factor


def exact(case, length):
    return log_markov(case.cov.X[:, 0], length, case.lower, case.upper)


@pytest.mark.parametrize("case", [Case(chain(1000, 50), 0, np.inf), sign_pattern(chain(400, 50))])
def test_a_guide_needs_far_fewer_samples_than_a_tilt(case):
    budget = {"rtol": None, "max_samples": 2**14, "random_state": 0}
    guided, tilted = (case.run(engine=Dense(proposal=p), **budget) for p in ("ep", "tilted"))
    assert_agrees(guided, exact(case, 50))
    assert guided.rel_error < 0.6 * tilted.rel_error


@pytest.mark.parametrize("df", [np.inf, 5])
def test_the_particle_filter_is_chosen_is_right_and_repeats_on_threads(df, monkeypatch):
    calls, own = [], Resampled.log_weights
    monkeypatch.setattr(Resampled, "log_weights", lambda *args: calls.append(1) or own(*args))
    # Limits of 0 give Student's t the normal answer.
    case = sign_pattern(chain(1000, 30))._replace(df=df)
    result = case.run(rtol=0.02, random_state=0)
    assert len(calls) > 2 and result.converged
    assert_agrees(result, exact(case, 30))
    if df == np.inf:
        assert case.run(rtol=0.02, random_state=0, n_jobs=2) == result


def test_near_one_a_tight_tolerance_takes_the_lattice():
    result = five_looks().run(rtol=1e-4, random_state=0)
    assert result.n_samples < 2**20
    assert_agrees(result, np.log1p(-0.0500092183))


def test_a_rare_complement_takes_the_union():
    result = Case(equicorrelated(20, 0.25), -np.inf, 6).run(random_state=0)
    expected = log_one_factor(np.full(20, 0.5), -np.inf, 6, complement=True)
    assert result.n_samples < 2**12 and result.complement == pytest.approx(
        np.exp(expected), rel=0.02
    )


def test_the_particle_filter_is_right_where_the_plain_sweep_is_lost(monkeypatch):
    monkeypatch.setattr(
        "skmvn.engines._sampling.refine", lambda found, *rest: (Resampled(found.integrand), 0.0)
    )
    case = Case(chain(600, 100), 1, np.inf)
    result = case.run(engine=Dense(proposal="plain", reorder=False), rtol=0.03, random_state=0)
    assert_agrees(result, exact(case, 100))
