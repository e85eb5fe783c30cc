"""
A time series of counts, by its Gaussian copula
===============================================

Each of 2,000 counts is Poisson, and they depend on each other through a hidden Gaussian series:
the count is the Poisson quantile of the hidden value's probability. A count then says that its
hidden value lies in an interval, so the likelihood is the probability of one large box.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import approx_fprime, minimize
from scipy.stats import norm, poisson
from sklearn.gaussian_process.kernels import Matern

from skmvn import KernelCovariance, log_probability_gradient, mvn_probability

days = np.arange(2000.0)[:, None]
truth = np.log([0.5, 10.0])  # The mean count, and the days over which dependence fades.
hidden = np.linalg.cholesky(Matern(10.0, nu=0.5)(days)) @ np.random.default_rng(0).normal(size=2000)
counts = poisson.ppf(norm.cdf(hidden), 0.5).astype(int)


def model(theta):
    rate, length = np.exp(theta)
    lower, upper = norm.ppf(poisson.cdf([counts - 1, counts], rate))
    return KernelCovariance(Matern(length, nu=0.5), days), lower, upper


# %%
# ``g.theta`` is the derivative by the kernel's log length. The rate acts through the limits.
def loss(theta):
    cov, lower, upper = model(theta)
    g = log_probability_gradient(cov, lower=lower, upper=upper)
    rate = np.exp(theta[0])
    by_rate = 0.0
    for count, limit, by_limit in ((counts - 1, lower, g.lower), (counts, upper, g.upper)):
        moves = np.isfinite(limit)
        by_rate -= by_limit[moves] @ (poisson.pmf(count[moves], rate) / norm.pdf(limit[moves]))
    return -g.log_value, -np.r_[rate * by_rate, g.theta]


bounds = np.log([(0.2, 2.0), (1.0, 100.0)])
fit = minimize(loss, [np.log(counts.mean()), 1.0], jac=True, method="L-BFGS-B", bounds=bounds)
errors = np.sqrt(np.diag(np.linalg.inv(approx_fprime(fit.x, lambda theta: loss(theta)[1], 1e-3))))

# %%
# This kernel makes the hidden series a Markov chain, so a forward filter on quadrature nodes gives
# the exact likelihood. With any other kernel, the code above would stay as it is.
nodes, weights = np.polynomial.legendre.leggauss(60)


def exact_loss(theta):
    rate, length = np.exp(theta)
    rho = np.exp(-1 / length)
    edges = np.clip(norm.ppf(poisson.cdf(np.arange(-1, counts.max() + 1), rate)), -7, 7)
    half_widths = np.diff(edges)[:, None] / 2
    x, dx = edges[:-1, None] + half_widths * (nodes + 1), half_widths * weights
    # The density at the nodes of one count, given a node of the count before.
    transfer = norm.pdf(x[:, None, :, None], rho * x[:, None, :], np.sqrt(1 - rho**2))
    mass, total = norm.pdf(x[counts[0]]) * dx[counts[0]], 0.0
    for before, now in zip(counts[:-1], counts[1:], strict=True):
        mass = transfer[now, before] @ mass * dx[now]
        total += np.log(mass.sum())
        mass /= mass.sum()
    return -total


exact = minimize(exact_loss, fit.x, method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 1e-4})
estimates = np.exp(fit.x)
columns = {"truth": np.exp(truth), "estimate": estimates, "standard error": estimates * errors}
print(pd.DataFrame({**columns, "exact": np.exp(exact.x)}, index=["rate", "length"]).round(3))
assert np.all(np.abs(fit.x - exact.x) < 0.2 * errors)

# %%
# On so many variables the gradient's own log likelihood is an approximation with no error estimate.
# To compare models, compute it again at the estimate, with ``mvn_probability``.
cov, lower, upper = model(fit.x)
p = mvn_probability(cov, lower=lower, upper=upper, rtol=0.05, random_state=0)
print(f"log likelihood: {-fit.fun:.2f}; sampled {p.log_value:.2f} +- {p.rel_error:.2f}; ", end="")
print(f"exact {-exact_loss(fit.x):.2f}")

lengths = np.exp(fit.x[1] + np.linspace(-3, 3, 7) * errors[1])
thetas = [np.array([fit.x[0], np.log(length)]) for length in lengths]
figure, (top, bottom) = plt.subplots(2, layout="constrained", height_ratios=[1, 2])
top.step(days[:400], counts[:400], linewidth=1)
top.set(xlabel="day", ylabel="count")
bottom.plot(lengths, [exact_loss(fit.x) - exact_loss(theta) for theta in thetas], label="exact")
bottom.plot(lengths, [fit.fun - loss(theta)[0] for theta in thetas], "o", label="skmvn")
bottom.set(xlabel="length (days)", ylabel="log likelihood, less that at the estimate")
bottom.legend()
plt.show()
