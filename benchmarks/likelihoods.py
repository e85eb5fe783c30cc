"""Gradients of long chains, sums over boxes, curves and several quantiles, on one core."""

from functools import partial

import numpy as np
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel
from threadpoolctl import threadpool_limits

from benchmarks.batches import orthants
from benchmarks.hard_problems import chain, equicorrelated, field, sign_pattern
from benchmarks.harness import alone, main, median_run, show
from skmvn import (
    KernelCovariance,
    batch_probability,
    cumulative_probabilities,
    equicoordinate_quantile,
    log_probability_gradient,
    mvn_probability,
)
from tests.problems import chain_limits
from tests.references import log_markov, log_one_factor, markov_score, one_factor_covariance

#: The length of each chain, and the mean of its counts; None for its signs.
CHAINS = [(9.5, 0.5), (20, 0.2), (5, 3.0), (3, None), (20, None), (100, None)]


def gradient_of(cov, lower, upper):
    found = log_probability_gradient(cov, lower=lower, upper=upper)
    return found.log_value, found.theta


def chains():
    lines = []
    for size in (2000, 20_000):
        for length, rate in CHAINS:
            limits = chain_limits(size, length, rate)
            run = alone(partial(gradient_of, chain(size, length), *limits))
            log_value, (slope,) = run.result
            score, information = markov_score(np.arange(size), length, *limits)
            lines.append({"size": size, "length": length, "rate": rate, "log p": log_value})
            lines[-1]["less exact"] = log_value - log_markov(np.arange(size), length, *limits)
            lines[-1]["standard errors moved"] = (slope - score) / np.sqrt(information)
            lines[-1] |= {"seconds": run.seconds, "MiB": run.peak_mib}
    show("Gradients by the log length", lines)


def planes():
    """Sign patterns, against the dense matrix or `mvn_probability`."""
    lines = []
    noisy = 2 * Matern(0.1) + WhiteKernel(1, "fixed")
    for size, kernel in ((361, noisy), (2025, noisy), (2025, Matern(0.1)), (6400, noisy)):
        case = sign_pattern(KernelCovariance(kernel, field(size, 1, 1).X))
        run = alone(partial(gradient_of, *case[:3]))
        sampled = case.run(rtol=0.05, random_state=0)
        lines.append({"size": size, "kernel": kernel, "log p": run.result[0]})
        lines[-1] |= {"less sampled": run.result[0] - sampled.log_value, "error": sampled.rel_error}
        lines[-1] |= {"seconds": run.seconds, "MiB": run.peak_mib}
    limits = chain_limits(2000, 9.5, 0.5)
    run = alone(partial(gradient_of, chain(2000, 9.5).toarray(), *limits))
    show("Gradients", [*lines, {"size": 2000, "kernel": "a matrix", "seconds": run.seconds}])


def sums():
    """The error of a log likelihood of 3,000 rows of a probit model, over ten seeds."""
    lines = []
    for size in (5, 20):
        rng = np.random.default_rng(size)
        loadings = rng.uniform(0.3, 0.8, size)
        cov, mean = one_factor_covariance(loadings), rng.normal(size=(3000, size))
        is_one = mean + rng.multivariate_normal(np.zeros(size), cov, len(mean)) > 0
        lower, upper = np.where(is_one, -mean, -np.inf), np.where(is_one, np.inf, -mean)
        exact = sum(map(partial(log_one_factor, loadings), lower, upper))
        for count in (64, 256, 1024):
            call = partial(log_probability_gradient, cov, lower=lower, upper=upper, n_samples=count)
            errors = [call(random_state=seed).log_value.sum() - exact for seed in range(10)]
            lines.append({"variables": size, "samples": count, "mean error": np.mean(errors)})
            lines[-1]["worst"] = np.abs(errors).max()
    show("Summed log likelihoods", lines)


def sizes():
    lines = []
    for size in (20, 40, 45, 64, 100, 150, 200, 220, 300):
        loadings, upper, _ = orthants(size, 30)
        cov = one_factor_covariance(loadings)
        run = median_run([partial(batch_probability, cov, upper=upper, random_state=0)] * 3)
        lines.append({"variables": size, "ms a box": 1e3 * run.seconds / len(upper)})
    show("Batches, at the default tolerance", lines)


def seconds_of(call, *arguments, **options):
    works = [partial(call, *arguments, **options, random_state=seed) for seed in range(5)]
    return median_run(works).seconds


def curves():
    steps = np.arange(1.0, 1001)
    problems = {
        "chain, length 20, below 2": (chain(1000, 20), 2),
        "chain, length 20, below 3": (chain(1000, 20), 3),
        "chain, length 3, below 3": (chain(1000, 3), 3),
        "walk, below 0": (np.minimum.outer(steps, steps), 0),
        "walk, below 20": (np.minimum.outer(steps, steps), 20),
        "Matern 3/2, length 30, below 2": (KernelCovariance(Matern(30), steps[:, None]), 2),
        "RBF, length 50, below 2": (KernelCovariance(RBF(50), steps[:, None]), 2),
        "50 steps, length 5, below 1.5": (chain(50, 5), 1.5),
    }
    lines = []
    for name, (cov, upper) in problems.items():
        calls = (mvn_probability, cumulative_probabilities)
        one, curve = (seconds_of(call, cov, upper=upper) for call in calls)
        lines.append({"problem": name, "last entry": one, "curve": curve, "ratio": curve / one})
    show("Seconds for a survival curve", lines)


def quantiles():
    problems = {
        "Dunnett, 9 variables": (equicorrelated(9, 0.5), {"df": 30, "tail": "both"}),
        "50 at correlation 0.5": (equicorrelated(50, 0.5), {}),
        "chain of 200": (chain(200, 10), {"tail": "both"}),
        "smooth field of 400": (field(400, 1.5, 0.2), {}),
    }
    lines = []
    for name, (cov, options) in problems.items():
        levels = {q: q for q in (0.5, 0.9, 0.95)}
        levels |= {"all three": [0.5, 0.9, 0.95], "19 levels": np.arange(1, 20) / 20}
        find = partial(seconds_of, equicoordinate_quantile, cov, **options)
        lines.append({"problem": name} | {key: find(q) for key, q in levels.items()})
    show("Seconds for quantiles", lines)


def warm_up():
    for size in (5, 100, 600):
        log_probability_gradient(chain(size, 5), upper=0)
        cumulative_probabilities(chain(size, 5), upper=3)
        batch_probability(chain(size, 5), upper=3)
    for df in (None, 30):
        equicoordinate_quantile(chain(250, 5), [0.5, 0.999], df=df, atol=0.003)
    cumulative_probabilities(chain(50, 5), upper=3)


if __name__ == "__main__":
    with threadpool_limits(1):
        warm_up()
        main(__doc__, chains, planes, sums, sizes, curves, quantiles)
