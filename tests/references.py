"""Exact probabilities in any dimension, by means that share no code with the package."""

from functools import lru_cache

import numpy as np
from scipy.optimize import newton
from scipy.special import gammaln, log_ndtr, logsumexp
from scipy.stats import norm


def log_interval(lower, upper):
    """log P(lower < Z < upper), from the nearer tail."""
    flip = upper > -lower
    near, far = np.where(flip, -lower, upper), np.where(flip, -upper, lower)
    with np.errstate(divide="ignore"):
        ratio = np.minimum(log_ndtr(far) - log_ndtr(near), 0)
        return log_ndtr(near) + np.where(
            ratio < -1, np.log1p(-np.exp(ratio)), np.log(-np.expm1(ratio))
        )


def log_integral(log_function, low, high, points=161):
    """The trapezoid rule, zoomed in on where the integrand is not negligible."""
    while True:
        x = np.linspace(low, high, points)
        values = log_function(x)
        if values.max() == -np.inf:
            return -np.inf
        first, last = np.flatnonzero(values > values.max() - 32)[[0, -1]]
        if last - first > 0.6 * points:
            return logsumexp(values) + np.log(x[1] - x[0])
        low, high = x[max(first - 1, 0)], x[min(last + 1, points - 1)]


def over_radial_scale(log_normal, df, points=81):
    """Turn the log probability of the box times r into that of Student-t, whose scale is r."""
    if df == np.inf:
        return log_normal(1.0)

    def integrand(t):
        # u = log r is stretched, because for small df its left tail is very long.
        u = t - np.exp(-t) + 1
        density = (
            np.log(2) + df / 2 * np.log(df / 2) - gammaln(df / 2) + df * u - df * np.exp(2 * u) / 2
        )
        return density + np.log1p(np.exp(-t)) + [log_normal(r) for r in np.exp(u) + 1e-300]

    return log_integral(integrand, -7, 5, points)


