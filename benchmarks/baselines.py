"""The two baselines of Cao et al. (2021, section 5.2), for the paper's model on a few sites.

Both alternate between moments of |Y| given the data and the parameters that maximise the expected
log likelihood. They differ in where the moments come from.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import erfcx
from sklearn.base import BaseEstimator

from skmvn import sample_truncated


class _Alternating(BaseEstimator):
    def __init__(self, start, n_iter=15):
        self.start = start
        self.n_iter = n_iter

    def fit(self, X, y):
        distance, self.params_ = cdist(X, X), dict(self.start)
        for step in range(self.n_iter):
            p = self.params_
            loadings = p["skew"] * np.exp(-distance / p["skew_length_scale"])
            solved = np.linalg.solve(
                p["scale"] ** 2 * np.exp(-distance / p["length_scale"]), loadings
            )
            moments = self._moments(
                np.eye(len(y)) + loadings @ solved, (y - p["location"]) @ solved, step
            )
            lengths = np.log([p["length_scale"], p["skew_length_scale"]])
            best = minimize(
                lambda x, m=moments: _profile(x, distance, y, *m)[0],
                lengths,
                method="L-BFGS-B",
                bounds=[(-5, 2)] * 2,
                options={"maxiter": 4},
            )
            self.params_ = _profile(best.x, distance, y, *moments)[1]
        return self


def _profile(log_lengths, distance, y, mean, cov):
    """Minus the expected log likelihood, with the three other parameters at their best."""
    length, skew_length = np.exp(log_lengths)
    factor, kernel = cho_factor(np.exp(-distance / length)), np.exp(-distance / skew_length)
    design = np.column_stack([np.ones(len(y)), kernel @ mean])
    solved = cho_solve(factor, design)
    normal = design.T @ solved + np.diag([0, np.vdot(cho_solve(factor, kernel), kernel @ cov)])
    location, skew = coefficients = np.linalg.solve(normal, y @ solved)
    variance = (y @ cho_solve(factor, y) - y @ solved @ coefficients) / len(y)
    params = {
        "location": location,
        "scale": variance**0.5,
        "length_scale": length,
        "skew": skew,
        "skew_length_scale": skew_length,
    }
    return 0.5 * len(y) * np.log(variance) + np.log(factor[0].diagonal()).sum(), params


class MonteCarloEM(_Alternating):
    """Moments from draws of the truncated normal law."""

    def _moments(self, precision, shift, step):
        cov = np.linalg.inv(precision)
        draws = sample_truncated(
            (cov + cov.T) / 2, 256, lower=0, mean=cov @ shift, random_state=step
        )
        return draws.mean(axis=0), np.cov(draws.T)


class MeanFieldVB(_Alternating):
    """Moments of the nearest law with independent coordinates, by coordinate ascent."""

    def _moments(self, precision, shift, step):
        mean, variance = np.full(len(shift), 0.8), np.empty(len(shift))
        deviation = precision.diagonal() ** -0.5
        for _ in range(40):
            for j, d in enumerate(deviation):
                z = mean[j] / d + d * (shift[j] - precision[j] @ mean)
                hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
                mean[j], variance[j] = d * (z + hazard), d * d * (1 - hazard * (z + hazard))
        return mean, np.diag(variance)
