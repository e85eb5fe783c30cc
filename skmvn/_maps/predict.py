"""The public function."""

import math
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.typing import Array
from skmvn._events.base import EventEstimator
from skmvn._law.wrappers import has_covariates, layers_of, stations_of
from skmvn._maps.axes import bounding_region, check_size, own_axes, read_region, regular_axes
from skmvn._maps.cells import Cells
from skmvn._maps.columns import Columns
from skmvn._maps.layers import map_of
from skmvn._maps.masks import is_polygons, read_polygons, region_of, within_polygons
from skmvn._tables.arguments import read_levels
from skmvn._tables.column import dates_of
from skmvn._tables.reader import read_vector
from skmvn._tables.reporting import one_warning_a_topic
from skmvn._tables.schema import Schema


def _import_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "predict_grid needs xarray; install it with `pip install xarray`."
        ) from error
    return xarray


def _known_sites(estimator: Any) -> Array:
    """A set's domain, or else the training sites, as the outermost estimator takes them."""
    layers, sites = layers_of(estimator), None
    if hasattr(layers.final, "domain_"):
        sites = layers.given(layers.final._read_domain(layers.final.domain_).numbers())
    elif isinstance(layers.final, EventEstimator):
        sites = layers.given(_known_sites(layers.final.estimator_))
    elif not has_covariates(estimator):
        sites = stations_of(estimator)
    if sites is None:
        raise ValueError(
            "region is None, and the estimator does not tell where its sites were. Give region, "
            "as (west, east, south, north), or like."
        )
    return sites


def _in_days(region: Any) -> Array:
    """A region whose ends may be dates, as numbers."""
    ends = np.array(region, dtype=object)
    counted = [read_vector([end], "region").floats(0)[0] for end in ends.flat]
    return np.reshape(counted, ends.shape)


def _axes(
    estimator: Any, columns: Columns, region: Any, shape: Any, spacing: Any, n_layers: int
) -> list[Array]:
    if len(columns.axes) < columns.size:
        names = columns.names or range(columns.size)
        others = [name for k, name in enumerate(names) if k not in columns.axes]
        raise ValueError(
            f"The estimator has covariates or other columns, {others}, which a bare grid lacks. "
            "Pass like, as a Dataset that holds them."
        )
    if shape is not None and spacing is not None:
        raise ValueError(f"shape={shape!r} and spacing={spacing!r} are both given; give one.")
    if region is not None:
        region = _in_days(region) if columns.schema.keeps_dates else region
        region = read_region(region, columns.size, columns.is_geographic)
    else:
        sites = _known_sites(estimator)[:, columns.axes]
        is_own = hasattr(layers_of(estimator).final, "domain_") and shape is spacing is None
        if is_own and (axes := own_axes(sites, columns.is_geographic)):
            return axes
        region = bounding_region(sites, columns.is_geographic)
    return regular_axes(region, shape, spacing, columns.is_geographic, n_layers)


def _bare_grid(columns: Columns, axes: list[Array]) -> Any:
    """A Dataset of just the coordinates. An axis of dates holds dates."""
    coordinates = {}
    for name, position, axis in zip(columns.axis_names, columns.axes, axes, strict=True):
        is_dated = columns.schema.keeps_dates and position in columns.schema.dates
        coordinates[name] = (
            dates_of(axis, position in columns.schema.durations) if is_dated else axis
        )
    return _import_xarray().Dataset(coords=coordinates)


def _grid_within(
    polygons: Any, estimator: Any, columns: Columns, n_layers: int, **grid: Any
) -> Any:
    """A regular grid, by default over the polygons, with them as its mask."""
    if len(columns.axes) != 2:
        raise ValueError(
            f"like holds polygons, but the estimator has the coordinates {columns.axis_names}, and "
            "not two. Pass a Dataset."
        )
    area = read_polygons(polygons, columns.crs)
    # A set keeps the grid on which its guarantee holds.
    if grid["region"] is None and not hasattr(layers_of(estimator).final, "domain_"):
        grid["region"] = region_of(area, columns.is_geographic)
    axes = _axes(estimator, columns, n_layers=n_layers, **grid)
    is_within = within_polygons(area, axes, columns.crs)
    if not is_within.any():
        raise ValueError(
            f"The polygons of like, with the bounds {area.bounds}, hold no cell of the grid. Check "
            "their CRS and region, or use smaller cells."
        )
    return _bare_grid(columns, axes).assign(mask=(columns.axis_names[::-1], is_within))


def _read_like(like: Any, **others: Any) -> Any:
    xarray = _import_xarray()
    if given := [f"{name}={value!r}" for name, value in others.items() if value is not None]:
        raise ValueError(f"like gives the grid, so {given[0]} has no use; drop one of them.")
    if isinstance(like, xarray.DataArray):
        return like.to_dataset(name=like.name or "values")
    if not isinstance(like, xarray.Dataset):
        raise ValueError(
            f"like must be an xarray Dataset; got a {type(like).__name__}. A DataFrame of cells "
            "becomes one by set_index([northing, easting]).to_xarray(). Polygons serve too."
        )
    return like


