"""Probabilities beside SciPy and the R packages, at equal error; hard ones; and at scale.

The peers take five minutes for each problem of a row. PROBLEMS in the environment sets how many.
"""

import os
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import gmean, multivariate_normal
from threadpoolctl import threadpool_limits

from benchmarks.hard_problems import CLIFFS, equicorrelated
from benchmarks.harness import alone, main, median_run, peer, save, show
from skmvn import mvn_probability, mvt_probability
from skmvn.engines import Dense
from tests.problems import LONG_RUNS, spatial_problem

TLR_PEER = ("tlrmvnmvt-TLR", 499, 1e-4)
#: (family, n, df): the peers with their settings, the fastest that is right first.
ROWS = {
    ("field", 1024, np.inf): [("tlrmvnmvt-dense",)],
    ("field", 4096, np.inf): [TLR_PEER],
    ("field", 4096, 10): [TLR_PEER],
    ("field", 16384, np.inf): [TLR_PEER],
    ("tail", 4096, np.inf): [("VeccTMVN", 1000)],
    ("orthant", 400, np.inf): [("TruncatedNormal",), ("mvtnorm",), ("tlrmvnmvt-dense",)],
    ("orthant", 900, np.inf): [("TruncatedNormal",), ("mvtnorm",), ("tlrmvnmvt-dense",)],
}
#: The errors of those peers in an earlier comparison, for when they are not installed.
USUAL_ERRORS = dict(zip(ROWS, [1.3e-4, 0.0014, 0.0046, 0.005, 0.0085, 0.028, 0.094], strict=True))


def label(row):
    return f"{row[0]} {row[1]:,}" + (f", t({row[2]})" if row[2] < np.inf else "")


def ours(row, seeds=5, problem=0, **options):
    cov, upper = spatial_problem(*row[:2], seed=problem)
    return median_run(
        [
            partial(mvt_probability, cov, row[2], upper=upper, random_state=s, **options)
            for s in range(seeds)
        ]
    )


def warm_up():
    mvn_probability(equicorrelated(5, 0.5), upper=0)
    CLIFFS["smooth 400, sign pattern"][0]().run(rtol=0.01)
    for engine in ("dense", "vecchia", "tlr", "hierarchical"):
        for rtol, n in ((0.01, 400), (0.01, 16)):
            cov, upper = spatial_problem("tail", n)
            mvt_probability(cov, 10, upper=upper, engine=engine, rtol=rtol)
            mvt_probability(cov.toarray(), np.inf, upper=upper, engine=engine, rtol=rtol)


def line(row, method, run, log_value, error, seed=0):
    reference = np.nan if seed else LONG_RUNS.get((*row[:2], 0.1, row[2]), [np.nan])[0]
    entries = {
        "problem": label(row),
        "seed": seed,
        "method": method,
        "log p - reference": log_value - reference,
    }
    return {**entries, "error %": 100 * error, "seconds": run.seconds, "peak MiB": run.peak_mib}


def our_line(row, run, seed=0):
    return line(row, "skmvn", run, run.result.log_value, run.result.rel_error, seed)


def by_scipy(row):
    cov, upper = spatial_problem(*row[:2])
    with threadpool_limits(1):
        run = alone(lambda: multivariate_normal.cdf(upper, cov=cov.kernel(cov.X), maxpts=1000))
    return line(row, "SciPy, maxpts=1000", run, np.log(run.result), np.nan)


def plot(table):
    figure, axes = plt.subplots(2, 4, figsize=(13, 6), layout="constrained")
    for ax, row in zip(axes.flat, ROWS, strict=False):
        runs = [ours(row, 1, rtol=min(share * USUAL_ERRORS[row], 0.2)) for share in (8, 4, 2, 1)]
        ax.loglog(
            [r.seconds for r in runs],
            [100 * r.result.rel_error for r in runs],
            "o-",
            color="#0072B2",
            label="skmvn",
        )
        others = table[(table.problem == label(row)) & ~table.method.str.startswith("skmvn")]
        for marker, (_, other) in zip("sD^v", others.iterrows(), strict=False):
            # A peer that is wrong is drawn at its true error.
            wrong = 100 * abs(other["log p - reference"])
            error = other["error %"] if wrong < 4 * other["error %"] else wrong
            ax.loglog(other.seconds, error, marker, color="#D55E00", label=other.method)
        ax.set(title=label(row), xlabel="seconds", ylabel="error of log p (%)")
        ax.legend(fontsize="x-small")
    axes.flat[-1].set_axis_off()
    save(figure, "error_against_time.png")


