"""Kernels beside their covariances in plain NumPy, on a table of stations and days."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.gaussian_process import kernels as sk

from skmvn.kernels import Matern, Periodic, Same, Smooth
from tests.field.models import stretch_of
from tests.field.recipes import Linear


def readings(n_stations, n_days, seed=0, first_station=0):
    """Each station on each day, with a height that varies from row to row."""
    rng = np.random.default_rng(seed)
    station, day = np.divmod(np.arange(n_stations * n_days), n_days)
    x, y = (rng.random((2, n_stations)) * [[30], [20]])[:, station]
    names = [f"s{first_station + k}" for k in station]
    height = rng.random(len(day))
    return pd.DataFrame({"x": x, "y": y, "day": 3.0 * day, "station": names, "height": height})


def matern(a, b, columns, length, nu):
    return sk.Matern(length, nu=nu)(a[columns], b[columns])


def periodic(a, b, length):
    lag = a.day.to_numpy()[:, None] - b.day.to_numpy()
    return np.exp(-2 * np.sin(np.pi * lag / 7) ** 2 / length**2)


def same(a, b, *columns):
    return np.prod([a[c].to_numpy()[:, None] == b[c].to_numpy() for c in columns], axis=0)


def rotated(a, b):
    stretch = stretch_of(3, 40)
    return sk.Matern(9, nu=1.5)(a[XY].to_numpy() @ stretch, b[XY].to_numpy() @ stretch)


def smooth(a, b):
    """Tamed by the quantiles of the training table, with an indicator for each of its stations."""
    training = readings(8, 5)
    low, median, high = np.quantile(training.height, [0.1, 0.5, 0.9])

    def inputs(table):
        tamed = 2 * np.arcsinh((table.height - median) / (high - low) * 2.563 / 2)
        indicators = table.station.to_numpy()[:, None] == np.unique(training.station)
        return np.c_[tamed / 1.5, indicators / np.sqrt(2) / 0.8]

    return 4 * sk.Matern(1, nu=1.5)(inputs(a), inputs(b))


class Case(NamedTuple):
    kernel: object
    covariance: Callable


XY = ["x", "y"]
SPACE = Matern(XY, nu=1.5, length_scale=9, scale=2)
TIME = Matern("day", nu=0.5, length_scale=5, scale=1)
CASES = {
    "matern": Case(
        Matern([*XY, "day"], nu=2.5, length_scale=8, scale=2),
        lambda a, b: 4 * matern(a, b, [*XY, "day"], 8, 2.5),
    ),
    "axes": Case(
        Matern(["day", "height", "x"], nu=0.9, length_scale=[5, 0.5, 9], scale=2),
        lambda a, b: 4 * matern(a, b, ["day", "height", "x"], [5, 0.5, 9], 0.9),
    ),
    "rotated, two scales": Case(
        Matern(XY, nu=1.5, length_scale=9, scale=2, ratio=3, angle=40)
        + Matern(XY, nu=0.5, length_scale=2, scale=0.7),
        lambda a, b: 4 * rotated(a, b) + 0.49 * matern(a, b, XY, 2, 0.5),
    ),
    "periodic": Case(
        Periodic("day", 7, length_scale=0.8, scale=1.5), lambda a, b: 2.25 * periodic(a, b, 0.8)
    ),
    "same": Case(
        Same("station", scale=1.5) + Same(["day", "x"], scale=0.5) + Same(2, scale=0.8),
        lambda a, b: (
            2.25 * same(a, b, "station") + 0.25 * same(a, b, "day", "x") + 0.64 * same(a, b, "day")
        ),
    ),
    "smooth": Case(Smooth(["height", "station"], length_scale=[1.5, 0.8], scale=2), smooth),
    "product": Case(
        SPACE * Matern("day", nu=0.5, length_scale=5, scale=0.5),
        lambda a, b: matern(a, b, XY, 9, 1.5) * matern(a, b, ["day"], 5, 0.5),
    ),
    "product of sums": Case(
        (SPACE + Same("station", scale=0.6))
        * (TIME + Periodic("day", 7, length_scale=1, scale=0.5)),
        lambda a, b: (
            (4 * matern(a, b, XY, 9, 1.5) + 0.36 * same(a, b, "station"))
            * (matern(a, b, ["day"], 5, 0.5) + 0.25 * periodic(a, b, 1))
        ),
    ),
    "the recipe's": Case(
        Linear(["height", "day"], scale=0.3) + SPACE,
        lambda a, b: (
            0.09 * a[["height", "day"]].to_numpy() @ b[["height", "day"]].to_numpy().T
            + 4 * matern(a, b, XY, 9, 1.5)
        ),
    ),
    "scikit-learn": Case(
        3 * sk.RationalQuadratic(9, 0.7) * TIME
        + sk.ConstantKernel(0.01) * sk.DotProduct(2.0, "fixed")
        + Same(["station", "height"], scale=0.3),
        lambda a, b: (
            3 * sk.RationalQuadratic(9, 0.7)(a[XY], b[XY]) * matern(a, b, ["day"], 5, 0.5)
            + 0.01 * (4 + a[XY].to_numpy() @ b[XY].to_numpy().T)
            + 0.09 * same(a, b, "station", "height")
        ),
    ),
}
