import tracemalloc
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning

from skmvn import Probability, batch_probability
from skmvn._probability import batch as module
from skmvn.engines import Auto
from tests.references import assert_agrees, log_one_factor, one_factor_covariance


def random_boxes(count, size, seed=0):
    rng = np.random.default_rng(seed)
    loadings, upper = rng.uniform(-0.85, 0.85, (count, size)), rng.normal(0.5, 1.5, (count, size))
    lower = np.where(rng.random((count, size)) < 0.3, upper - 2, -np.inf)
    upper[rng.random((count, size)) < 0.1] = np.inf
    return loadings, np.array([one_factor_covariance(each) for each in loadings]), lower, upper


@pytest.mark.parametrize("size, df, count", [(5, np.inf, 300), (20, np.inf, 150), (5, 4, 60)])
def test_each_box_meets_the_tolerance_and_its_error_covers(size, df, count):
    loadings, covs, lower, upper = random_boxes(count, size)
    batch = batch_probability(
        9 * covs, lower=3 * lower + 1, upper=3 * upper + 1, mean=1, df=df, random_state=0
    )
    exact = [log_one_factor(*box, df) for box in zip(loadings, lower, upper, strict=True)]
    scores = ((batch.log_value - exact) / (batch.rel_error + 1e-9))[batch.n_samples > 0]
    assert batch.rel_error.max() <= 0.005 and np.abs(scores).max() < 5
    assert np.mean(np.abs(scores) > 2) < 0.05 + 3 * (0.05 / len(scores)) ** 0.5
    assert abs(scores.mean()) < 4 / len(scores) ** 0.5


@pytest.mark.parametrize("rho", [-0.99, -0.5, 0.3, 0.92, 0.97])
def test_two_variables_are_scipys(rho):
    cov, (_, _, lower, upper) = [[1, rho], [rho, 1]], random_boxes(300, 2)
    batch = batch_probability(cov, lower=lower, upper=upper)
    right = multivariate_normal.cdf(upper, cov=cov, abseps=1e-14, releps=1e-14, lower_limit=lower)
    np.testing.assert_allclose(batch, right, atol=1e-12)
    assert set(batch.engine) == {"exact"}


def test_a_box_does_not_depend_on_its_company_or_the_threads():
    _, covs, lower, upper = random_boxes(2500, 6)
    covs[7] = np.eye(6) - 1 / 6
    whole = batch_probability(covs, lower=lower, upper=upper, random_state=1, n_jobs=2)
    some = [2499, 7, 1200]
    part = batch_probability(covs[some], lower=lower[some], upper=upper[some], random_state=1)
    assert [astuple(p) for p in part] == [astuple(whole[b]) for b in some]
    assert whole[0] == batch_probability(covs[0], lower=lower[0], upper=upper[0], random_state=1)[0]
    assert whole[0] != batch_probability(covs[0], lower=lower[0], upper=upper[0], random_state=2)[0]


def test_only_the_hard_boxes_go_to_the_engine(monkeypatch):
    sent, solve = [], module.solve_quietly
    monkeypatch.setattr(module, "solve_quietly", lambda *a, **k: sent.append(1) or solve(*a, **k))
    loadings, angles = np.linspace(0.3, 0.8, 5), np.linspace(0, 2, 5)
    covs = np.array([one_factor_covariance(loadings)] * 7)
    covs[3], covs[5, 0], covs[5, :, 0] = np.cos(angles[:, None] - angles), 0, 0
    upper = np.array([[0.5], [-30], [7], [0], [-np.inf], [0.5], [np.inf]])
    batch = batch_probability(covs, upper=upper, random_state=0)
    assert len(sent) == 5
    assert_agrees(batch[0], log_one_factor(loadings, -np.inf, 0.5))
    assert_agrees(batch[1], log_one_factor(loadings, -np.inf, -30))
    outside = np.exp(log_one_factor(loadings, -np.inf, 7, complement=True))
    assert batch.complement[2] == pytest.approx(outside, rel=0.02, abs=0)
    assert_agrees(batch[3], np.log((np.pi - 2) / (2 * np.pi)))
    assert_agrees(batch[5], log_one_factor(loadings[1:], -np.inf, 0.5))
    assert (batch.value[4], batch.value[6]) == (0, 1)


def test_one_warning_covers_all_that_fell_short():
    upper = np.array([[0.0] * 4, [0, 0, np.inf, np.inf], [1.0] * 4])
    with pytest.warns(ConvergenceWarning, match=r"2 of 3 boxes \(index 0, 2\)") as caught:
        batch = batch_probability(0.5 + np.eye(4), upper=upper, rtol=1e-7, max_samples=1e3)
    assert len(caught) == 1 and batch.converged.tolist() == [False, True, False]


def test_one_warning_covers_all_that_were_repaired():
    covs = np.array([np.eye(3), *[[[1, 0.572, -0.503], [0.572, 1, 0.422], [-0.503, 0.422, 1]]] * 2])
    before = covs.copy()
    with pytest.warns(UserWarning, match=r"cov\[1\] and 1 more") as caught:
        batch = batch_probability(covs, lower=-2.35, upper=2.35)
    assert len(caught) == 1 and np.array_equal(covs, before)
    assert batch.value[2] == pytest.approx(0.9509, abs=1e-4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cov": [np.eye(3), 1.6 * np.eye(3) - 0.6]}, r"cov\[1\] is not positive semi-definite"),
        ({"cov": [np.eye(3), np.tri(3)]}, r"cov\[1\] is not symmetric"),
        ({"lower": [[0, 0, 0], [0, 0, 2]], "upper": 1}, "at index 2 of box 1"),
        ({"upper": [[0, 0, 0], [np.nan, 0, 0]]}, "upper contains NaN at index 1, 0"),
        ({"lower": np.zeros((4, 3)), "mean": np.zeros((5, 3))}, r"mean has shape \(5, 3\)"),
    ],
)
def test_an_invalid_box_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        batch_probability(**{"cov": np.eye(3), **options})


def test_labels_are_aligned_and_kept():
    cov = pd.DataFrame(np.diag([1.0, 100]), ["a", "b"], ["a", "b"])
    upper = pd.DataFrame({"b": [10.0, 0], "a": [np.inf, 0]}, ["first", "second"])
    batch = batch_probability(cov, upper=upper)
    assert batch.to_frame().value.to_dict() == pytest.approx({"first": 0.84134475, "second": 0.25})
    assert isinstance(batch[-1], Probability) and list(batch[1:].to_frame().index) == ["second"]
    assert len(batch_probability(cov, upper=np.empty((0, 2)))) == 0


def test_memory_is_that_of_the_result_and_progress_counts_boxes(capsys):
    upper = np.broadcast_to(np.r_[0.0, np.full(29, np.inf)], (100_000, 30))
    batch_probability(np.eye(30), upper=upper[:1])
    tracemalloc.start()
    batch_probability(np.eye(30), upper=upper, verbose=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * upper.size / 2 and "100000/100000" in capsys.readouterr().err


@pytest.mark.parametrize("size", [45, 120])
def test_boxes_beyond_the_searched_generators_stay_in_compiled_code(size, monkeypatch):
    monkeypatch.delattr(Auto, "_choose")
    rng = np.random.default_rng(0)
    loadings, upper = rng.uniform(0.3, 0.8, size), rng.normal(0.5, 1, (10, size))
    batch = batch_probability(one_factor_covariance(loadings), upper=upper, random_state=0)
    for result, row in zip(batch, upper, strict=True):
        assert_agrees(result, log_one_factor(loadings, -np.inf, row))
