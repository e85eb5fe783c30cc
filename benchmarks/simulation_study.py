"""The simulation study of Cao et al. (2021, section 5.2), with its two baselines."""

import argparse
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.baselines import MeanFieldVB, MonteCarloEM
from benchmarks.fields import PAPER, paper_model
from benchmarks.harness import save, show, timed
from skmvn.datasets import make_skew_normal_field

NAMES = [name for name in PAPER if name != "nugget"]
#: The middle of the paper's search ranges. From the truth, a slow method would look good.
START = {
    "location": 0.0,
    "scale": 1.05,
    "length_scale": 0.455,
    "skew": 0.5,
    "skew_length_scale": 0.155,
}


def one_fit(method, size, seed):
    warnings.filterwarnings("ignore", "The fit ended on a bound")
    X, y = make_skew_normal_field(size, random_state=seed)
    model = {"ML": paper_model(), "MCEM": MonteCarloEM(START), "VB": MeanFieldVB(START)}[method]
    seconds = timed(lambda: model.fit(X, y)).seconds
    judge = paper_model(params=PAPER, optimizer=None).fit(X, y)
    gain = judge.log_likelihood(model.params_) - judge.log_likelihood_
    return {"run": f"{method} {size}", **model.params_, "gain": gain, "seconds": seconds}


def plot(groups):
    figure, axes = plt.subplots(1, 5, figsize=(15, 3.6), layout="constrained")
    for ax, name in zip(axes, NAMES, strict=True):
        ax.boxplot(
            [group[name] for _, group in groups],
            tick_labels=[run.replace(" ", "\n") for run, _ in groups],
        )
        ax.axhline(PAPER[name], color="#D55E00", linestyle="--")
        ax.set(title=name, xlabel="method and number of sites")
    save(figure, "simulation_study.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--fits",
        type=int,
        nargs=4,
        default=[4, 12, 6, 3],
        help="for each baseline, and at each size",
    )
    counts = parser.parse_args().fits
    runs = zip(
        ["MCEM", "VB", "ML", "ML", "ML"],
        [256, 256, 256, 1024, 4096],
        [counts[0], *counts],
        strict=True,
    )
    tasks = [
        delayed(one_fit)(method, size, seed)
        for method, size, count in runs
        for seed in range(count)
    ]
    groups = list(pd.DataFrame(Parallel(2)(tasks)).groupby("run", sort=False))
    lines = [
        {
            "run": run,
            "fits": len(group),
            **{name: (group[name] - PAPER[name]).abs().median() for name in NAMES},
        }
        | {"least gain over the truth": group.gain.min(), "seconds": group.seconds.median()}
        for run, group in groups
    ]
    show("Median absolute errors", lines)
    plot(groups)
