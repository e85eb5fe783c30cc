"""What each heuristic of the search and the predictor buys, on public data and one core.

Each is taken out in turn, by patching private names. The folder is that of `real_data`.
"""

import math
import time
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import main, show
from benchmarks.real_data import data_sets
from skmvn import AutoField, GaussianField, SkewNormalField
from skmvn._field.fit import fitting, members, search, stand_in, starts, thinning
from skmvn._field.fit.objective import PartialFit
from skmvn._field.predict import gaps, local_scale
from skmvn._normal.student import Tails
from skmvn.datasets import load_wind

HELD_OUT = 1500


def at_random(X, y, size):
    order = np.random.default_rng(0).permutation(len(y))
    return X, y, [(order[:size], order[size:][:HELD_OUT])]


def in_gaps(X, y, size):
    """The held-out rows lie in 64 square holes."""
    within_cell = (X - X.min(axis=0)) / np.ptp(X, axis=0) * 8 % 1
    is_hole = np.all((within_cell > 0.3) & (within_cell < 0.7), axis=1)
    rng = np.random.default_rng(0)
    train, test = (rng.permutation(np.flatnonzero(rows)) for rows in (~is_hole, is_hole))
    return X, y, [(train[:size], test[:HELD_OUT])]


def workloads(folder):
    """For each name, a list of X, y, the splits and the metric."""

    def read(name, columns, target, query="index == index"):
        table = pd.read_csv(folder / f"{name}.csv.gz").query(query)
        return table[columns].to_numpy(float), table[target].to_numpy(float)

    satellite = read("satellite", ["lon", "lat"], "temperature", "split == 'train'")
    walker = read("walker_exhaustive", ["x", "y"], "V")
    medium = [
        (*at_random(*satellite, 1100), "geographic"),
        (*at_random(*load_wind(return_X_y=True), 2500), "geographic"),
    ]
    large = [
        (*at_random(*read("lucas_house", ["x", "y"], "value"), 3500), "euclidean"),
        (*at_random(*walker, 8000), "euclidean"),
        (*at_random(*satellite, 25_000), "geographic"),
    ]
    return {
        "classic": [(X, y, splits[:2], metric) for _, X, y, splits, metric in data_sets(folder)],
        "medium": medium,
        "large": medium + large,
        "gaps": [
            (*in_gaps(*satellite, 55_000), "geographic"),
            (*in_gaps(*walker, 20_000), "euclidean"),
        ],
    }


def mode_alone(modes, count, seed):
    return members.laplace_members(modes[0], count, seed)


#: For each heuristic: the field, the workload, and the object, name and value that take it out.
ABLATIONS = {
    "stand-in": (GaussianField, "medium", search, "_GLOBAL_ROWS", 10**9),
    "sketch": (GaussianField, "large", search, "_SKETCH_NEIGHBOURS", 30),
    "windows": (GaussianField, "classic", stand_in, "_WINDOW_SHARE", 0.021),
    "curvature": (AutoField, "gaps", PartialFit, "curvature_basis", lambda fit: fit.basis),
    "short-range start": (GaussianField, "classic", starts, "short_range_starts", lambda *_: []),
    "few knots": (SkewNormalField, "medium", search, "with_few_knots", lambda model, *_: model),
    "weighted members": (AutoField, "classic", fitting, "weighted_members", mode_alone),
    "roughness": (AutoField, "classic", local_scale, "_average_weights", lambda _: (1.0, math.inf)),
    "heavy tails": (
        AutoField,
        "classic",
        local_scale,
        "_average_tails",
        lambda *_: Tails(200, 200),
    ),
    "thinned fits": (AutoField, "gaps", thinning, "_FEWEST_ROWS", math.inf),
    "their roughness": (AutoField, "gaps", gaps._Level, "_factors", lambda *_: 1.0),
}


def measure(cls, workload):
    """A row for each data set: the held-out log score, the log likelihood and the seconds."""
    rows = []
    for X, y, splits, metric in workload:
        start = time.perf_counter()
        fields = [cls(metric=metric, random_state=0).fit(X[train], y[train]) for train, _ in splits]
        tests = [test[:HELD_OUT] for _, test in splits]
        scores = [f.log_predictive_density(X[t], y[t]) for f, t in zip(fields, tests, strict=True)]
        likelihood = sum(field.log_likelihood_ for field in fields)
        rows.append([np.concatenate(scores).mean(), likelihood, time.perf_counter() - start])
    return np.array(rows)


def heuristics(folder):
    sets = workloads(folder)
    baselines = {}
    lines = []
    for label, (cls, name, *replacement) in ABLATIONS.items():
        if (cls, name) not in baselines:
            baselines[cls, name] = measure(cls, sets[name])
        with patch.object(*replacement):
            without = measure(cls, sets[name])
        score, likelihood, _ = (baselines[cls, name] - without).T
        line = {"heuristic": label, "field": cls.__name__, "data": name}
        line |= {"log score": score.mean(), "at most": score.max()}
        line["log likelihood, at most"] = likelihood.max()
        line["time without"] = without[:, 2].sum() / baselines[cls, name][:, 2].sum()
        lines.append(line)
    show("What each heuristic gains", lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    wind, speed = (part[:80] for part in load_wind(return_X_y=True))
    for field in (AutoField, SkewNormalField):
        for approximation in ("dense", "vecchia"):
            field(approximation=approximation).fit(wind, speed).log_predictive_density(wind, speed)
    with threadpool_limits(1):
        main(__doc__, heuristics)
