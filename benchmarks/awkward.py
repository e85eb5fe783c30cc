"""AutoField on simulated data of kinds that break spatial models, beside simpler predictors.

Each family gives training rows, and held-out rows of the same kind. Where training rows are wild,
the held-out ones are clean. A family fails if 95% intervals cover under 88%, or if the RMSE is
above 1.1 times GaussianField's or above a constant's.
"""

import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from benchmarks.harness import main, show
from skmvn import AutoField, GaussianField

SEEDS = range(5)
HELD_OUT = 400


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    new: np.ndarray
    truth: np.ndarray
    options: dict = {}


def field(rng, X, length=0.25):
    """A Matern 3/2 field of unit variance, by random Fourier features."""
    frequencies = rng.normal(size=(X.shape[1], 2000)) / np.sqrt(rng.chisquare(3, 2000) / 3) / length
    return np.cos(X @ frequencies + rng.uniform(0, 2 * np.pi, 2000)).sum(axis=1) / np.sqrt(1000)


def split(X, y, **options):
    return Data(X[HELD_OUT:], y[HELD_OUT:], X[:HELD_OUT], y[:HELD_OUT], options)


def plain(rng, link=lambda z: z, size=150, noise=0.3, dimensions=2):
    X = rng.random((size + HELD_OUT, dimensions))
    return split(X, link(field(rng, X) + noise * rng.normal(size=len(X))))


def with_errors(rng, errors):
    """`errors` takes the sites."""
    X = rng.random((200 + HELD_OUT, 2))
    return split(X, field(rng, X) + errors(X))


def at_sites(rng, sites, fine=0.0):
    """Trained at those sites, and tested anywhere in the square."""
    X = np.r_[rng.random((HELD_OUT, 2)), sites]
    return split(X, field(rng, X) + fine * field(rng, X, 0.01) + 0.05 * rng.normal(size=len(X)))


def resampled(data, rows):
    return data._replace(X=data.X[rows], y=data.y[rows])


def readings(rng, n_stations, n_readings, noise, offset=0.0, step=0.0):
    places = rng.random((HELD_OUT + n_stations, 2))
    level = field(rng, places) + offset * rng.normal(size=len(places))
    rows = np.r_[np.arange(HELD_OUT), HELD_OUT + np.repeat(np.arange(n_stations), n_readings)]
    y = level[rows] + noise * rng.normal(size=len(rows))
    return split(places[rows], np.round(y / step) * step if step else y)


def spoilt(rng, change, share, link=lambda z: 10 + z):
    data = plain(rng, link, size=300)
    rows = rng.choice(300, round(300 * share), replace=False)
    data.y[rows] = change(data.y[rows])
    return data


def with_covariates(rng, effect, count=1, size=200, draw=None, new_shift=0.0, noise=0.2, **options):
    X = rng.random((size + HELD_OUT, 2 + count))
    if draw:
        X[:, 2:] = draw(size=(len(X), count))
    X[:HELD_OUT, 2:] += new_shift
    y = effect(X[:, 2:], field(rng, X[:, :2]) + noise * rng.normal(size=len(X)))
    return split(X, y, covariates=list(range(2, 2 + count)), **options)


def lines(rng):
    sites = np.c_[rng.random(3000), (rng.integers(8, size=3000) + 0.5) / 8]
    return at_sites(rng, sites, fine=0.3)


def clusters(rng):
    centres = np.repeat(rng.random((25, 2)), 12, axis=0)
    return at_sites(rng, centres + 0.008 * rng.normal(size=centres.shape), fine=0.3)


def zeros(z, share=0.6):
    return 10 * np.maximum(z - np.quantile(z, share), 0) ** 1.5


def many_inputs(rng):
    X = rng.random((150 + HELD_OUT, 10))
    return split(X, field(rng, X[:, :2], 0.5) + X[:, 2] + 0.1 * rng.normal(size=len(X)))


def stations_over_time(rng):
    places = np.repeat(rng.random((25, 2)), 32, axis=0)
    X = np.c_[places, np.tile(np.arange(32), 25)]
    y = (
        field(rng, X * [1, 1, 0.1])
        + np.repeat(rng.normal(size=25), 32)
        + 0.2 * rng.normal(size=800)
    )
    order = rng.permutation(800)
    return split(X[order], y[order], time=2)


