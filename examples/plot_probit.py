"""
A multivariate probit model
===========================

Four yes-or-no outcomes are the signs of correlated normal variables. The likelihood of a row is the
probability of a box, and ``log_probability_gradient`` gives all 2,000 with their derivatives.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

from skmvn import log_probability_gradient

rng = np.random.default_rng(0)
true_coef = np.array([[0.3, -0.5, 0.0, 0.8], [1.0, 0.6, -0.8, 0.4]])
true_corr = np.array(
    [[1, 0.6, 0.3, -0.2], [0.6, 1, 0.4, 0.0], [0.3, 0.4, 1, 0.5], [-0.2, 0.0, 0.5, 1]]
)
X = np.column_stack([np.ones(2000), rng.standard_normal(2000)])
is_yes = X @ true_coef + rng.multivariate_normal(np.zeros(4), true_corr, len(X)) > 0
limits = {"lower": np.where(is_yes, 0, -np.inf), "upper": np.where(is_yes, np.inf, 0)}
pairs = np.tril_indices(4, -1)


# %%
# Any triangular matrix with rows of length 1 is the factor of a correlation matrix, so the
# optimiser needs no constraint.
def unpack(theta):
    rows = np.eye(4)
    rows[pairs] = theta[8:]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return theta[:8].reshape(2, 4), rows / lengths, lengths


def loss(theta):
    coef, factor, lengths = unpack(theta)
    g = log_probability_gradient(factor @ factor.T, mean=X @ coef, n_samples=256, **limits)
    by_factor = 2 * g.cov.sum(axis=0) @ factor
    by_rows = (by_factor - factor * (by_factor * factor).sum(axis=1, keepdims=True)) / lengths
    return -g.log_value.mean(), -np.r_[(X.T @ g.mean).ravel(), by_rows[pairs]] / len(X)


fit = minimize(loss, np.zeros(14), jac=True, method="L-BFGS-B")
print(f"{fit.message}, after {fit.nfev} evaluations; log likelihood {-fit.fun * len(X):.1f}")

# %%
# The gradient also gives standard errors, by differences. Each estimate should lie within about
# two of them from the value that made the data.
steps = 1e-4 * np.eye(14)


def estimates(theta):
    coef, factor, _ = unpack(theta)
    return np.r_[coef.ravel(), (factor @ factor.T)[pairs]]


hessian = np.array([loss(fit.x + step)[1] - fit.jac for step in steps]) * len(X) / 1e-4
jacobian = np.array([estimates(fit.x + step) - estimates(fit.x) for step in steps]) / 1e-4
errors = np.sqrt(np.diag(jacobian.T @ np.linalg.solve(hessian, jacobian)))
truth = np.r_[true_coef.ravel(), true_corr[pairs]]
worst = np.abs((estimates(fit.x) - truth) / errors).max()
print(f"The worst of the 14 estimates is {worst:.1f} standard errors from the truth.")
assert fit.success and worst < norm.isf(0.001 / 14)

figure, ax = plt.subplots(layout="constrained")
for name, part, marker in (("coefficients", slice(8), "o"), ("correlations", slice(8, 14), "s")):
    ax.errorbar(truth[part], estimates(fit.x)[part], 2 * errors[part], fmt=marker, label=name)
ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
ax.set(xlabel="true value", ylabel="estimate, with two standard errors")
ax.legend()
plt.show()
