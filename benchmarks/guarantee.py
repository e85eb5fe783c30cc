"""How often 95% excursion sets hold a wrong site, and how large they are."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process.kernels import Matern

from benchmarks.harness import main, median_run, over_seeds, show
from skmvn import AutoField, ConservativeExcursionSet, GaussianField
from skmvn.datasets import load_wind
from skmvn.model_selection import guarantee_check
from tests.problems import unit_grid

TRUTH = {"location": 0, "scale": 1, "length_scale": 0.3, "nugget": 0.02}


def in_parallel(work, count):
    return pd.DataFrame(sum(over_seeds(work, count), []))


def summary(name, runs):
    line = {"data": name}
    for label, own in runs.groupby("estimator", sort=False):
        line |= {
            f"{label}: % failed": 100 * (1 - own.held.mean()),
            f"{label}: size": own["size"].mean(),
        }
    print(line, flush=True)
    return line


def one_field(size, seed):
    """The smoothness goes round, and the set is judged against the noise-free field."""
    rng, nu, grid = np.random.default_rng([size, seed]), (0.5, 1.5, 2.5)[seed % 3], unit_grid(20)
    X = rng.random((size, 2))
    cov = Matern(TRUTH["length_scale"], nu=nu)(np.r_[X, grid]) + 1e-10 * np.eye(size + len(grid))
    y, truth = np.split(np.linalg.cholesky(cov) @ rng.standard_normal(len(cov)), [size])
    y = y + TRUTH["nugget"] ** 0.5 * rng.standard_normal(size)
    estimators = {
        "true": GaussianField(nu=nu, params=TRUTH, optimizer=None),
        "plug-in": GaussianField(random_state=seed),
        "default": None,
    }
    rows = []
    for label, estimator in estimators.items():
        mask = ConservativeExcursionSet(estimator, domain=grid, random_state=seed).fit(X, y).mask_
        rows.append({"estimator": label, "size": mask.sum(), "held": np.all(truth[mask] >= 0)})
    return rows


def simulated():
    sizes = (15, 25, 80, 300)
    lines = [summary(f"{n} sites", in_parallel(partial(one_field, n), 300)) for n in sizes]
    show("300 simulated fields of each size", lines)


def one_design(X, y, size, metric, seed):
    """At the three quartiles and on each side, against up to 1,000 held-out measurements."""
    order = np.random.default_rng(seed).permutation(len(y))
    train, test, rows = order[:size], order[size : size + 1000], []
    for label, cls in {"plug-in": GaussianField, "AutoField": AutoField}.items():
        field = FrozenEstimator(cls(metric=metric, random_state=seed).fit(X[train], y[train]))
        for threshold in np.quantile(y, [0.25, 0.5, 0.75]):
            for side in ("above", "below"):
                model = ConservativeExcursionSet(
                    field, threshold=threshold, side=side, random_state=seed
                )
                found = guarantee_check(model, X, y, cv=[(train, test)])
                rows.append({"estimator": label, **found.iloc[0]})
    return rows


def designs(name, *data):
    return summary(name, in_parallel(partial(one_design, *data), 30))


def wind():
    show("30 designs", [designs("wind", *load_wind(return_X_y=True), 400, "geographic")])


def public(folder):
    lines = []
    for file, target, size in [
        ("walker_exhaustive.csv.gz", "V", 300),
        ("sic97.csv", "rainfall", 100),
    ]:
        table = pd.read_csv(folder / file)
        X, y = table[["x", "y"]].to_numpy(float), table[target].to_numpy(float)
        lines.append(designs(file, X, y, size, "euclidean"))
    show("30 designs", lines)


def untuned_design(X, y, size, thresholds, seed):
    order = np.random.default_rng(seed).permutation(len(y))
    train, test, rows = order[:size], order[size : size + 800], []
    field = FrozenEstimator(AutoField(random_state=seed).fit(X[train], y[train]))
    for side, threshold in zip(("above", "below"), thresholds, strict=True):
        model = ConservativeExcursionSet(field, threshold=threshold, side=side, random_state=seed)
        rows.append({"estimator": side, **guarantee_check(model, X, y, cv=[(train, test)]).iloc[0]})
    return rows


def untuned(folder):
    """AutoField on data that had no part in the choice of its tails."""
    lines = []
    for name, size in [("sulfate", 90), ("ne_temp", 120), ("lucas_house", 600)]:
        table = pd.read_csv(folder / f"{name}.csv.gz")
        table = table.query("t == 7") if "t" in table else table
        X, y = table[["x", "y"]].to_numpy(float), table.value.to_numpy(float)
        thresholds = (60, 90) if name == "lucas_house" else np.quantile(y, [0.4, 0.6])
        lines.append(
            summary(name, in_parallel(partial(untuned_design, X, y, size, thresholds), 40))
        )
    show("40 designs", lines)


def speed():
    X, y = load_wind(return_X_y=True)
    grid, lines = X.min(axis=0) + np.ptp(X, axis=0) * unit_grid(100), []
    for size in (100, 400, 2000):
        rows = np.random.default_rng(0).permutation(len(y))[:size]
        line = {"sites": size}
        for cls in (GaussianField, AutoField):
            field = FrozenEstimator(cls(metric="geographic", random_state=0).fit(X[rows], y[rows]))

            def find(threshold, field=field):
                model = ConservativeExcursionSet(
                    field, threshold=threshold, domain=grid, random_state=0
                )
                return model.fit(X, y).mask_.sum()

            run = median_run([partial(find, level) for level in np.quantile(y, [0.25, 0.5, 0.75])])
            line[cls.__name__] = run.seconds
        lines.append(line)
    show("Seconds for a set on a 100 x 100 grid, the fit aside", lines)


if __name__ == "__main__":
    main(__doc__, simulated, wind, public, untuned, speed)