def _filled(
    source: Any, cells: Cells, schema: Schema
) -> dict[str, tuple[Any, Array, dict[str, Any]]]:
    """Each layer's dimensions, values and attributes."""
    variables = {}
    for name, layer in source.layers.items():
        sizes = layer.sizes | cells.sizes
        values = np.full(tuple(sizes.values()), layer.blank)
        variables[name] = tuple(sizes), values, {"long_name": layer.long_name}
    n_cells = math.prod(cells.sizes.values())
    for positions, X in cells.rows():
        # Behind a pipeline's steps, or in another library, nothing else would see the raw values.
        schema.warn_of_values(schema.conform(X))
        for (_, values, _), found in zip(variables.values(), source.at(X), strict=True):
            values.reshape(-1, n_cells)[:, positions] = found
    return variables


@one_warning_a_topic()
def predict_grid(
    estimator: Any,
    *,
    region: Any = None,
    shape: Any = None,
    spacing: Any = None,
    like: Any = None,
    quantiles: Any = None,
) -> Any:
    """Predict on a grid, and give a map that plots and saves itself. It needs xarray.

    The cells are predicted a few at a time, so only the result grows with their number. A result
    above 2 GiB is refused at once.

    Parameters
    ----------
    estimator : estimator
        A fitted field, a regressor whose ``predict`` takes ``return_std``, a
        :class:`ConservativeExcursionSet` or a :class:`GPOrthantProbability`, alone or in a Pipeline
        or another wrapper.
    region : array-like, optional
        (west, east, south, north), or the two ends of each coordinate in turn. These are the
        centres of the outermost cells. For geographic data, an east below the west crosses the date
        line, and the longitudes then run on beyond 180. The default is the bounding box of the
        training sites, or of a set's domain.
    shape : int or tuple of int, optional
        The number of cells, as (northward, eastward). By default about 20,000 square ones; for a
        set whose domain is a grid, that grid.
    spacing : float or tuple of float, optional
        In place of `shape`, the distance between cells in the units of X, in the same order.
    like : xarray.Dataset, DataArray or polygons, optional
        In place of those three, a grid that holds each column of X under its name, covariates
        included. A cell stays NaN where any of its variables is NaN or its ``_FillValue``, or where
        one that is no covariate is False, or 0 among ones. A GeoDataFrame, a GeoSeries or a shapely
        polygon masks a regular grid, which by default spans it.
    quantiles : array-like of shape (n_quantiles,), optional
        Levels strictly between 0 and 1.

    Returns
    -------
    xarray.Dataset
        For a field, ``mean`` and ``std`` of a new observation, and any ``quantiles`` along a
        dimension ``quantile``. For an event, each cell's own probability ``coverage``. For a set
        also the boolean ``mask``, which is False in NaN cells, and for either side ``sign``. The
        set's guarantee holds only on its domain; the attribute ``guarantee`` says whether it covers
        this mask. The coordinates follow the CF conventions, with north and then east last. The map
        has the CRS of `like` or of the training points; other degrees are marked as WGS 84.

    Examples
    --------
    >>> from skmvn import GaussianField, predict_grid
    >>> from skmvn.datasets import load_wind
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0).fit(X, y)
    >>> grid = predict_grid(field, region=(-120, -80, 30, 45), spacing=0.5)
    >>> grid["mean"].dims, grid["mean"].shape
    (('latitude', 'longitude'), (31, 81))
    """
    xarray = _import_xarray()
    check_is_fitted(layers_of(estimator).final)
    levels = None if quantiles is None else read_levels(quantiles)
    columns, source = Columns.of(estimator), map_of(estimator, levels)
    n_layers = sum(math.prod(layer.sizes.values()) for layer in source.layers.values())
    is_users = like is not None
    if like is None:
        axes = _axes(estimator, columns, region, shape, spacing, n_layers)
        like = _bare_grid(columns, axes)
    elif is_polygons(like):
        grid = {"region": region, "shape": shape, "spacing": spacing}
        like = _grid_within(like, estimator, columns, n_layers, **grid)
    else:
        like = _read_like(like, region=region, shape=shape, spacing=spacing)
    cells = Cells(like, columns, is_users)
    check_size(list(cells.sizes.values()), n_layers, "Coarsen like")
    variables = _filled(source, cells, columns.schema)
    coordinates, projection = cells.coordinates()
    if projection is not None:
        for _, _, attributes in variables.values():
            attributes["grid_mapping"] = projection
    if levels is not None:
        coordinates["quantile"] = levels
    return xarray.Dataset(variables, coordinates, {"Conventions": "CF-1.8", **source.attributes()})
