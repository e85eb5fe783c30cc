"""Two checks of a fitted field as a stochastic generator (Cao et al. 2021, section 5.3)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import kurtosis, rankdata, skew
from sklearn.utils import Bunch

from skmvn._core.checks import check_between, check_count
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._law.readers import read_law
from skmvn._tables.arguments import flattened, read_y
from skmvn._tables.table import RowIndex

_MOST_PAIRS = 300_000


def _simulations(estimator: Any, X: Any, y: Any, count: int, seed: int) -> tuple[Array, Array]:
    """The sites in the metric's units, and the data beside free simulations, one column each."""
    check_count("n_simulations", count, 4)
    sites, draws = read_law(estimator, X).free_draws(count, draw_seed(seed))
    values = read_y(flattened(y), RowIndex.of(X, len(sites)))
    if len(values) < 3:
        raise ValueError(f"y has {len(values)} values; give at least 3.")
    return sites, np.column_stack([values, draws])


def _pairs(size: int, seed: int) -> tuple[Array, Array]:
    if size * (size - 1) // 2 <= _MOST_PAIRS:
        first, second = np.triu_indices(size, 1)
        return first, second
    first, step = np.random.default_rng(seed).integers([[0], [1]], size, (2, _MOST_PAIRS))
    return first, (first + step) % size


def modified_band_depth(curves: Array) -> Array:
    """The share of pairs of curves that enclose each, averaged along it (Sun et al. 2012)."""
    count = len(curves)
    below, above = rankdata(curves, "min", axis=0) - 1, count - rankdata(curves, "max", axis=0)
    return 1 - np.mean(below * (below - 1) + above * (above - 1), axis=1) / (count * (count - 1))


def functional_boxplot(curves: Array) -> dict[str, Array]:
    """Sun and Genton's (2011) boxplot of curves, given one a row."""
    depth = modified_band_depth(curves)
    deepest = curves[np.argsort(-depth, kind="stable")[: (len(curves) + 1) // 2]]
    low, high = deepest.min(axis=0), deepest.max(axis=0)
    is_outlier = ((curves < low - 1.5 * (high - low)) | (curves > high + 1.5 * (high - low))).any(
        axis=1
    )
    envelope = np.array([curves[~is_outlier].min(axis=0), curves[~is_outlier].max(axis=0)])
    return {
        "depth": depth,
        "median": deepest[0],
        "central": np.array([low, high]),
        "envelope": envelope,
        "outliers": is_outlier,
    }


def semivariogram_check(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    n_simulations: int = 100,
    n_bins: int = 15,
    max_distance: float | None = None,
    random_state: RandomState = None,
) -> Bunch:
    """Set the data's semivariogram within a functional boxplot of simulated ones.

    Parameters
    ----------
    estimator : estimator
        A fitted field, or a Pipeline that ends in one.
    X : array-like of shape (n_sites, n_features)
        The sites. Beyond 300,000 pairs, a random sample of pairs is used.
    y : array-like of shape (n_sites,)
        The observed values.
    n_simulations : int, default=100
        The number of unconditional simulations.
    n_bins : int, default=15
        The number of distance bins. Empty ones are left out.
    max_distance : float, optional
        Where the bins end, in the metric's units. By default, half the largest distance.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    Bunch
        ``distances`` and the ``empirical`` semivariogram; the ``simulated`` ones, a row each, with
        their modified band ``depth`` and a mask of ``outliers``; the ``median`` curve; the lower
        and upper edges of the ``central`` half and of the ``envelope`` without outliers; and
        ``inside``, whether the data lie within that envelope in each bin.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.model_selection import semivariogram_check
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0).fit(X, y)
    >>> semivariogram_check(field, X, y, random_state=0).simulated.shape
    (100, 15)
    """
    check_count("n_bins", n_bins)
    check_between("max_distance", 1.0 if max_distance is None else max_distance, 0)
    seed = draw_seed(random_state)
    sites, fields = _simulations(estimator, X, y, n_simulations, seed)
    first, second = _pairs(len(sites), seed)
    distance = np.linalg.norm(sites[first] - sites[second], axis=1)
    edges = np.linspace(0, max_distance or distance.max() / 2, n_bins + 1)
    bins = np.searchsorted(edges[1:], distance)
    members = [np.flatnonzero(bins == k) for k in np.unique(bins[bins < n_bins])]
    if not members:
        raise ValueError(f"No two sites lie within max_distance={edges[-1]:g}; raise it.")
    curves = np.column_stack(
        [0.5 * np.mean((fields[first[m]] - fields[second[m]]) ** 2, axis=0) for m in members]
    )
    box = functional_boxplot(curves[1:])
    inside = (box["envelope"][0] <= curves[0]) & (curves[0] <= box["envelope"][1])
    distances = np.array([distance[m].mean() for m in members])
    return Bunch(
        distances=distances, empirical=curves[0], simulated=curves[1:], inside=inside, **box
    )


def moment_check(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    n_simulations: int = 100,
    interval: float = 0.9,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Set the data's first four moments beside their intervals over simulations.

    Parameters
    ----------
    estimator, X, y, n_simulations, random_state
        As in :func:`semivariogram_check`.
    interval : float, default=0.9
        The share of the simulations that an interval holds.

    Returns
    -------
    DataFrame
        Rows ``mean``, ``variance``, ``skewness`` and ``kurtosis`` (3 for a normal law); columns
        ``observed``, ``lower``, ``upper`` and ``inside``.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.model_selection import moment_check
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = GaussianField(metric="geographic", random_state=0).fit(X, y)
    >>> bool(moment_check(field, X, y, random_state=0).loc["mean", "inside"])
    True
    """
    check_between("interval", interval, 0, 1)
    fields = _simulations(estimator, X, y, n_simulations, draw_seed(random_state))[1]
    moments = np.array(
        [fields.mean(axis=0), fields.var(axis=0), skew(fields), kurtosis(fields, fisher=False)]
    )
    lower, upper = np.quantile(moments[:, 1:], [(1 - interval) / 2, (1 + interval) / 2], axis=1)
    observed = moments[:, 0]
    columns = {
        "observed": observed,
        "lower": lower,
        "upper": upper,
        "inside": (lower <= observed) & (observed <= upper),
    }
    return pd.DataFrame(columns, index=["mean", "variance", "skewness", "kurtosis"])
