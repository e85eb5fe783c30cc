"""Held-out scores on public spatial data, beside other libraries, on one core.

The manual says where each data set is published, and what the folder must hold.
"""

import importlib.util
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from benchmarks.harness import alone, main, median_run, peer, show
from skmvn import AutoField, GaussianField, SkewNormalField
from skmvn.datasets import load_wind

#: The midpoints of equal shares, over which the pinball loss averages to half the CRPS.
LEVELS = (np.arange(100) + 0.5) / 100
FILES = [
    ("meuse", "zinc"),
    ("jura", "Cd"),
    ("jura", "Co"),
    ("sic97", "rainfall"),
    ("sic2004", "dayx"),
    ("sic2004", "joker"),
    ("parana", "rainfall"),
]


def folds(size):
    return list(KFold(5, shuffle=True, random_state=0).split(np.arange(size)))


def data_sets(folder):
    """For each name: X, y, the splits and the metric."""
    for name, target in FILES:
        table = pd.read_csv(folder / f"{name}.csv")
        splits = folds(len(table))
        if "split" in table:
            splits = [
                (np.flatnonzero(table.split == "train"), np.flatnonzero(table.split != "train"))
            ]
        X, y = table[["x", "y"]].to_numpy(float), table[target].to_numpy(float)
        yield f"{name} {target}", X, y, splits, "euclidean"
    X, y = load_wind(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    yield "wind, 700 sites", X, y, [(order[:700], order[700:])], "geographic"
    X, y = load_wind("stations", return_X_y=True)
    yield "stations", X, y, folds(len(y)), "geographic"
    rng = np.random.default_rng(0)
    X = rng.random((1150, 2))
    y = np.linalg.cholesky(Matern(0.2, nu=1.5)(X) + 0.05 * np.eye(1150)) @ rng.normal(size=1150)
    yield "simulated, 150 sites", X, y, [(np.arange(150), np.arange(150, 1150))], "euclidean"


def by_field(cls, X, y, new, truth, metric):
    """The means, the quantiles at LEVELS, and the log densities of the truth."""
    field = cls(metric=metric, random_state=0).fit(X, y)
    quantiles = field.predict_quantiles(new, LEVELS)
    return field.predict(new), quantiles, field.log_predictive_density(new, truth)


def by_peer(predict, X, y, new, truth, metric):
    """Peers get centred and scaled data, with a degree of longitude at its mean length."""
    aspect = [np.cos(np.radians(X[:, 1].mean())) if metric == "geographic" else 1, 1]
    origin, unit = X.mean(axis=0), np.linalg.norm(np.ptp(X * aspect, axis=0)) / np.array(aspect)
    mean, std = predict((X - origin) / unit, (y - y.mean()) / y.std(), (new - origin) / unit)
    mean, std = y.mean() + y.std() * np.asarray(mean), y.std() * np.asarray(std)
    return mean, norm.ppf(LEVELS, mean[:, None], std[:, None]), norm.logpdf(truth, mean, std)


def scikit_learn(X, y, new):
    kernel = ConstantKernel() * Matern(0.2, nu=1.5) + WhiteKernel(0.1)
    regressor = GaussianProcessRegressor(kernel, n_restarts_optimizer=2, random_state=0)
    return regressor.fit(X, y).predict(new, return_std=True)


def pykrige(X, y, new):
    from pykrige import OrdinaryKriging

    kriging = OrdinaryKriging(*X.T, y, variogram_model="exponential", nlags=15, weight=True)
    mean, variance = kriging.execute("points", *new.T)
    return mean, np.sqrt(variance)


def gpboost(X, y, new):
    from gpboost import GPModel

    model = GPModel(gp_coords=X, cov_function="matern", cov_fct_shape=1.5, num_parallel_threads=1)
    model.fit(y=y, X=np.ones((len(y), 1)))
    found = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_var=True)
    return found["mu"], np.sqrt(found["var"])


def methods():
    out = {
        cls.__name__: partial(by_field, cls) for cls in (GaussianField, SkewNormalField, AutoField)
    }
    out["scikit-learn"] = partial(by_peer, scikit_learn)
    installed = [each for each in (pykrige, gpboost) if importlib.util.find_spec(each.__name__)]
    return out | {each.__name__: partial(by_peer, each) for each in installed}


def crps(quantiles, truth):
    errors = truth[:, None] - quantiles
    return 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


def held_out(method, X, y, splits, metric):
    parts = [method(X[train], y[train], X[test], y[test], metric) for train, test in splits]
    mean, quantiles, log_density = map(np.concatenate, zip(*parts, strict=True))
    truth = np.concatenate([y[test] for _, test in splits])
    return log_density.mean(), crps(quantiles, truth), np.sqrt(np.mean((mean - truth) ** 2))


