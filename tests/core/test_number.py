import dataclasses
import pickle

import numpy as np
import pytest

from skmvn import Probability, mvn_probability

P = Probability.from_log(np.log(0.25), rel_error=0.01, engine="dense")


@pytest.mark.parametrize(
    "use",
    [
        *(lambda p: p + 1, lambda p: 2 - p, lambda p: p - 1, lambda p: 3 * p, lambda p: p * p),
        *(lambda p: 1 / p, lambda p: p / p, lambda p: p**2, lambda p: 2**p, lambda p: -p),
        *(lambda p: p < 0.5, lambda p: p > 0.5, lambda p: p >= p, lambda p: p == P.value),
        *(lambda p: f"{p:.3f} {p:.0%}", lambda p: round(p, 1), lambda p: sum([p, p])),
        *(np.log, np.sqrt, lambda p: (np.arange(3) * p).tolist(), lambda p: np.mean([p, p])),
        lambda p: np.array([p, p]).dtype,
    ],
)
def test_a_probability_acts_as_its_float(use):
    assert use(P) == use(P.value)


def test_one_less_a_probability_is_its_complement():
    assert 1 - mvn_probability(1, upper=10) == pytest.approx(7.619853024e-24, rel=1e-9, abs=0)


def test_two_results_are_equal_only_in_all_their_fields():
    same, other = pickle.loads(pickle.dumps(P)), dataclasses.replace(P, rel_error=0.02)
    assert same == P != other and len({P, same, other}) == 2
    assert f"{P}" == repr(P)
