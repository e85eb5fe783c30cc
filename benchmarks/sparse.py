"""Thousands of binding limits, their draws, and sets from a sparse precision, on one core."""

import warnings
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from threadpoolctl import threadpool_limits

from benchmarks.hard_problems import Case, chain, field, sign_pattern
from benchmarks.harness import alone, main, median_run, peer, show, timed
from skmvn import KernelCovariance, SparsePrecision, TruncatedDistribution, conservative_set
from tests.problems import chain_limits, lattice_precision, wavy_mean
from tests.references import log_markov


def chain_signs(size):
    return Case(chain(size, 20), *chain_limits(size, 20))


def noisy_signs(size):
    return sign_pattern(KernelCovariance(Matern(0.1) + WhiteKernel(0.5), field(size, 1, 1).X))


def negative(cov):
    return Case(cov, np.full(cov.shape[0], -np.inf), np.zeros(cov.shape[0]))


#: What makes each problem, and its sizes.
BINDING = {
    "chain, signs": (chain_signs, (6000, 20_000)),
    "chain, all negative": (lambda size: negative(chain(size, 50)), (6000, 20_000)),
    "rough, all negative": (lambda size: negative(field(size, 0.5, 0.1)), (6084, 19_881)),
    "rough, signs": (lambda size: sign_pattern(field(size, 0.5, 0.1)), (6084, 19_881)),
    "smooth, signs": (lambda size: sign_pattern(field(size, 1.5, 0.1)), (6084, 19_881)),
    "smooth with noise, signs": (noisy_signs, (6084,)),
}


def binding():
    lines = []
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name, (make, sizes) in BINDING.items():
        for size in sizes:
            case = make(size)
            run = alone(partial(case.run, rtol=0.05, random_state=0))
            line = {"problem": name, "size": size, "log p": run.result.log_value}
            if name.startswith("chain"):
                line["exact"] = log_markov(
                    case.cov.X[:, 0], case.cov.kernel.length_scale, *case[1:3]
                )
            line |= {"error": run.result.rel_error, "converged": run.result.converged}
            lines.append(line | {"seconds": run.seconds, "MiB": run.peak_mib})
            print(lines[-1], flush=True)
    show("To 5%", lines)


def peers():
    """The peer on the smaller of those problems, with 12,000 samples."""
    lines = []
    for name in ("chain, signs", "rough, all negative", "rough, signs"):
        make, sizes = BINDING[name]
        cov, lower, upper, _ = make(sizes[0])
        sites = np.c_[cov.X, np.zeros(sizes[0])][:, :2]
        if run := peer("VeccTMVN-box", np.c_[sites, upper, lower], cov.kernel.length_scale):
            log_value, error = run.result
            lines.append({"problem": name, "log p": log_value, "error": error})
            lines[-1] |= {"seconds": run.seconds, "MiB": run.peak_mib}
    show("VeccTMVN", lines)


def set_up_and_draw(case):
    options = {"lower": case.lower, "upper": case.upper, "random_state": 0}
    set_up = timed(partial(TruncatedDistribution, case.cov, **options))
    set_up.result.sample(100, random_state=0)
    return set_up.result.method, set_up.seconds


def draws():
    lines = []
    for name in ("chain, signs", "rough, all negative", "smooth, signs"):
        for size in (5041, 12_100):
            run = alone(partial(set_up_and_draw, BINDING[name][0](size)))
            lines.append({"problem": name, "size": size, "method": run.result[0]})
            lines[-1] |= {"seconds": run.seconds, "set-up": run.result[1], "MiB": run.peak_mib}
    show("100 truncated draws", lines)


def set_size(mean, Q):
    return conservative_set(mean, SparsePrecision(Q), threshold=0, random_state=0).mask.sum()


def sets():
    lines = []
    for side in (100, 200, 500):
        mean, Q = wavy_mean(side), lattice_precision(side, side / 10)
        runs = {"skmvn": median_run([partial(set_size, mean, Q)] * (3 if side < 500 else 1))}
        entries = Q.tocoo()
        table = np.r_[
            np.c_[entries.row + 1, entries.col + 1, entries.data], np.c_[0 * mean, 0 * mean, mean]
        ]
        if side < 500 and (other := peer("excursions-sparse", table)):
            runs["excursions"] = other
        for name, run in runs.items():
            lines.append({"nodes": side**2, "method": name, "set": np.ravel(run.result)[0]})
            lines[-1] |= {"seconds": run.seconds, "MiB": run.peak_mib}
    show("95% sets, from the precision matrix on", lines)


if __name__ == "__main__":
    with threadpool_limits(1):
        for warm_up in (chain_signs(1600), negative(field(1600, 0.5, 0.1))):
            warm_up.run(rtol=0.1)
            set_up_and_draw(warm_up)
        set_size(wavy_mean(20), lattice_precision(20, 3))
        main(__doc__, sets, binding, draws, peers)
