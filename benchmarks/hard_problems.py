"""Ordinary problems of many families, on which one sampler or another is slow."""

from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Matern

from skmvn import KernelCovariance, mvt_probability
from skmvn._linalg.draws import draw_gaussian
from tests.problems import spatial_problem, unit_grid


class Case(NamedTuple):
    cov: object
    lower: object
    upper: object
    df: float = np.inf

    def run(self, **options):
        return mvt_probability(self.cov, self.df, lower=self.lower, upper=self.upper, **options)


def field(size, nu, length):
    return KernelCovariance(Matern(length, nu=nu), spatial_problem("orthant", size)[0].X)


def chain(size, length):
    return KernelCovariance(Matern(length, nu=0.5), np.arange(size, dtype=float)[:, None])


def equicorrelated(size, rho):
    return rho + (1 - rho) * np.eye(size)


def sign_pattern(cov):
    """The orthant in which one draw lies."""
    rng = np.random.default_rng(0)
    if cov.shape[0] > 5000:
        draw = draw_gaussian(cov._source(), 1, rng)[:, 0]
    else:
        matrix = cov.toarray() if isinstance(cov, KernelCovariance) else cov
        draw = np.linalg.cholesky(matrix) @ rng.standard_normal(len(matrix))
    return Case(cov, np.where(draw > 0, 0, -np.inf), np.where(draw > 0, np.inf, 0))


def five_looks():
    times = np.linspace(0.2, 1, 5)
    cov = np.sqrt(np.minimum.outer(times, times) / np.maximum.outer(times, times))
    return Case(cov, -2.04 / np.sqrt(times), 2.04 / np.sqrt(times))


#: For each name: what makes the problem, and its rtol.
CLIFFS = {
    "chain 1,000, sign pattern": (lambda: sign_pattern(chain(1000, 30)), 0.01),
    "chain 1,000, all positive": (lambda: Case(chain(1000, 50), 0, np.inf), 0.01),
    "smooth 400, sign pattern": (lambda: sign_pattern(field(400, 1.5, 0.2)), 0.01),
    "smooth 1,600, sign pattern": (lambda: sign_pattern(field(1600, 1.5, 0.1)), 0.01),
    "smooth 900, all negative": (lambda: Case(field(900, 1.5, 0.1), -np.inf, 0), 0.01),
    "rough 2,500, all negative": (lambda: Case(field(2500, 0.5, 0.1), -np.inf, 0), 0.01),
    "rough 4,096, within 3": (lambda: Case(field(4096, 0.5, 0.1), -3, 3), 0.01),
    "rough 16,384, below 3": (lambda: Case(field(16384, 0.5, 0.1), -np.inf, 3), 0.01),
    "smooth 2,500, below 3.5": (
        lambda: Case(KernelCovariance(Matern(0.15), unit_grid(50)), -np.inf, 3.5),
        0.005,
    ),
    "100 at correlation 0.99, below 5.2": (
        lambda: Case(equicorrelated(100, 0.99), -np.inf, 5.2),
        0.01,
    ),
    "3 at correlation 0.5, below 2.5": (lambda: Case(equicorrelated(3, 0.5), -np.inf, 2.5), 1e-4),
    "five looks": (five_looks, 1e-4),
}