FAMILIES = {
    "plain": plain,
    "no noise": lambda r: plain(r, noise=0),
    "mostly noise": lambda r: plain(r, noise=2),
    "each row twice": lambda r: resampled(plain(r), np.tile(np.arange(150), 2)),
    "bootstrap": lambda r: resampled(plain(r), r.integers(150, size=150)),
    "rounded rows twice": lambda r: resampled(plain(r, np.round), np.tile(np.arange(150), 2)),
    "three rounded readings": lambda r: readings(r, 100, 3, 0.03, offset=0.3, step=0.1),
    "many readings": lambda r: readings(r, 60, 80, 0.7),
    "rounded": lambda r: plain(r, np.round),
    "lines": lines,
    "clusters": clusters,
    "lognormal": lambda r: plain(r, lambda z: np.exp(3 + 2 * z)),
    "skewed left": lambda r: plain(r, lambda z: -np.exp(z)),
    "many zeros": lambda r: plain(r, zeros),
    "some zeros": lambda r: plain(r, lambda z: zeros(z, 0.2)),
    "counts": lambda r: plain(r, lambda z: r.poisson(np.exp(z)) * 1.0),
    "zero or one": lambda r: plain(r, lambda z: (z > np.median(z)) * 1.0),
    "shares": lambda r: plain(r, lambda z: 1 / (1 + np.exp(-3 * z))),
    "capped": lambda r: plain(r, lambda z: np.minimum(z, np.quantile(z, 0.7))),
    "far from zero": lambda r: plain(r, lambda z: 1e6 + z),
    "heavy tails": lambda r: with_errors(r, lambda X: 0.2 * r.standard_t(2.5, len(X))),
    "uneven noise": lambda r: with_errors(r, lambda X: X[:, 0] ** 2 * r.normal(size=len(X))),
    "step": lambda r: with_errors(r, lambda X: 4 * (X[:, 0] > 0.5) + 0.1 * r.normal(size=len(X))),
    "trend": lambda r: with_errors(r, lambda X: 30 * X[:, 0] + 0.1 * r.normal(size=len(X))),
    "hot spot": lambda r: with_errors(r, lambda X: 15 * np.exp(-((X - 0.4) ** 2).sum(1) / 0.01)),
    "times ten": lambda r: spoilt(r, lambda y: 10 * y, 0.02),
    "moved": lambda r: spoilt(r, lambda y: y + r.choice([-1, 1], 9) * r.uniform(5, 15, 9), 0.03),
    "codes": lambda r: spoilt(r, lambda y: -999, 0.01),
    "extrapolated": lambda r: with_covariates(
        r, lambda h, z: 15 - 6.5 * h[:, 0] + 0.1 * z, new_shift=2.5
    ),
    "extrapolated log": lambda r: with_covariates(
        r, lambda h, z: np.exp(2 * h[:, 0] + 0.05 * z), new_shift=1, warp="log"
    ),
    "bent covariate": lambda r: with_covariates(r, lambda h, z: 2 * np.sin(8 * h[:, 0]) + z),
    "skewed covariate": lambda r: with_covariates(
        r, lambda h, z: np.log(h[:, 0]) + z, draw=lambda size: r.lognormal(0, 2, size)
    ),
    "idle covariates": lambda r: with_covariates(r, lambda h, z: z, count=12),
    "ten rows": lambda r: plain(r, size=10),
    "thirty rows": lambda r: plain(r, size=30),
    "one coordinate": lambda r: plain(r, dimensions=1),
    "many inputs": many_inputs,
    "stations over time": stations_over_time,
}


def scores(name, seed):
    """AutoField's coverage, and the mean squared errors of it, of GaussianField and of the mean."""
    warnings.simplefilter("ignore")
    X, y, new, truth, options = FAMILIES[name](np.random.default_rng(seed))
    auto, gaussian = (c(random_state=0, **options).fit(X, y) for c in (AutoField, GaussianField))
    low, high = auto.predict_quantiles(new, [0.025, 0.975]).T
    means = auto.predict(new), gaussian.predict(new), y.mean()
    return np.mean((low <= truth) & (truth <= high)), *(np.mean((m - truth) ** 2) for m in means)


def summary(name):
    covered, auto, gaussian, constant = np.mean([scores(name, seed) for seed in SEEDS], axis=0)
    line = {"family": name, "covered": covered, "RMSE": np.sqrt(auto)}
    line |= {"over Gaussian": np.sqrt(auto / gaussian), "over constant": np.sqrt(auto / constant)}
    is_good = covered >= 0.88 and line["over Gaussian"] <= 1.1 and auto <= constant
    return line | {"verdict": "" if is_good else "fails"}


def families():
    show("Over five seeds", Parallel(2)(map(delayed(summary), FAMILIES)))


if __name__ == "__main__":
    main(__doc__, families)
