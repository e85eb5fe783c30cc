"""The model written out directly, with no code of the package."""

import itertools

import numpy as np
from scipy.stats import halfnorm, multivariate_normal
from sklearn.gaussian_process.kernels import Matern

PARAMS = {
    "location": 0.3,
    "scale": 0.5,
    "length_scale": 0.4,
    "skew": -1.5,
    "skew_length_scale": 0.5,
    "nugget": 0.04,
}


class TwoKnots:
    """A field with so few knots that their posterior is a grid of weights."""

    knots = np.array([[0.2], [0.9]])

    def __init__(self, X, y, params=PARAMS, centered=True, nu=1.5, knots=None):
        self.X, self.y, self.p, self.nu = X, y, params, nu
        self.knots = self.knots if knots is None else knots
        nodes, weights = np.polynomial.legendre.leggauss(80)
        nodes, weights = 3.5 * (nodes + 1), 3.5 * weights * halfnorm.pdf(3.5 * (nodes + 1))
        self.terms = np.array(list(itertools.product(nodes, nodes))).T - centered * np.sqrt(
            2 / np.pi
        )
        self.cov = self.gaussian(X, X) + params["nugget"] * np.eye(len(X))
        self.residuals = y[:, None] - self.trend(X)
        joint = np.outer(weights, weights).ravel() * multivariate_normal(cov=self.cov).pdf(
            self.residuals.T
        )
        self.log_likelihood, self.weights = np.log(joint.sum()), joint / joint.sum()

    def gaussian(self, first, second):
        return self.p["scale"] ** 2 * Matern(self.p["length_scale"], nu=self.nu)(first, second)

    def trend(self, X):
        return (
            self.p["location"]
            + self.p["skew"]
            * Matern(self.p["skew_length_scale"], nu=self.nu)(X, self.knots)
            @ self.terms
        )

    def conditional(self, X):
        """The noise-free mean for each node of the grid, and the covariance about it."""
        gain = np.linalg.solve(self.cov, self.gaussian(self.X, X)).T
        return self.trend(X) + gain @ self.residuals, self.gaussian(X, X) - gain @ self.gaussian(
            self.X, X
        )

    def draws(self, X, count, seed=0):
        rng, (means, cov) = np.random.default_rng(seed), self.conditional(X)
        nodes = rng.choice(len(self.weights), count, p=self.weights)
        return means[:, nodes].T + rng.multivariate_normal(
            np.zeros(len(X)), cov, count, method="eigh"
        )


GAUSSIAN = {"location": 0.3, "scale": 0.8, "length_scale": 0.3, "nugget": 0.04}
#: With every earlier row as a neighbour, Vecchia's approximation is exact.
SOLVERS = [{"approximation": "dense"}, {"approximation": "vecchia", "n_neighbors": 60}]


def covariance(first, second=None, params=GAUSSIAN, nu=1.5):
    """With the nugget, unless there is a second set of sites."""
    cov = params["scale"] ** 2 * Matern(params["length_scale"], nu=nu)(first, second)
    return cov + params["nugget"] * np.eye(len(first)) if second is None else cov


def gaussian_data(size, seed=0, stretch=None, params=GAUSSIAN):
    rng = np.random.default_rng(seed)
    X = rng.random((size, 2))
    cov = covariance(X if stretch is None else X @ stretch, params=params)
    return X, params["location"] + np.linalg.cholesky(cov) @ rng.standard_normal(size)


def stretch_of(ratio, angle):
    """Shrinks the direction at `angle` degrees, and keeps areas."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.array([[cos, -sin], [sin, cos]]) * [ratio**-0.5, ratio**0.5]
