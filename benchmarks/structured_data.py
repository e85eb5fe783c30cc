"""Held-out scores on public tables with covariates or time, beside tree models, on one core.

The manual says where each data set is published.
LightGBM and GPBoost run where they are installed.
"""

import importlib.util
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import GroupKFold, KFold
from threadpoolctl import threadpool_limits

from benchmarks.awkward import field
from benchmarks.harness import alone, main, show
from skmvn import AutoField, GaussianField

#: For each file of stations, the last time that is used.
STATIONS = {"ny_ozone": 62, "ne_temp": 12, "irish_wind": 200}


class Case(NamedTuple):
    name: str
    X: pd.DataFrame
    y: np.ndarray
    splits: list
    #: What a field is told of the columns.
    roles: dict


def case(name, table, splits):
    X = table.drop(columns=["value", "station", "profile", "bulk_density"], errors="ignore")
    roles = {
        "covariates": [c for c in X if c not in ("x", "y", "z", "lon", "lat", "t")],
        "time": "t" if "t" in X else None,
        "metric": "geographic" if "lon" in X else "euclidean",
    }
    return Case(name, X, table.value.to_numpy(float), list(splits), roles)


def cases(folder):
    by_row = KFold(5, shuffle=True, random_state=0)
    by_group = GroupKFold(5, shuffle=True, random_state=0)
    for name in ("boston", "lucas_house", "bef"):
        table = pd.read_csv(folder / f"{name}.csv.gz")
        yield case(name, table, by_row.split(table))
    table = pd.read_csv(folder / "cookfarm_ph.csv.gz")
    yield case("cookfarm_ph", table, by_group.split(table, groups=table.profile))
    for name, last in STATIONS.items():
        table = pd.read_csv(folder / f"{name}.csv.gz").dropna().query(f"t <= {last}")
        is_late = table.t > 0.95 * last
        yield case(name, table, by_row.split(table))
        yield case(f"{name}, new stations", table, by_group.split(table, groups=table.station))
        yield case(
            f"{name}, last days", table, [(np.flatnonzero(~is_late), np.flatnonzero(is_late))]
        )


def by_field(data, train, test, **options):
    """The means, the log densities, and whether the 95% intervals cover."""
    model = AutoField(random_state=0, **data.roles, **options)
    model.fit(data.X.iloc[train], data.y[train])
    new, truth = data.X.iloc[test], data.y[test]
    is_covered = np.abs(model.predict_cdf(new, truth) - 0.5) < 0.475
    return np.c_[model.predict(new), model.log_predictive_density(new, truth), is_covered]


def with_trees(data, train, test):
    return by_field(data, train, test, mean_estimator=HistGradientBoostingRegressor())


def forest_with_kriging(data, train, test):
    X = pd.get_dummies(data.X).to_numpy(float)
    forest = RandomForestRegressor(200, oob_score=True, random_state=0).fit(X[train], data.y[train])
    place = data.X.drop(columns=data.roles["covariates"]).to_numpy()
    model = GaussianField(nu=0.5, anisotropy="axes", random_state=0)
    model.fit(place[train], data.y[train] - forest.oob_prediction_)
    return (forest.predict(X[test]) + model.predict(place[test]))[:, None]


def lightgbm(data, train, test):
    from lightgbm import LGBMRegressor

    X = pd.get_dummies(data.X).to_numpy(float)
    model = LGBMRegressor(n_estimators=400, learning_rate=0.03, n_jobs=1, verbose=-1)
    return model.fit(X[train], data.y[train]).predict(X[test])[:, None]


def gpboost(data, train, test):
    """A Gaussian process in space, or in space and time, with linear covariates."""
    from gpboost import GPModel

    covariates = (
        pd.get_dummies(data.X[data.roles["covariates"]], drop_first=True)
        if data.roles["covariates"]
        else data.X[[]]
    )
    design = np.c_[np.ones(len(data.y)), covariates.to_numpy(float)]
    place = data.X.filter(["t", "x", "y", "z", "lon", "lat"]).to_numpy(float)
    kind = "matern_space_time" if data.roles["time"] else "matern_ard"
    options = {"cov_fct_shape": 0.5, "gp_approx": "vecchia", "num_parallel_threads": 1}
    model = GPModel(gp_coords=place[train], cov_function=kind, **options)
    model.fit(y=data.y[train], X=design[train])
    return model.predict(gp_coords_pred=place[test], X_pred=design[test])["mu"][:, None]


def held_out(method, data):
    start = time.perf_counter()
    found = np.concatenate([method(data, train, test) for train, test in data.splits])
    truth = np.concatenate([data.y[test] for _, test in data.splits])
    line = {"data": data.name, "method": method.__name__}
    line["RMSE"] = np.sqrt(np.mean((found[:, 0] - truth) ** 2))
    line |= dict(zip(("log score", "covered"), found[:, 1:].mean(axis=0), strict=False))
    return line | {"seconds a fold": (time.perf_counter() - start) / len(data.splits)}


def fields(folder):
    show("AutoField", [held_out(by_field, data) for data in cases(folder)])


def fields_with_trees(folder):
    with_covariates = (data for data in cases(folder) if data.roles["time"] is None)
    show("With a mean_estimator", [held_out(with_trees, data) for data in with_covariates])


def rivals(folder):
    installed = [each for each in (lightgbm, gpboost) if importlib.util.find_spec(each.__name__)]
    methods = [forest_with_kriging, *installed]
    show("Rivals", [held_out(method, data) for data in cases(folder) for method in methods])


def with_covariates(size, count):
    rng = np.random.default_rng(0)
    X = rng.random((size, 2 + count))
    y = field(rng, X[:, :2]) + np.sin(6 * X[:, 2]) + X[:, 3] * X[:, 4] + 0.3 * rng.normal(size=size)
    return AutoField(covariates=list(range(2, 2 + count)), random_state=0), X, y


def stations(count, days):
    rng = np.random.default_rng(0)
    X = np.c_[np.repeat(rng.random((count, 2)), days, axis=0), np.tile(np.arange(days), count)]
    smooth = [field(np.random.default_rng(1), part * [1, 1, 0.1]) for part in np.split(X, count)]
    y = np.concatenate(smooth) + np.repeat(0.5 * rng.normal(size=count), days)
    return AutoField(time=2, random_state=0), X, y + 0.3 * rng.normal(size=len(X))


def speed():
    tables = {
        "500 rows, 12 covariates": with_covariates(500, 12),
        "5,000 rows, 15 covariates": with_covariates(5000, 15),
        "100 stations, 365 days": stations(100, 365),
        "400 stations, 365 days": stations(400, 365),
    }
    # A first fit loads the compiled code.
    model, X, y = with_covariates(100, 3)
    model.set_params(approximation="vecchia", smooth_covariates=True).fit(X, y)
    lines = []
    for name, (model, X, y) in tables.items():
        run = alone(lambda model=model, X=X, y=y: model.fit(X, y).n_evals_)
        lines.append({"table": name, "seconds": run.seconds, "MiB": run.peak_mib})
    show("AutoField's time to fit", lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(__doc__, fields, fields_with_trees, rivals, speed)
