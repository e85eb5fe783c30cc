"""A small survey, the forms in which users hold it, and fields that need no search."""

import warnings
from contextlib import contextmanager

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr

from skmvn import GaussianField, InputWarning

PARAMS = {"location": 10.0, "scale": 1.0, "length_scale": 0.3, "nugget": 0.05}


def given(length_scale=0.3, **options):
    """With covariates, the location is found together with their coefficients."""
    params = PARAMS | {"length_scale": length_scale}
    if options.get("covariates"):
        del params["location"]
    return GaussianField(nu=1.5, params=params, optimizer=None, random_state=0, **options)


def survey(size=60, seed=0):
    """Sites of the unit square with a height and a soil, and y near 10."""
    rng = np.random.default_rng(seed)
    x, y, height = rng.random((3, size))
    soil = np.resize(["clay", "loam", "sand"], size)
    z = 10 + np.sin(6 * x) + y + 2 * height + (soil == "sand") + 0.2 * rng.standard_normal(size)
    return pd.DataFrame({"x": x, "y": y, "height": height, "soil": soil}), z


def points(frame, east="x", north="y", crs=None):
    geometry = gpd.points_from_xy(frame[east], frame[north], crs=crs)
    return gpd.GeoDataFrame(frame.drop(columns=[east, north]), geometry=geometry)


#: Each turns a DataFrame into another kind of table that has its column names.
NAMED = {
    "pandas, labelled rows": lambda frame: frame.set_axis([f"s{k}" for k in range(len(frame))]),
    "pandas, nullable": lambda frame: frame.convert_dtypes(),
    "pandas, arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "pandas, objects": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
    "polars, lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow, batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "xarray, dataset": lambda frame: frame.to_xarray(),
    "xarray, array": lambda frame: xr.DataArray(frame, dims=("site", "feature")),
    "records": lambda frame: frame.to_records(index=False),
}
#: And these into one that has none.
UNNAMED = {
    "lists": lambda frame: frame.to_numpy().tolist(),
    "masked": lambda frame: np.ma.array(frame.to_numpy(), mask=False),
    "fortran": lambda frame: np.asfortranarray(frame.to_numpy()),
}
VECTORS = {
    "list": list,
    "pandas": pd.Series,
    "nullable": lambda values: pd.Series(values).convert_dtypes(),
    "polars": pl.Series,
    "arrow": pa.array,
    "arrow, chunked": lambda values: pa.chunked_array([values[:7], values[7:]]),
    "xarray": xr.DataArray,
    "masked": lambda values: np.ma.array(values, mask=False),
}


@contextmanager
def input_warnings():
    """A list that, after the block, holds the text of each InputWarning given in it."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(each.message) for each in caught if each.category is InputWarning]