def one_factor_covariance(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def log_one_factor(
    loadings, lower, upper, df=np.inf, complement=False, points=161, noncentrality=0.0
):
    """For the covariance of `one_factor_covariance`: one integral over the common factor."""
    kinds, counts = np.unique(
        np.column_stack(np.broadcast_arrays(loadings, lower, upper, noncentrality)),
        axis=0,
        return_counts=True,
    )
    loadings, lower, upper, shift = kinds.T
    rest = np.sqrt(1 - loadings**2)

    def normal(scale):
        def integrand(factor):
            mean = np.outer(factor, loadings) + shift
            inside = (
                log_interval((lower * scale - mean) / rest, (upper * scale - mean) / rest) @ counts
            )
            with np.errstate(divide="ignore"):
                return (np.log(-np.expm1(inside)) if complement else inside) - 0.5 * factor**2

        limits = np.abs(np.r_[lower, upper])
        reach = 12 + (0 if complement else 12 * scale * limits[np.isfinite(limits)].max(initial=0))
        reach += 12 * np.abs(shift).max()
        return log_integral(integrand, -min(reach, 1e6), min(reach, 1e6), points) - 0.5 * np.log(
            2 * np.pi
        )

    return over_radial_scale(normal, df, points)


def one_factor_quantile(loadings, q, tail, df, mean, deviation, start):
    """The equicoordinate quantile, by secants from a point near it."""

    def excess(c):
        lower, upper = {"lower": (-np.inf, c), "upper": (c, np.inf), "both": (-c, c)}[tail]
        limits = (lower - mean) / deviation, (upper - mean) / deviation
        return log_one_factor(loadings, *limits, df, q > 0.5, 241) - np.log(min(q, 1 - q))

    return newton(excess, start, tol=1e-7)


def one_factor_moments(loadings, lower, upper):
    """The mean and the covariance in the box. Given the factor, the variables are independent."""
    factor, rest = np.linspace(-40, 40, 8001)[:, None], np.sqrt(1 - loadings**2)
    low, high = (lower - factor * loadings) / rest, (upper - factor * loadings) / rest
    log_masses = log_interval(low, high)
    log_weights = log_masses.sum(axis=1) - 0.5 * factor[:, 0] ** 2
    weights = np.exp(log_weights - logsumexp(log_weights))
    at_low, at_high = (np.exp(norm.logpdf(end) - log_masses) for end in (low, high))
    first = at_low - at_high
    variances = 1 + np.nan_to_num(low) * at_low - np.nan_to_num(high) * at_high - first**2
    means = factor * loadings + rest * first
    centred = means - weights @ means
    return weights @ means, centred.T * weights @ centred + np.diag(weights @ variances * rest**2)


def _markov_steps(positions, length, lower, upper, nodes):
    """For each site in turn: Gauss-Legendre nodes within its limits, and the transfer to them."""
    lower, upper = (np.broadcast_to(limit, len(positions)) for limit in (lower, upper))
    correlations = np.r_[0.0, np.exp(-np.diff(positions) / length)]
    unit, weights = np.polynomial.legendre.leggauss(nodes)
    floor, ceiling = min(upper.min(), 0) - 8.5, max(lower.max(), 0) + 8.5

    @lru_cache(maxsize=256)
    def step(rho, last, low, high):
        x, new = (a + (b - a) * (unit + 1) / 2 for a, b in (last, (low, high)))
        density = norm.pdf(new[:, None], rho * x, np.sqrt(1 - rho**2))
        return new, density * weights[:, None] * (high - low) / 2

    last = (0.0, 0.0)
    for rho, *limits in zip(
        correlations, np.maximum(lower, floor), np.minimum(upper, ceiling), strict=True
    ):
        yield step(rho, last, *limits)
        last = tuple(limits)


def log_markov_curve(positions, length, lower, upper, nodes=140):
    """For exp(-distance / length) at rising positions: log p of the first k sites, for every k."""
    mass, logs = np.full(nodes, 1 / nodes), []
    for _, transfer in _markov_steps(positions, length, lower, upper, nodes):
        mass = transfer @ mass
        logs.append(np.log(mass.sum()))
        mass = mass / mass.sum()
    return np.cumsum(logs)


def log_markov(positions, length, lower, upper, nodes=140):
    """The same for all the sites, which may be in any order."""
    order = np.argsort(positions)
    lower, upper = (np.broadcast_to(limit, len(order))[order] for limit in (lower, upper))
    return log_markov_curve(positions[order], length, lower, upper, nodes)[-1]


def markov_moments(positions, length, lower, upper, nodes=140):
    """The chain's means and variances within the limits, by a forward and a backward pass."""
    steps = list(_markov_steps(positions, length, lower, upper, nodes))
    masses = [np.ones(nodes)]
    for _, transfer in steps:
        mass = transfer @ masses[-1]
        masses.append(mass / mass.sum())
    future, moments = np.ones(nodes), []
    for (x, transfer), mass in zip(steps[::-1], masses[:0:-1], strict=True):
        weights = mass * future / (mass @ future)
        moments.append((weights @ x, weights @ (x - weights @ x) ** 2))
        future = future @ transfer / future.max()
    return np.array(moments[::-1]).T


def markov_score(positions, length, lower, upper):
    """The derivative of `log_markov` by log(length), and minus the second derivative."""
    below, at, above = (
        log_markov(positions, length * np.exp(step), lower, upper) for step in (-0.01, 0, 0.01)
    )
    return (above - below) / 0.02, (2 * at - above - below) / 0.01**2


def log_positive_walk(steps):
    """Sparre Andersen: C(2n, n) / 4^n."""
    return gammaln(2 * steps + 1) - 2 * gammaln(steps + 1) - steps * np.log(4)


def assert_agrees(result, log_exact, reference_error=0.0, errors=4):
    """Within a few reported errors, which are those of the log too."""
    allowed = errors * np.hypot(result.rel_error, reference_error) + 1e-9 * max(1, abs(log_exact))
    assert abs(result.log_value - log_exact) <= allowed, (result, result.log_value, log_exact)
