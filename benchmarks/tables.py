"""What reading and checking a table costs a prediction of a million rows.

The field is the cheapest that is of any use: 100 sites, and the mean alone.
"""

import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import show
from skmvn import GaussianField
from skmvn._tables.schema import Schema, read_like_training

N_ROWS, N_SITES, N_RUNS = 1_000_000, 100, 7


def tables(size):
    """For each kind of table: the table, and its covariates."""
    rng = np.random.default_rng(size)
    plane = pd.DataFrame(rng.random((size, 2)), columns=["x", "y"])
    days = pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(rng.integers(365, size=size), "D")
    mixed = plane.assign(height=rng.random(size), soil=rng.choice(list("abc"), size), day=days)
    covariates = ["height", "soil", "day"]
    out = {
        "NumPy": (np.ascontiguousarray(plane), None),
        "pandas": (plane, None),
        "pandas, with a number, a label and a date": (mixed, covariates),
    }
    try:
        import polars
    except ImportError:
        return out
    return out | {"polars, with the same": (polars.from_pandas(mixed), covariates)}


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def checks(field, X):
    """The seconds of the checks alone, on a table that is read already."""
    schema = Schema.of(field)
    table = schema.conform(read_like_training(field, X))
    return seconds(partial(schema.warn_of_values, table))


def run():
    rows, large = [], tables(N_ROWS)
    for kind, (X, covariates) in tables(N_SITES).items():
        y = np.sin(5 * np.asarray(X)[:, 0].astype(float))
        field = GaussianField(nu=1.5, covariates=covariates, optimizer=None).fit(X, y)
        new = large[kind][0]
        whole = np.median([seconds(partial(field.predict, new)) for _ in range(N_RUNS)])
        own = np.median([checks(field, new) for _ in range(N_RUNS)])
        rows.append({"table": kind, "predict, s": whole, "checks, s": own, "share": own / whole})
    show("A prediction of a million rows", rows)


if __name__ == "__main__":
    run()
