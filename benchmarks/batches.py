"""Batches, gradients and quantiles beside mvtnorm and SciPy, on one core. Errors are true ones."""

import time
from functools import partial

import numpy as np
from scipy.stats import multivariate_normal
from threadpoolctl import threadpool_limits

from benchmarks.hard_problems import equicorrelated
from benchmarks.harness import alone, main, median_run, peer, show
from skmvn import (
    batch_probability,
    equicoordinate_quantile,
    log_probability_gradient,
    mvn_probability,
)
from tests.references import log_one_factor, one_factor_covariance

BOXES, CHECKED = 10_000, 200
#: For each number of variables, the points that mvtnorm is given.
POINTS = {5: 256, 10: 1024, 30: 1024}


def orthants(size, count=BOXES):
    """Those of a probit model: the loadings, the upper limits, and the exact logs of the first."""
    rng = np.random.default_rng(size)
    loadings, upper = rng.uniform(0.3, 0.8, size), rng.normal(0.5, 1, (count, size))
    return loadings, upper, [log_one_factor(loadings, -np.inf, row) for row in upper[:CHECKED]]


def error_of(logs, exact):
    logs = np.array(logs[:CHECKED])
    return float(np.sqrt(np.mean((logs - exact[: len(logs)]) ** 2)))


def line(size, method, run, count, error):
    entries = {"variables": size, "method": method, "error %": 100 * error}
    return {**entries, "µs a box": 1e6 * run.seconds / count, "MiB": run.peak_mib}


def loosest(attempt, settings, error):
    """The first of our settings that reaches the peer's error."""
    return next((each for each in settings if attempt(each) <= error), settings[-1])


def by_batch(cov, upper, rtol):
    return batch_probability(cov, upper=upper, rtol=rtol, random_state=0).log_value[:CHECKED]


def by_gradient(cov, upper, n_samples):
    return log_probability_gradient(cov, upper=upper, n_samples=n_samples).log_value[:CHECKED]


def beside(name, ours, settings, size, count):
    """The peer, and then ours at no more than its error."""
    loadings, upper, exact = orthants(size, count)
    cov = one_factor_covariance(loadings)
    other = peer(f"mvtnorm-{name}", np.r_[[loadings], upper], POINTS[size])
    if other is None:
        return []
    error = error_of(other.result, exact)
    setting = loosest(lambda s: error_of(ours(cov, upper[:CHECKED], s), exact), settings, error)
    run = median_run([partial(ours, cov, upper, setting)] * 3)
    own = line(size, f"skmvn at {setting:g}", run, count, error_of(run.result, exact))
    return [line(size, name, other, count, error), own | {"times": other.seconds / run.seconds}]


def batches():
    lines, tolerances = [], 0.04 / 2 ** np.arange(0, 7, 0.25)
    for size in POINTS:
        lines += beside("lpmvnorm", by_batch, tolerances, size, BOXES)
        lines += beside_scipy(size, tolerances)
    show("Batches", lines)


def beside_scipy(size, tolerances):
    """On fewer boxes: at the error of SciPy's fewest points, and then each at its own default."""
    loadings, upper, exact = orthants(size)
    cov, lines = one_factor_covariance(loadings), []
    for options in ({"maxpts": 1000}, {}):
        other = alone(partial(multivariate_normal.cdf, upper[:CHECKED], cov=cov, **options))
        error, rtol = error_of(np.log(other.result), exact), 0.005
        if options:
            attempt = partial(by_batch, cov, upper[:CHECKED])
            rtol = loosest(lambda s, f=attempt: error_of(f(s), exact), tolerances, error)
        run = median_run([partial(by_batch, cov, upper[:2000], rtol)] * 3)
        lines.append(line(size, f"SciPy {options}", other, CHECKED, error))
        lines.append(line(size, f"skmvn at {rtol:g}", run, 2000, error_of(run.result, exact)))
        lines[-1]["times"] = lines[-2]["µs a box"] / lines[-1]["µs a box"]
    return lines


def exact():
    lines = []
    for rho in (0.5, 0.97):
        cov, upper = equicorrelated(2, rho), orthants(2)[1]
        for name, work in (
            ("SciPy", partial(multivariate_normal.cdf, upper, cov=cov)),
            ("skmvn", partial(batch_probability, cov, upper=upper)),
        ):
            lines.append(line(2, f"{name}, correlation {rho}", median_run([work] * 3), BOXES, 0))
    loadings, upper, logs = orthants(3)
    cov = one_factor_covariance(loadings)
    run = alone(partial(by_batch, cov, upper, 0.005))
    lines.append(line(3, "skmvn", run, BOXES, error_of(run.result, logs)))
    for limit in (0, -10):
        run = median_run([partial(mvn_probability, cov, upper=limit)] * 101)
        lines.append(line(3, f"one call, below {limit}", run, 1, 0))
    show("Exact boxes", lines)


def gradients():
    lines, sizes = [], [64, 96, 128, 192, 256, 384, 512, 768, 1024, 2048]
    for size, count in ((5, 2000), (10, 1000), (30, CHECKED)):
        lines += beside("slpmvnorm", by_gradient, sizes, size, count)
        loadings, upper, _ = orthants(size, count)
        cov = one_factor_covariance(loadings)
        both = median_run([partial(by_gradient, cov, upper, 1024)] * 3)
        lines.append(line(size, "skmvn at 1024", both, count, np.nan))
        lines[-1]["over its value alone"] = both.seconds / value_alone(cov, upper)
    show("Values with their gradients", lines)


def value_alone(cov, upper):
    """The seconds of the same sweep with no reverse pass, by a batch that is held to its size."""
    start = time.perf_counter()
    count = batch_probability(cov, upper=upper, rtol=0.002, random_state=0).n_samples.mean()
    return (time.perf_counter() - start) * 1024 / count


def quantiles():
    cov, truth = equicorrelated(9, 0.5), 2.855573
    find = partial(equicoordinate_quantile, cov, 0.95, tail="both", df=30)
    runs = {"skmvn": median_run([partial(find, random_state=seed) for seed in range(9)])}
    lines = [{"method": "skmvn", "seconds": runs["skmvn"].seconds}]
    lines[0]["error"] = np.sqrt(np.mean([(find(random_state=s) - truth) ** 2 for s in range(20)]))
    if other := peer("mvtnorm-qmvt", cov, 30, 10):
        error = error_of(other.result, np.full(10, truth))
        lines.append({"method": "qmvt", "seconds": other.seconds / 10, "error": error})
    show("Dunnett's two-sided 95% point, 9 variables and 30 df", lines)


if __name__ == "__main__":
    for size in (3, 5):
        batch_probability(np.eye(size), upper=0)
        log_probability_gradient(np.eye(size), upper=0)
    equicoordinate_quantile(equicorrelated(4, 0.5), 0.95, df=30)
    with threadpool_limits(1):
        main(__doc__, batches, exact, gradients, quantiles)