def peers():
    """One core, from sites to answer, on each of some problems of every row."""
    lines = []
    for row, rivals in ROWS.items():
        for seed in range(int(os.environ.get("PROBLEMS", 5))):
            cov, upper = spatial_problem(*row[:2], seed=seed)
            table = np.c_[cov.X, upper]
            runs = [
                peer(name, table, 0.1, row[2], *rest)
                for name, *rest in rivals[: 1 if seed else None]
            ]
            run = ours(row, 3, seed, rtol=runs[0].result[1] if runs[0] else USUAL_ERRORS[row])
            lines.append(our_line(row, run, seed))
            lines[-1]["times faster"] = runs[0].seconds / run.seconds if runs[0] else np.nan
            lines += [
                line(row, rival[0], r, *r.result, seed)
                for rival, r in zip(rivals, runs, strict=False)
                if r
            ]
            print(lines[-2:], flush=True)
    table = show("Beside the peers", lines)
    medians = table.groupby(["problem", "method"], sort=False).median().drop(columns="seed")
    show("Medians over the problems", medians.reset_index())
    print(f"geometric mean: {gmean(medians['times faster'].dropna()):.0f} times faster")
    plot(table[table.seed == 0])


def scipy():
    lines = [by_scipy(row) for row in (("orthant", 400, np.inf), ("field", 1024, np.inf))]
    run = ours(("field", 1024, np.inf), rtol=1e-3)
    show("Beside SciPy", [*lines, our_line(("field", 1024, np.inf), run)])


def cliffs():
    """One core. Ordinary problems on which the papers' samplers are slow."""
    lines = []
    for name, (make, rtol) in CLIFFS.items():
        run = median_run([partial(make().run, rtol=rtol, random_state=seed) for seed in range(3)])
        lines.append({"problem": name, "rtol": rtol, "log p": run.result.log_value})
        lines[-1] |= {
            "converged": run.result.converged,
            "seconds": run.seconds,
            "MiB": run.peak_mib,
        }
    small = partial(mvn_probability, equicorrelated(5, 0.5), upper=0)
    seconds = median_run([small] * 1001).seconds
    show("Hard problems", [*lines, {"problem": "5 variables", "rtol": 0.005, "seconds": seconds}])


def scale():
    """Two cores."""
    rows = {("field", 65536, np.inf): 0.02, ("sparse", 2**20, np.inf): 0.05}
    show(
        "At scale", [our_line(row, ours(row, 1, rtol=rtol, n_jobs=2)) for row, rtol in rows.items()]
    )
    lines = []
    for engine in ("dense", "vecchia"):
        options = {"engine": engine, "rtol": None, "max_samples": 2**17}
        one, two = (ours(("field", 4096, np.inf), 1, n_jobs=n, **options).seconds for n in (1, 2))
        lines.append({"engine": engine, "one thread": one, "two threads": two, "gain": one / two})
    show("Seconds for 131,072 samples of field 4,096", lines)


def points():
    """The two quasi-Monte Carlo rules."""
    lines = []
    for row in (
        ("tail", 16, np.inf),
        ("tail", 100, np.inf),
        ("field", 1024, np.inf),
        ("tail", 1024, np.inf),
    ):
        cov, upper = spatial_problem(*row[:2])
        lines.append({"problem": label(row)})
        for rule in ("lattice", "richtmyer"):
            options = {"engine": Dense(points=rule), "rtol": None, "max_samples": 2**14}
            values = [
                mvt_probability(cov, np.inf, upper=upper, random_state=s, **options).log_value
                for s in range(30)
            ]
            lines[-1][rule] = np.std(values, ddof=1)
    show("Deviation of log p over 30 runs of 16,384 samples", lines)


if __name__ == "__main__":
    warm_up()
    main(__doc__, peers, scipy, cliffs, scale, points)