def classic(folder):
    gains, ratios = [], []
    for name, *data in data_sets(folder):
        scores = {label: held_out(method, *data) for label, method in methods().items()}
        base, best = scores.pop("GaussianField"), scores["AutoField"]
        gains.append({"data": name, "log score": base[0]})
        gains[-1] |= {label: score[0] - base[0] for label, score in scores.items()}
        ratios.append({"data": name, "CRPS": best[1] / base[1], "RMSE": best[2] / base[2]})
    table = show("GaussianField's log score a site, and what others gain over it", gains)
    print(table.drop(columns=["data", "log score"]).mean().round(3).to_string())
    show("AutoField over GaussianField", ratios)


def satellite(folder):
    table = pd.read_csv(folder / "satellite.csv.gz")
    X, y = table[["lon", "lat"]].to_numpy(), table.temperature.to_numpy()
    is_train = (table.split == "train").to_numpy()
    truth, lines = y[~is_train], []

    def run(cls):
        field = cls(metric="geographic", random_state=0).fit(X[is_train], y[is_train])
        return field, field.predict(X[~is_train], return_std=True)[0]

    for cls in (GaussianField, AutoField):
        found = alone(partial(run, cls))
        field, mean = found.result
        quantiles = field.predict_quantiles(X[~is_train], np.r_[0.025, 0.975, LEVELS])
        low, high = quantiles[:, :2].T
        miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
        line = {"MAE": np.abs(mean - truth).mean(), "RMSE": np.sqrt(np.mean((mean - truth) ** 2))}
        line |= {"CRPS": crps(quantiles[:, 2:], truth), "interval": np.mean(high - low + 40 * miss)}
        line |= {"covered": np.mean(miss == 0), "seconds": found.seconds, "MiB": found.peak_mib}
        lines.append({"method": cls.__name__, **line})
    if found := peer("GpGp-predict", np.c_[X, y, is_train]):
        line = dict(zip(("MAE", "RMSE"), found.result, strict=True))
        lines.append({"method": "GpGp", **line, "seconds": found.seconds, "MiB": found.peak_mib})
    show("The satellite benchmark: a fit, and means with deviations", lines)


def gaussian_by_gpboost(X, y):
    from gpboost import GPModel

    sparse = {"gp_approx": "vecchia", "num_neighbors": 30} if len(y) > 1200 else {}
    model = GPModel(gp_coords=X, cov_function="exponential", num_parallel_threads=1, **sparse)
    model.fit(y=y, X=np.ones((len(y), 1)))
    return [-model.get_current_neg_log_likelihood()]


def satellite_sample(folder, size):
    table = pd.read_csv(folder / "satellite.csv.gz").query("split == 'train'")
    table = table.sample(frac=1, random_state=0)[:size]
    return table[["lon", "lat"]].to_numpy(), table.temperature.to_numpy()


def gaussian_fits(folder):
    lines = []
    for size in (200, 1000, 3000, 20_000):
        X, y = satellite_sample(folder, size)
        field = GaussianField(nu=0.5, random_state=0)
        runs = {"skmvn": median_run([lambda f=field, X=X, y=y: [f.fit(X, y).log_likelihood_]] * 3)}
        if importlib.util.find_spec("gpboost"):
            # Its import and first call are no part of a fit.
            gaussian_by_gpboost(X[:50], y[:50])
            runs["GPBoost"] = alone(partial(gaussian_by_gpboost, X, y))
        runs["GpGp"] = peer("GpGp-fit", np.c_[X, y])
        for name, run in runs.items():
            if run:
                lines.append(
                    {"sites": size, "by": name, "seconds": run.seconds, "MiB": run.peak_mib}
                )
                lines[-1]["log likelihood"] = f"{run.result[0]:.1f}"
    show("An exponential Gaussian field on satellite sites", lines)


def skewed_fits(folder):
    lines = []
    for size in (1000, 3000, 105_569):
        field = SkewNormalField(metric="geographic", random_state=0)
        run = alone(partial(field.fit, *satellite_sample(folder, size)))
        lines.append({"sites": size, "seconds": run.seconds, "MiB": run.peak_mib})
        lines[-1]["log likelihood"] = f"{run.result.log_likelihood_:.1f}"
    show("SkewNormalField on satellite sites", lines)


if __name__ == "__main__":
    AutoField(approximation="vecchia").fit(*load_wind("stations", return_X_y=True)).predict(
        [[0, 0]]
    )
    SkewNormalField(approximation="vecchia").fit(
        *(part[:60] for part in load_wind(return_X_y=True))
    )
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(__doc__, classic, satellite, gaussian_fits, skewed_fits)
