"""Vecchia's neighbours under a sum of terms, and where rows share their places."""

import numpy as np

from skmvn import GaussianField, KernelCovariance
from skmvn._linalg.greedy import choose_greedily
from skmvn.kernels import Matern, Same
from tests.field.kernels import SPACE, TIME, XY, readings
from tests.field.models import GAUSSIAN, covariance


def test_each_choice_lowers_the_variance_most():
    rng = np.random.default_rng(0)
    cov = covariance(rng.random((13, 2)))
    is_open = np.arange(12) != 4

    def variance_given(rows):
        return cov[12, 12] - cov[12, rows] @ np.linalg.solve(cov[np.ix_(rows, rows)], cov[rows, 12])

    expected = []
    for _ in range(6):
        left = [k for k in np.flatnonzero(is_open) if k not in expected]
        expected.append(min(left, key=lambda k: variance_given([*expected, k])))
    assert choose_greedily(cov[np.tril_indices(13)][None], is_open[None], 6).tolist() == [expected]


def both_solvers(options, X, y, new):
    """For each: the log likelihood, and the variances of new rows."""
    for approximation in ("dense", "vecchia"):
        field = GaussianField(approximation=approximation, optimizer=None, **options).fit(X, y)
        yield field.log_likelihood_, field.predict(new, return_std=True)[1] ** 2


def test_stations_over_time_lose_little_to_the_approximation():
    kernel = SPACE * TIME + SPACE + Matern("day", nu=0.5, length_scale=20, scale=3)
    kernel += Same("station", scale=2) * (
        Matern("day", nu=0.5, length_scale=9) + Same("day", scale=0.1)
    )
    options = {"kernel": kernel, "params": {"location": 0, "nugget": 0.05}}
    table = readings(30, 40)
    cov = KernelCovariance(kernel, table).toarray() + 0.05 * np.eye(len(table))
    y = np.linalg.cholesky(cov) @ np.random.default_rng(1).standard_normal(len(table))
    is_new = np.random.default_rng(0).random(len(y)) < 0.15
    exact, local = both_solvers(options, table[~is_new], y[~is_new], table[is_new])
    assert np.mean(local[1] / exact[1]) < 1.03
    assert abs(local[0] - exact[0]) < 0.04 * len(y)


def test_the_readings_of_one_station_do_not_crowd_out_the_others():
    X = np.repeat(readings(20, 1)[XY].to_numpy() / 30, 50, axis=0)
    params = GAUSSIAN | {"nugget": 0.1}
    y = np.linalg.cholesky(covariance(X, params=params)) @ np.random.default_rng(0).normal(
        size=1000
    )
    new = np.random.default_rng(1).random((200, 2)) * [1, 0.66]
    exact, local = both_solvers({"nu": 1.5, "params": params}, X, y, new)
    assert np.mean(local[1] / exact[1]) < 1.06


def test_rows_with_the_same_label_are_found_however_far_they_lie():
    rng = np.random.default_rng(0)
    X = np.c_[30 * rng.random((900, 2)), np.arange(900) % 150]
    kernel = Matern([0, 1], nu=1.5, length_scale=9, scale=1) + Same(2, scale=1)
    y = rng.multivariate_normal(
        np.zeros(900), KernelCovariance(kernel, X).toarray() + 0.1 * np.eye(900)
    )
    options = {"kernel": kernel, "params": {"location": 0, "nugget": 0.1}}
    exact, local = both_solvers(options, X[:750], y[:750], X[750:])
    assert np.mean(local[1] / exact[1]) < 2


def test_many_readings_at_few_places_predict_as_dense_algebra_does():
    rng = np.random.default_rng(0)
    X = rng.random((25, 2))[np.r_[0, rng.integers(1, 25, size=599)]]
    y, noise, new = rng.normal(size=600), rng.random(600), rng.random((20, 2))
    dense, local = (
        GaussianField(nu=1.5, params=GAUSSIAN, optimizer=None, approximation=name).fit(X, y, noise)
        for name in ("dense", "vecchia")
    )
    for found, exact in zip(
        *(f.predict(new, return_cov=True) for f in (local, dense)), strict=True
    ):
        np.testing.assert_allclose(found, exact, atol=1e-9)
    np.testing.assert_allclose(local.leave_one_out(), dense.leave_one_out(), atol=1e-9)
