"""Labels and counts on a few rows, with their posterior by weighted draws from the prior."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr

from skmvn import CountField, ProbitField
from tests.field.models import covariance

PARAMS = {"location": 0.3, "scale": 0.9, "length_scale": 0.4, "nugget": 0.1}
FEW = np.random.default_rng(0).random((6, 2))
NEW = np.array([[0.5, 0.5], [0.6, 0.4], [0.1, 0.9]])
_ROWS = {
    "probit": ([1, 0, 1, 1, 0, 1, 1, 0, 1], None, np.ones(9, dtype=int)),
    "binomial": ([2, 0, 3, 1, 1, 2, 3, 1, 0], "trials", np.array([3, 2, 3, 4, 1, 2, 5, 4, 2])),
    "poisson": ([2, 0, 3, 1, 0, 2, 3, 1, 0], "exposure", np.linspace(0.5, 2, 9)),
}


def _params(kind):
    return PARAMS | {"nugget": 0.0} if kind == "probit" else PARAMS


@cache
def few_rows(kind):
    """The data; and draws of the rates at `FEW` and `NEW`, with their weights given those data."""
    counts, name, sizes = _ROWS[kind]
    counts = np.array(counts)
    root = np.linalg.cholesky(covariance(np.r_[FEW, NEW], params=_params(kind)))
    u = PARAMS["location"] + np.random.default_rng(0).standard_normal((400_000, 9)) @ root.T
    if kind == "poisson":
        rates = np.exp(u)
        log_masses = stats.poisson.logpmf(counts, sizes * rates)
    else:
        rates = ndtr(u)
        log_masses = stats.binom.logpmf(counts, sizes, rates)
    totals = log_masses[:, :6].sum(axis=1)
    return SimpleNamespace(
        y=counts[:6],
        sizes={name: sizes[:6]} if name else {},
        new_y=counts[6:],
        new_sizes={name: sizes[6:]} if name else {},
        log_likelihood=logsumexp(totals) - np.log(len(u)),
        weights=np.exp(totals - logsumexp(totals)),
        own_rates=rates[:, :6],
        log_masses=log_masses[:, :6],
        rates=rates[:, 6:],
        new_masses=np.exp(log_masses[:, 6:]),
    )


def unfitted(kind, **options):
    cls = ProbitField if kind == "probit" else CountField
    return cls(nu=1.5, anisotropy=None, params=_params(kind), optimizer=None, **options)


def given(kind, **options):
    return unfitted(kind, **options).fit(FEW, few_rows(kind).y, **few_rows(kind).sizes)


def simulated(kind, size, seed=0):
    """X, y and the other arguments of ``fit``; new sites, and the true rates there."""
    rng = np.random.default_rng(seed)
    X = rng.random((size + 300, 2))
    cov = covariance(X, params={"scale": 1.0, "length_scale": 0.3, "nugget": 1e-8})
    u = np.linalg.cholesky(cov) @ rng.standard_normal(len(X))
    if kind == "poisson":
        rates, sizes = np.exp(u), {"exposure": rng.uniform(1, 5, size)}
        y = rng.poisson(rates[:size] * sizes["exposure"])
    else:
        rates, sizes = ndtr(u), {"trials": rng.integers(5, 30, size)} if kind == "binomial" else {}
        y = rng.binomial(sizes.get("trials", 1), rates[:size])
    return X[:size], y, sizes, X[size:], rates[size:]
