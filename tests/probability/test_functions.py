import dataclasses

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Matern

from skmvn import KernelCovariance, mvn_probability, mvt_probability
from skmvn.engines import Dense
from tests.problems import LONG_RUNS, spatial_problem
from tests.references import assert_agrees

COV = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 3.0]])
UPPER = np.array([0.0, 1.0, 2.0])


@pytest.mark.parametrize("key", [key for key in LONG_RUNS if key[1] <= 4096], ids=str)
@pytest.mark.parametrize("engine", ["dense", "auto"])
def test_the_benchmark_problems_agree_with_long_runs(key, engine):
    cov, upper = spatial_problem(*key[:3])
    rtol = 0.05 if key[0] == "orthant" else 0.005
    result = mvt_probability(cov, key[3], upper=upper, engine=engine, rtol=rtol, random_state=0)
    assert result.rel_error <= rtol
    assert_agrees(result, *LONG_RUNS[key])


def test_the_result_is_frozen_and_reads_well():
    result = mvn_probability(np.eye(1100), upper=0, random_state=0)
    assert float(result) == 0 and "exp(-762.4619)" in repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 1


def test_a_spent_budget_warns_and_says_what_to_raise():
    with pytest.warns(ConvergenceWarning, match="Raise max_samples"):
        result = mvn_probability(COV, upper=UPPER, rtol=1e-9, max_samples=1000, random_state=0)
    assert not result.converged and result.n_samples == 1000


def test_no_tolerance_spends_exactly_the_budget():
    assert (
        mvn_probability(COV, upper=UPPER, rtol=None, max_samples=777, random_state=0).n_samples
        == 777
    )


def test_collapsed_weights_are_never_called_converged():
    cov, upper = spatial_problem("orthant", 900, 0.03)
    with pytest.warns(ConvergenceWarning, match="Few samples carry the weight"):
        result = mvn_probability(
            cov,
            upper=upper,
            engine=Dense(proposal="plain"),
            rtol=0.9,
            max_samples=2000,
            random_state=0,
        )
    assert not result.converged and result.rel_error > 1


def test_labels_are_aligned_and_never_read_by_position():
    frame, upper = pd.DataFrame(COV, list("abc"), list("abc")), pd.Series(UPPER, list("abc"))
    expected = mvn_probability(COV, upper=UPPER, random_state=0)
    assert mvn_probability(frame[list("cab")], upper=upper[list("bca")], random_state=0) == expected
    sites = pd.DataFrame({"x": [0.0, 1, 3]}, list("abc"))
    by_label, by_position = (
        mvn_probability(KernelCovariance(Matern(), sites), upper=u, random_state=0)
        for u in (upper[::-1], UPPER)
    )
    assert by_label == by_position
    with pytest.raises(ValueError, match="upper has labels"):
        mvn_probability(frame, upper=upper.rename({"a": "z"}))
    with pytest.raises(ValueError, match="different labels"):
        mvn_probability(COV, lower=upper[::-1] - 1, upper=upper)


@pytest.mark.parametrize("make", [int, np.random.default_rng, np.random.RandomState])
def test_every_kind_of_seed_repeats(make):
    first, second, other = (
        mvn_probability(0.5 + 0.5 * np.eye(4), upper=1, random_state=make(s)) for s in (1, 1, 2)
    )
    assert first == second != other


@pytest.mark.parametrize(
    "options, message",
    [
        ({"engine": "fast"}, r"engine must be .*'dense'.*got 'fast'"),
        ({"engine": Dense(proposal="best")}, "proposal must be one of"),
        ({"rtol": 0}, "rtol must be"),
        ({"rtol": None}, "max_samples"),
        ({"max_samples": 2.5}, "max_samples must be an integer"),
        ({"random_state": "a"}, "random_state must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"mean": np.inf}, "mean contains infinity"),
        ({"upper": "high"}, "upper must hold real numbers"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mvn_probability(COV, **options)
