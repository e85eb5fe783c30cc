"""Stations over time: Vecchia's approximation beside dense algebra, under a sum of five terms.

The manual says where each data set is published.
"""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.harness import main, show
from skmvn import GaussianField
from skmvn.kernels import Matern, Same

#: For each file: its covariates, and the last time that is used.
FILES = {
    "ny_ozone": (["maxtemp", "wdsp", "rh"], 62),
    "ne_temp": (["elev"], 12),
    "irish_wind": ([], 200),
}


def station_kernel(place):
    space, when, station = Matern(place, nu=0.5), Matern("t", nu=0.5), Same(place)
    return space * when + space + when + station + station * when


def scores(field, X, y, is_new):
    start = time.perf_counter()
    mean, std = field.fit(X[~is_new], y[~is_new]).predict(X[is_new], return_std=True)
    errors = mean - y[is_new]
    return {
        "rmse": np.sqrt(np.mean(errors**2)),
        "covered by 90%": np.mean(np.abs(errors) < 1.645 * std),
        "seconds": time.perf_counter() - start,
    }


def solvers(folder):
    """A fifth of the rows are held out at random. Each solver makes its own fit."""
    rows = []
    for name, (covariates, last) in FILES.items():
        table = pd.read_csv(folder / f"{name}.csv.gz").dropna().query(f"t <= {last}")
        place = ["lon", "lat"] if "lon" in table else ["x", "y"]
        X, y = table[[*place, "t", *covariates]], table.value.to_numpy()
        is_new = np.random.default_rng(0).random(len(y)) < 0.2
        field = GaussianField(
            kernel=station_kernel(place),
            metric="geographic" if "lon" in table else "euclidean",
            covariates=covariates,
            approximation="vecchia",
            random_state=0,
        )
        label = {"data": name, "rows": np.sum(~is_new)}
        rows.append(label | {"solver": "vecchia"} | scores(field, X, y, is_new))
        dense = clone(field).set_params(approximation="dense")
        rows.append(label | {"solver": "dense"} | scores(dense, X, y, is_new))
    show("Stations over time", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, solvers)
