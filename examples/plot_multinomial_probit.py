"""
A multinomial probit model, with standard errors
================================================

Each of 1,500 travellers takes the one of five routes that has the highest utility: a linear
function of its cost and its time, plus normal noise. So a choice says that four differences of
utility are all negative, and its likelihood is the probability of a box.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import approx_fprime, minimize
from scipy.stats import norm

from skmvn import log_probability_gradient

rng = np.random.default_rng(0)
n_people, n_routes = 1500, 5
names = ["cost", "time", "log sd 2", "log sd 3", "log sd 4", "log sd 5"]
truth = np.array([-1.0, -0.5, 0.3, -0.3, 0.5, 0.0])
X = rng.standard_normal((n_people, n_routes, 2))


def unpack(theta):
    """The mean utilities, and each route's noise. The first route's sets the scale."""
    return X @ theta[:2], np.exp(np.r_[0.0, theta[2:]])


utility, sd = unpack(truth)
choice = np.argmax(utility + sd * rng.standard_normal(utility.shape), axis=1)

# %%
# ``contrast[i]`` subtracts the utility of person i's choice from each of the others. The gradient
# comes back by the mean and the covariance of those differences, and the chain rule does the rest.
# Any other covariance of the noise would be fitted in the same way.
routes = np.eye(n_routes)
contrast = np.array([np.delete(routes, j, axis=0) - routes[j] for j in range(n_routes)])[choice]


def loss(theta):
    utility, sd = unpack(theta)
    mean = np.einsum("ikj,ij->ik", contrast, utility)
    cov = (contrast * sd**2) @ contrast.transpose(0, 2, 1)
    g = log_probability_gradient(cov, upper=0, mean=mean, n_samples=512)
    by_coef = np.einsum("ik,ikj,ijp->p", g.mean, contrast, X)
    by_variance = np.einsum("ikj,ikl,ilj->j", contrast, g.cov, contrast)
    return -g.log_value.sum(), -np.r_[by_coef, (2 * sd**2 * by_variance)[1:]]


fit = minimize(loss, np.zeros(6), jac=True, method="L-BFGS-B")
hessian = approx_fprime(fit.x, lambda theta: loss(theta)[1], 1e-5)
errors = np.sqrt(np.diag(np.linalg.inv(hessian)))

# %%
# Here the noise of the routes is independent, so there is another way to the answer. Given the
# chosen route's noise, the others lose independently, which leaves an integral in one variable.
nodes, weights = np.polynomial.hermite_e.hermegauss(48)
people = np.arange(n_people)


def loss_by_quadrature(theta):
    utility, sd = unpack(theta)
    winner = utility[people, choice, None] + sd[choice, None] * nodes
    loses = norm.cdf(winner[:, None], utility[:, :, None], sd[:, None])
    loses[people, choice] = 1.0
    return -np.log(loses.prod(axis=1) @ weights / weights.sum()).sum()


check = minimize(loss_by_quadrature, fit.x, method="L-BFGS-B")
columns = {"truth": truth, "estimate": fit.x, "standard error": errors, "by quadrature": check.x}
print(pd.DataFrame(columns, index=names).round(3))
print(f"log likelihood: {-fit.fun:.2f}, and by quadrature {-check.fun:.2f}")
assert fit.success and np.all(np.abs(fit.x - check.x) < 0.1 * errors)

figure, ax = plt.subplots(layout="constrained")
ax.errorbar(fit.x, names, xerr=2 * errors, fmt="o", label="estimate, with two standard errors")
ax.plot(check.x, names, "k|", markersize=16, label="by quadrature")
ax.plot(truth, names, "x", label="truth")
ax.invert_yaxis()
ax.legend()
plt.show()
