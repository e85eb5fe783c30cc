"""Regional totals, the choice of sites and the test of skewness; and their times."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.frozen import FrozenEstimator

from benchmarks.awkward import field
from benchmarks.harness import alone, main, over_seeds, show
from skmvn import (
    AutoField,
    ConservativeExcursionSet,
    CountField,
    GaussianField,
    SkewNormalField,
    predict_regions,
    simultaneous_band,
    suggest_sites,
)
from skmvn.datasets import make_skew_normal_field
from skmvn.model_selection import skewness_test
from tests.problems import unit_grid


def one_total(kind, seed):
    """Whether the 90% interval holds the total of each half of 900 cells, from 150 other sites."""
    rng = np.random.default_rng(seed)
    X = np.r_[unit_grid(30), rng.random((150, 2))]
    z = field(rng, X) + 0.4 * rng.normal(size=len(X))
    if kind == "binomial":
        values = norm.cdf(z - 0.5)
        model = CountField(random_state=seed).fit(
            X[900:], rng.binomial(30, values[900:]), trials=30
        )
    else:
        values = np.exp(z) if kind == "lognormal" else 10 * np.maximum(z - 0.2, 0) ** 1.5
        model = AutoField(floor=None if kind == "lognormal" else 0, random_state=seed)
        model.fit(X[900:], values[900:])
    is_east = X[:900, 0] > 0.5
    found = predict_regions(model, X[:900], by=is_east, statistic="total", random_state=seed)
    truth = np.bincount(is_east, values[:900])
    return np.mean(found["5%"] <= truth), np.mean(truth <= found["95%"])


def totals():
    lines = []
    for kind in ("lognormal", "zero-heavy", "binomial"):
        low, high = 1 - np.mean(over_seeds(partial(one_total, kind), 100), axis=0)
        lines.append(
            {"field": kind, "covered": 1 - low - high, "truth below": low, "truth above": high}
        )
    show("90% intervals for 200 totals", lines)


def cod(folder):
    hauls = pd.read_csv(folder / "pcod.csv.gz").query("t == 2017")
    cells = pd.read_csv(folder / "pcod_grid.csv.gz")[["x", "y", "depth"]]
    model = AutoField(covariates="depth", floor=0, random_state=0).fit(
        hauls[cells.columns], hauls.value
    )
    # Densities are in kg a km^2, and a cell has 4 km^2.
    found = predict_regions(model, cells, weights=4e-3, statistic="total", random_state=0)
    show("Tonnes of Pacific cod in 2017", found)


def one_campaign(n_inputs, seed):
    """After 12 random runs and 18 more, chosen or random: the set's size, and whether it holds."""
    rng = np.random.default_rng(seed)
    X = rng.random((2030, n_inputs))
    y = field(rng, X / np.arange(1, n_inputs + 1), 0.4)
    model = ConservativeExcursionSet(threshold=np.median(y), domain=X[30:], random_state=seed)
    runs = list(range(12))
    while len(runs) < 30:
        chosen = suggest_sites(model.fit(X[runs], y[runs]), X[30:], 3, random_state=seed)
        runs += (30 + chosen["index"]).tolist()
    masks = [model.fit(X[rows], y[rows]).mask_ for rows in (runs, np.arange(30))]
    return [(mask.sum() / 1000, np.all(y[30:][mask] >= model.threshold)) for mask in masks]


def sites():
    lines = []
    for n_inputs in (2, 6):
        chosen, random = np.mean(over_seeds(partial(one_campaign, n_inputs), 20), axis=0)
        names = ("chosen: size", "chosen: held", "random: size", "random: held")
        lines.append({"inputs": n_inputs} | dict(zip(names, [*chosen, *random], strict=True)))
    show("95% sets after 30 runs, as shares of the true set, over 20 fields", lines)


def one_test(is_skewed, seed):
    X, y = make_skew_normal_field(100, params=None if is_skewed else {"skew": 0}, random_state=seed)
    model = SkewNormalField(nu=0.5, knots="sites", centered=False, optimizer="local")
    return skewness_test(model, X, y, n_resamples=19, random_state=seed).pvalue <= 0.05


def skewness():
    lines = [
        {
            "fields": name,
            "count": count,
            "rejected": np.mean(over_seeds(partial(one_test, is_skewed), count)),
        }
        for name, is_skewed, count in [("Gaussian", False, 60), ("the paper's", True, 20)]
    ]
    show("The test at 5%, on 100 sites", lines)


def timed_works(model, X, y):
    """Each takes the number of cells or candidates, or None for all."""
    cells, candidates = unit_grid(500), np.random.default_rng(1).random((10_000, 2))
    by = np.minimum(cells * [10, 5], [9, 4]).astype(int) @ [5, 1]

    def a_set(domain=None):
        frozen = FrozenEstimator(model)
        return ConservativeExcursionSet(frozen, threshold=1, domain=domain, random_state=0).fit(
            X, y
        )

    found = a_set()
    works = {
        "50 means on 250,000 cells": lambda n: predict_regions(model, cells[:n], by=by[:n]),
        "10 of 10,000 sites": lambda n: suggest_sites(model, candidates[:n], 10),
        "the same for a set": lambda n: suggest_sites(found, candidates[:n], 10),
        "200 draws on 40,000 cells": lambda n: model.sample_y(unit_grid(200)[:n], 200),
    }
    for grid in map(unit_grid, (50, 158)):
        works[f"a band on {len(grid):,}"] = lambda n, g=grid: simultaneous_band(model, g[:n])
        works[f"a set on {len(grid):,}"] = lambda n, g=grid: a_set(g[:n])
    return works


def speed():
    rng = np.random.default_rng(0)
    X = rng.random((100, 2))
    y = np.exp(0.5 * field(rng, X) + 0.1 * rng.normal(size=100))
    for cls in (GaussianField, AutoField):
        lines = []
        for name, work in timed_works(cls(random_state=0).fit(X, y), X, y).items():
            # A small run first loads the compiled code.
            work(100)
            run = alone(lambda work=work: work(None) is None)
            lines.append({"work": name, "seconds": run.seconds, "MiB": run.peak_mib})
        show(f"{cls.__name__}, from 100 sites", lines)


if __name__ == "__main__":
    main(__doc__, totals, cod, sites, skewness, speed)
