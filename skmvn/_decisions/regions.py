"""`predict_regions`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_between, check_choice, check_count
from skmvn._core.parallel import chunks
from skmvn._core.runtime import child_seed, draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._decisions.areas import Regions, read_regions
from skmvn._law.protocol import Law
from skmvn._law.readers import check_joint_law, predicted_law, read_law
from skmvn._tables.arguments import read_levels
from skmvn._tables.reporting import one_warning_a_topic

#: Up to so many pairs of cells within regions, a normal sum's variance is computed exactly.
_MOST_PAIRS = 10**8
#: The cells times the draws that are held at once for a user's function.
_MOST_VALUES = 2**25


def _weight_matrix(regions: Regions, is_total: bool) -> Any:
    """Shape (n_regions, n_cells), sparse by columns. For a mean, each row adds up to 1."""
    sizes = [len(cells) for cells in regions.members]
    cells = np.concatenate(regions.members)
    layout = regions.weights[cells], cells, np.r_[0, np.cumsum(sizes)]
    matrix = sparse.csr_array(layout, shape=(len(sizes), len(regions.weights)))
    if not is_total:
        matrix = sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix
    return matrix.tocsc()


def _normal_sums(law: Law, matrix: Any, levels: Array) -> Array:
    """The rows of the result, from w' mean and w' cov w."""
    mean, std = law.moments()
    spreads = []
    for row in sparse.csr_matrix(matrix):
        # Any threshold gives the covariance. It is in the model's own unit, which is best read
        # from the cell whose variance is furthest above rounding.
        cov = law.joint(0.0, 1.0, row.indices).cov
        largest = cov.diagonal().max()
        weights = row.data * (std[row.indices].max() / np.sqrt(largest) if largest > 0 else 0.0)
        index = np.arange(cov.size)
        variance = sum(
            weights[part] @ cov.block(index[part], index) @ weights
            for part in chunks(cov.size, 512)
        )
        spreads.append(np.sqrt(max(variance, 0.0)))
    centres = matrix @ mean
    return np.column_stack([centres, spreads, centres[:, None] + np.outer(spreads, ndtri(levels))])


def _drawn_sums(
    law: Law, matrix: Any, threshold: float | None, count: int, seed: int
) -> tuple[Array, Array]:
    """The weighted sums of the values, or of their being above `threshold`: means and draws.

    The means come from each cell's own distribution, and so have no sampling error.
    """
    means = np.zeros(matrix.shape[0])
    draws = np.zeros((matrix.shape[0], count))
    for rows, values, marginals in law.draw_chunks(count, seed):
        weights = matrix[:, rows]
        if threshold is None:
            means += weights @ marginals.mean()
            draws += weights @ values
        else:
            means += weights @ (1 - marginals.chance(threshold, -1.0))
            draws += weights @ (values > threshold)
    return means, draws


def _drawn_statistics(
    law: Law, members: list[Array], statistic: Callable[[Array], Any], count: int, seed: int
) -> Array:
    """Shape (n_regions, count): the user's function of each region's values in each draw."""
    draws = np.empty((len(members), count))
    for batch in chunks(count, _MOST_VALUES // law.size):
        fields = np.empty((batch.stop - batch.start, law.size))
        for rows, values, _ in law.draw_chunks(len(fields), child_seed(seed, batch.start)):
            fields[:, rows] = values.T
        for k, cells in enumerate(members):
            found = [statistic(field[cells]) for field in fields]
            if np.ndim(found[0]):
                raise ValueError(
                    f"statistic returned the shape {np.shape(found[0])}; return a number."
                )
            draws[k, batch] = found
    return draws


def _summary(
    law: Law, regions: Regions, statistic: Any, threshold: Any, levels: Array, count: int, seed: int
) -> Array:
    """Shape (n_regions, 2 + n_levels). No region is empty."""
    if callable(statistic):
        draws = _drawn_statistics(law, regions.members, statistic, count, seed)
        means = draws.mean(axis=1)
    else:
        matrix = _weight_matrix(regions, is_total=statistic == "total")
        n_pairs = sum(len(cells) ** 2 for cells in regions.members)
        if law.is_normal and threshold is None and n_pairs <= _MOST_PAIRS:
            return _normal_sums(law, matrix, levels)
        means, draws = _drawn_sums(law, matrix, threshold, count, seed)
    return np.column_stack([means, draws.std(axis=1, ddof=1), np.quantile(draws, levels, axis=1).T])


def _check_statistic(statistic: Any, threshold: Any, weights: Any) -> None:
    if callable(statistic) and weights is not None:
        raise ValueError("weights is given, but a function as statistic gets only values. Drop it.")
    if not callable(statistic):
        check_choice("statistic", statistic, ("mean", "total", "share"))
    if (statistic == "share") != (threshold is not None):
        raise ValueError(
            f"statistic={statistic!r} cannot go with threshold={threshold!r}. A threshold is for "
            "statistic='share', which needs one."
        )
    if threshold is not None:
        check_between("threshold", threshold)


@one_warning_a_topic()
def predict_regions(
    estimator: Any,
    X: Any,
    *,
    by: Any = None,
    weights: Any = None,
    statistic: str | Callable[[Array], float] = "mean",
    threshold: float | None = None,
    quantiles: Any = (0.05, 0.95),
    n_samples: int = 1000,
    include_noise: bool = True,
    random_state: RandomState = None,
) -> Any:
    """Predict a mean, a total or a share over regions, with its uncertainty.

    The errors of nearby cells are correlated, so that uncertainty cannot be read from a map.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of any kind that :class:`ConservativeExcursionSet` takes.
    X : array-like of shape (n_cells, n_features), or an xarray grid
        The cells: a table, or a grid as :func:`predict_grid` takes for ``like``.
    by : array-like of shape (n_cells,), or polygons, optional
        A label for each cell, which may be missing; or a GeoDataFrame or a GeoSeries, in the CRS of
        X. For a grid, labels are a DataArray, an array of its shape or the name of a variable. By
        default all the cells are one region.
    weights : float or array-like of shape (n_cells,), optional
        Such as each cell's area, and for a grid given as `by` is. The default is 1, or for cells in
        degrees the cosine of the latitude.
    statistic : {"mean", "total", "share"} or callable, default="mean"
        The weighted mean or sum of the values; the weighted share of them that is above
        `threshold`; or a function from a vector of one region's values to a number.
    threshold : float, optional
        For ``"share"``, in the units of y.
    quantiles : array-like of shape (n_quantiles,), default=(0.05, 0.95)
        Levels strictly between 0 and 1.
    n_samples : int, default=1000
        The number of whole fields that are drawn, where no exact answer is at hand.
    include_noise : bool, default=True
        Whether the values are what measuring every cell would give. Under a warp or a link, the
        noise-free field is only the median of that, and its total is too low.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    DataFrame
        A row a region, with the statistic's ``mean`` and ``std``, and a column such as ``"5%"`` for
        each quantile. An empty region is NaN, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import GaussianField, predict_regions
    >>> X = np.linspace(0, 1, 12)[:, None]
    >>> field = GaussianField(random_state=0).fit(X, np.sin(5 * X[:, 0]))
    >>> cells = np.linspace(0, 1, 200)[:, None]
    >>> halves = np.where(cells[:, 0] < 0.5, "west", "east")
    >>> predict_regions(field, cells, by=halves).round(1)
            mean  std   5%  95%
    region
    east    -0.4  0.0 -0.4 -0.4
    west     0.7  0.0  0.7  0.7
    """
    import pandas as pd

    check_joint_law(estimator, is_fitted=True)
    _check_statistic(statistic, threshold, weights)
    check_count("n_samples", n_samples, 2)
    check_choice("include_noise", include_noise, (True, False))
    levels = read_levels(quantiles)
    seed = draw_seed(random_state)
    regions = read_regions(estimator, X, by, weights)
    is_filled = np.array(
        [regions.weights[cells].sum() > 0 for cells in regions.members], dtype=bool
    )
    if not is_filled.all():
        warn(
            f"The regions {regions.labels[~is_filled].tolist()[:10]} hold no cell of X with any "
            "weight, so their rows are NaN. Use smaller cells, or drop those regions."
        )
    table = np.full((len(is_filled), 2 + len(levels)), np.nan)
    if is_filled.any():
        filled = regions._replace(members=[regions.members[k] for k in np.flatnonzero(is_filled)])
        with single_threaded_blas():
            read = predicted_law if include_noise else partial(read_law, include_noise=False)
            law = read(estimator, regions.X)
            table[is_filled] = _summary(law, filled, statistic, threshold, levels, n_samples, seed)
    columns = ["mean", "std", *(f"{100 * level:g}%" for level in levels)]
    return pd.DataFrame(table, index=regions.labels, columns=columns)
