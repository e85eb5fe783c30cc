"""`predict_grid`.

Whatever the arguments, the grid first becomes a Dataset. Its variables are matched to the columns
of X, and its unmasked cells are predicted in chunks into arrays that are allocated once.
"""

import math
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmvn._core.typing import Array
from skmvn._events.base import EventEstimator
from skmvn._law.wrappers import has_covariates, layers_of, stations_of
from skmvn._maps.axes import (
    axes_of_full_grid,
    bounding_region,
    check_size,
    read_region,
    regular_axes,
)
from skmvn._maps.cells import Cells
from skmvn._maps.columns import Columns
from skmvn._maps.layers import CoverageMap, FieldMap, map_of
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


def _has_domain(estimator: Any) -> bool:
    """Whether the estimator is a fitted excursion set."""
    return hasattr(layers_of(estimator).final, "domain_")


def _known_sites(estimator: Any) -> Array:
    """Return a set's domain, or else the training sites, as the outermost estimator takes them."""
    wrapping = layers_of(estimator)
    final = wrapping.final
    sites = None
    if _has_domain(estimator):
        sites = wrapping.inverse_transform(final._read_domain(final.domain_).numbers())
    elif isinstance(final, EventEstimator):
        sites = wrapping.inverse_transform(_known_sites(final.estimator_))
    elif not has_covariates(estimator):
        sites = stations_of(estimator)
    if sites is None:
        raise ValueError(
            "region is None, and the estimator does not tell where its sites were. Give region, "
            "as (west, east, south, north), or like."
        )
    return sites


def _in_days(region: Any) -> Array:
    """Convert any dates among a region's ends to numbers of days."""
    ends = np.array(region, dtype=object)
    numbers = [read_vector([end], "region").floats(0)[0] for end in ends.flat]
    return np.reshape(numbers, ends.shape)


def _grid_axes(
    estimator: Any, columns: Columns, region: Any, shape: Any, spacing: Any, n_layers: int
) -> list[Array]:
    """Return the cells' centres along each axis, from the arguments of `predict_grid`."""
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
        if columns.schema.keeps_dates:
            region = _in_days(region)
        region = read_region(region, columns.size, columns.is_geographic)
    else:
        sites = _known_sites(estimator)[:, columns.axes]
        if _has_domain(estimator) and shape is None and spacing is None:
            domain_axes = axes_of_full_grid(sites, columns.is_geographic)
            if domain_axes:
                return domain_axes
        region = bounding_region(sites, columns.is_geographic)
    return regular_axes(region, shape, spacing, columns.is_geographic, n_layers)


def _bare_grid(columns: Columns, axes: list[Array]) -> Any:
    """Build a Dataset of just the coordinates. An axis that counts days becomes dates again."""
    schema = columns.schema
    coordinates = {}
    for name, position, axis in zip(columns.axis_names, columns.axes, axes, strict=True):
        if schema.keeps_dates and position in schema.dates:
            coordinates[name] = dates_of(axis, position in schema.durations)
        else:
            coordinates[name] = axis
    return _import_xarray().Dataset(coords=coordinates)


def _grid_within(
    polygons: Any,
    estimator: Any,
    columns: Columns,
    region: Any,
    shape: Any,
    spacing: Any,
    n_layers: int,
) -> Any:
    """Build a regular grid that the polygons mask. By default it spans them."""
    if len(columns.axes) != 2:
        raise ValueError(
            f"like holds polygons, but the estimator has the coordinates {columns.axis_names}, and "
            "not two. Pass a Dataset."
        )
    area = read_polygons(polygons, columns.crs)
    # A set's default grid stays that of its domain, on which its guarantee holds.
    if region is None and not _has_domain(estimator):
        region = region_of(area, columns.is_geographic)
    axes = _grid_axes(estimator, columns, region, shape, spacing, n_layers)
    is_within = within_polygons(area, axes, columns.crs)
    if not is_within.any():
        raise ValueError(
            f"The polygons of like, with the bounds {area.bounds}, hold no cell of the grid. Check "
            "their CRS and region, or use smaller cells."
        )
    return _bare_grid(columns, axes).assign(mask=(columns.axis_names[::-1], is_within))


def _read_like(like: Any, **grid_arguments: Any) -> Any:
    """Return `like` as a Dataset. The other arguments that define a grid must be None."""
    xarray = _import_xarray()
    for name, value in grid_arguments.items():
        if value is not None:
            raise ValueError(
                f"like gives the grid, so {name}={value!r} has no use; drop one of them."
            )
    if isinstance(like, xarray.DataArray):
        return like.to_dataset(name=like.name or "values")
    if not isinstance(like, xarray.Dataset):
        raise ValueError(
            f"like must be an xarray Dataset; got a {type(like).__name__}. A DataFrame of cells "
            "becomes one by set_index([northing, easting]).to_xarray(). Polygons serve too."
        )
    return like


def _predict_layers(
    predictor: FieldMap | CoverageMap, cells: Cells, schema: Schema
) -> dict[str, tuple[Any, Array, dict[str, Any]]]:
    """Predict every unmasked cell. Return each layer as xarray's (dims, values, attributes)."""
    variables = {}
    for name, layer in predictor.layers.items():
        sizes = layer.sizes | cells.sizes
        values = np.full(tuple(sizes.values()), layer.fill_value)
        variables[name] = (tuple(sizes), values, {"long_name": layer.long_name})
    n_cells = math.prod(cells.sizes.values())
    for positions, X in cells.rows():
        # A pipeline's steps or another library's regressor would not check the raw values.
        schema.warn_of_values(schema.conform(X))
        for (_, values, _), predicted in zip(variables.values(), predictor.at(X), strict=True):
            values.reshape(-1, n_cells)[:, positions] = predicted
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
    columns = Columns.of(estimator)
    predictor = map_of(estimator, levels)
    n_layers = sum(math.prod(layer.sizes.values()) for layer in predictor.layers.values())

    if like is None:
        axes = _grid_axes(estimator, columns, region, shape, spacing, n_layers)
        grid = _bare_grid(columns, axes)
    elif is_polygons(like):
        grid = _grid_within(like, estimator, columns, region, shape, spacing, n_layers)
    else:
        grid = _read_like(like, region=region, shape=shape, spacing=spacing)
    cells = Cells(grid, columns, is_from_user=like is not None)
    check_size(list(cells.sizes.values()), n_layers, "Coarsen like")

    variables = _predict_layers(predictor, cells, columns.schema)
    coordinates, projection = cells.coordinates()
    if projection is not None:
        for _, _, attributes in variables.values():
            attributes["grid_mapping"] = projection
    if levels is not None:
        coordinates["quantile"] = levels
    map_attributes = {"Conventions": "CF-1.8", **predictor.attributes()}
    return xarray.Dataset(variables, coordinates, map_attributes)
