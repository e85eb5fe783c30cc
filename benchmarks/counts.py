"""ProbitField and CountField on public and simulated data, beside their peers, on one core.

The manual says where each data set is published. GPBoost runs where it is installed.
"""

import importlib.util
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn import datasets
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import KFold, StratifiedKFold, cross_validate
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from benchmarks.awkward import field
from benchmarks.harness import alone, main, over_seeds, show
from skmvn import AutoField, ConservativeExcursionSet, CountField, ProbitField

#: The file, the target and the covariates.
PUBLIC = [
    ("pcod", "present", ["depth"]),
    ("moose", "presence", ["elev", "strat"]),
    ("gambia", "value", ["age", "netuse", "treated", "green", "phc"]),
    ("loaloa", "value", ["elevation", "ndvi_max", "ndvi_sd"]),
    ("moose", "value", ["elev", "strat"]),
    ("yelloweye", "value", ["depth"]),
    ("rongelap", "value", []),
]


class Case(NamedTuple):
    name: str
    model: object
    X: pd.DataFrame
    y: np.ndarray
    sizes: pd.DataFrame


def cases(folder):
    for name, target, covariates in PUBLIC:
        table = pd.read_csv(folder / f"{name}.csv.gz")
        place = [c for c in ("x", "y", "lon", "lat") if c in table]
        cls = ProbitField if table[target].max() == 1 else CountField
        metric = "geographic" if "lon" in table else "euclidean"
        model = cls(covariates=covariates, metric=metric, random_state=0)
        sizes = table.filter(["trials", "exposure"])
        X = table[place + covariates]
        yield Case(f"{name} {target}", model, X, table[target].to_numpy(), sizes)


def held_out(case):
    start = time.process_time()
    logs = []
    for train, test in KFold(5, shuffle=True, random_state=0).split(case.X):
        case.model.fit(case.X.iloc[train], case.y[train], **case.sizes.iloc[train])
        new = case.X.iloc[test], case.y[test]
        logs.extend(case.model.log_predictive_density(*new, **case.sizes.iloc[test]))
    seconds = (time.process_time() - start) / 5
    return {"data": case.name, "log mass": np.mean(logs), "seconds a fold": seconds}


def public(folder):
    show("Held-out log mass a row", [held_out(case) for case in cases(folder)])


def bundled_sets():
    for load in (datasets.load_breast_cancer, datasets.load_wine, datasets.load_iris):
        yield load.__name__.removeprefix("load_"), *load(return_X_y=True)
    X, y = datasets.load_digits(return_X_y=True)
    yield "digits, 3 and 8", X[np.isin(y, (3, 8))], y[np.isin(y, (3, 8))]


def classifiers():
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    models = {
        "ProbitField": OneVsRestClassifier(ProbitField(random_state=0)),
        "scikit-learn": GaussianProcessClassifier(1.0 * RBF(), random_state=0),
    }
    lines = []
    for name, X, y in bundled_sets():
        lines.append({"data": name})
        for label, model in models.items():
            scaled = make_pipeline(StandardScaler(), model)
            found = cross_validate(scaled, X, y, cv=folds, scoring="neg_log_loss")
            lines[-1][label] = -found["test_score"].mean()
            lines[-1][f"{label}, seconds"] = found["fit_time"].mean()
    show("Held-out log loss", lines)


def simulated(kind, size, seed, n_new=400):
    """The model, X, y and the arguments of ``fit``; new sites, and the true rates there."""
    rng = np.random.default_rng(seed)
    X = rng.random((n_new + size, 2))
    u = field(rng, X)
    if kind == "poisson":
        rates, arguments = np.exp(u), {"exposure": rng.uniform(1, 5, size)}
        y = rng.poisson(rates[n_new:] * arguments["exposure"])
    else:
        rates, arguments = norm.cdf(u), {"trials": 20} if kind == "binomial" else {}
        y = rng.binomial(arguments.get("trials", 1), rates[n_new:])
    model = (CountField if arguments else ProbitField)(random_state=seed)
    return model, X[n_new:], y, arguments, X[:n_new], rates[:n_new]


def one_field(kind, size, seed):
    model, X, y, arguments, new, rates = simulated(kind, size, seed)
    threshold = 1.0 if kind == "poisson" else 0.5
    found = ConservativeExcursionSet(model, threshold=threshold, domain=new, random_state=seed)
    found.fit(X, y, **arguments)
    low, high = found.estimator_.predict_quantiles(new, [0.05, 0.95], include_noise=False).T
    has_failed = np.any(rates[found.mask_] < threshold)
    return (
        np.mean((low <= rates) & (rates <= high)),
        has_failed,
        found.mask_.mean(),
        np.mean(rates > threshold),
    )


def calibration():
    lines = []
    for kind, size in [("probit", 300), ("binomial", 100), ("poisson", 100)]:
        runs = over_seeds(partial(one_field, kind, size), 100)
        names = ("90% intervals cover", "95% sets fail", "their size", "the true size")
        lines.append({"y": kind, "rows": size} | dict(zip(names, np.mean(runs, 0), strict=True)))
    show("100 simulated fields", lines)


def by_gpboost(X, y):
    from gpboost import GPModel

    sparse = {"gp_approx": "vecchia", "num_neighbors": 30}
    model = GPModel(
        likelihood="bernoulli_probit",
        gp_coords=X,
        cov_function="exponential",
        num_parallel_threads=1,
        **sparse,
    )
    model.fit(y=y, X=np.ones((len(y), 1)))


def speed():
    plain = ProbitField(nu=0.5, anisotropy=None, n_scales=1, n_members=1, random_state=0)
    default, X, y, *_ = simulated("probit", 2000, 0)
    # A first fit loads the compiled code.
    default.set_params(approximation="vecchia").fit(X[:100], y[:100])
    default.set_params(approximation="auto")
    AutoField(floor=0.5, random_state=0).fit(X[:30], X[:30, 0])
    fits = {"ProbitField": default.fit, "GPBoost's model": plain.fit}
    fits["GaussianProcessClassifier"] = GaussianProcessClassifier(1.0 * RBF(0.3)).fit
    if importlib.util.find_spec("gpboost"):
        by_gpboost(X[:100], y[:100])
        fits["GPBoost"] = by_gpboost
    runs = {(name, 2000): alone(lambda fit=fit: bool(fit(X, y))) for name, fit in fits.items()}
    large = partial(default.fit, *simulated("probit", 100_000, 0)[1:3])
    runs["ProbitField", 100_000] = alone(lambda: bool(large()))
    z = field(np.random.default_rng(0), X[:300]) + np.random.default_rng(1).normal(0, 0.3, 300)
    censored = AutoField(floor=np.quantile(z, 0.4), random_state=0)
    runs["AutoField, 40% censored", 300] = alone(lambda: bool(censored.fit(X[:300], z)))
    lines = [
        {"fit": name, "rows": size, "seconds": run.seconds, "MiB": run.peak_mib}
        for (name, size), run in runs.items()
    ]
    show("The time to fit", lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(__doc__, public, classifiers, calibration, speed)
