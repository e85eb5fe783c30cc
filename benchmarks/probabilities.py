"""Probabilities beside SciPy and the R packages, at equal error; and at scale."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import multivariate_normal
from threadpoolctl import threadpool_limits

from benchmarks.harness import alone, main, median_run, peer, save, show
from skmvn import mvt_probability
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


def ours(row, seeds=5, **options):
    cov, upper = spatial_problem(*row[:2])
    return median_run(
        [
            partial(mvt_probability, cov, row[2], upper=upper, random_state=s, **options)
            for s in range(seeds)
        ]
    )


def warm_up():
    for engine in ("dense", "vecchia", "tlr", "hierarchical"):
        for rtol, n in ((0.01, 400), (0.01, 16)):
            cov, upper = spatial_problem("tail", n)
            mvt_probability(cov, 10, upper=upper, engine=engine, rtol=rtol)
            mvt_probability(cov.toarray(), np.inf, upper=upper, engine=engine, rtol=rtol)


def line(row, method, run, log_value, error):
    reference = LONG_RUNS.get((*row[:2], 0.1, row[2]), [np.nan])[0]
    entries = {"problem": label(row), "method": method, "log p - reference": log_value - reference}
    return {**entries, "error %": 100 * error, "seconds": run.seconds, "peak MiB": run.peak_mib}


def our_line(row, run):
    return line(
        row, f"skmvn ({run.result.engine})", run, run.result.log_value, run.result.rel_error
    )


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
    """One core, from sites to answer. Our time is the median over five seeds."""
    lines = []
    for row, rivals in ROWS.items():
        cov, upper = spatial_problem(*row[:2])
        runs = [
            peer(name, np.c_[cov.X, upper], 0.1, row[2], *settings) for name, *settings in rivals
        ]
        run = ours(row, rtol=runs[0].result[1] if runs[0] else USUAL_ERRORS[row])
        lines.append(
            {
                **our_line(row, run),
                "times faster": runs[0].seconds / run.seconds if runs[0] else np.nan,
            }
        )
        lines += [
            line(row, rival[0], r, *r.result) for rival, r in zip(rivals, runs, strict=True) if r
        ]
        if row[:2] in (("field", 1024), ("orthant", 400)):
            lines.append(by_scipy(row))
        if row[:2] == ("field", 1024):
            run = ours(row, rtol=1e-3)
            lines.append({**our_line(row, run), "times faster": lines[-1]["seconds"] / run.seconds})
    plot(show("Beside the peers", lines))


def choice():
    """How far auto is from the best explicit engine."""
    lines = []
    for row, rtol in USUAL_ERRORS.items():
        slow = ["tlr", "hierarchical"] if row[0] != "orthant" else []
        seconds = {
            e: ours(row, 1 if e in slow else 3, engine=e, rtol=rtol).seconds
            for e in ["auto", "dense", "vecchia", *slow]
        }
        lines.append(
            {
                "problem": label(row),
                "auto / best": seconds["auto"] / min(list(seconds.values())[1:]),
                **seconds,
            }
        )
    show("Seconds by engine", lines)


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
    main(__doc__, peers, choice, scale, points)
