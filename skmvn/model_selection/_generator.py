"""Two checks of a fitted field as a stochastic generator (Cao et al. 2021, section 5.3)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import kurtosis, rankdata, skew
from sklearn.utils import Bunch

from skmvn._core.checks import check_between, check_count
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._law.readers import read_measurements
from skmvn._tables.arguments import flattened

#: A semivariogram uses at most this many pairs of sites, which bounds its time and memory.
_MAX_PAIRS = 300_000
#: A curve is an outlier if it leaves the central band by more than this many times its width.
_WHISKER_FACTOR = 1.5


def _data_and_simulations(
    estimator: Any, X: Any, y: Any, n_simulations: int, seed: int, **sizes: Any
) -> tuple[Array, Array]:
    """Return the sites in the metric's units, and fields of shape (n_sites, 1 + n_simulations).

    The first column is y, and the others are unconditional simulations.
    """
    check_count("n_simulations", n_simulations, 4)
    law, values = read_measurements(estimator, X, flattened(y), **sizes)
    sites, draws = law.unconditional_draws(n_simulations, draw_seed(seed))
    if len(values) < 3:
        raise ValueError(f"y has {len(values)} values; give at least 3.")
    return sites, np.column_stack([values, draws])


def _site_pairs(n_sites: int, seed: int) -> tuple[Array, Array]:
    """Return the two row numbers of every pair of sites, or of `_MAX_PAIRS` random pairs."""
    if n_sites * (n_sites - 1) // 2 <= _MAX_PAIRS:
        first, second = np.triu_indices(n_sites, 1)
        return first, second
    # The offset is at least 1, so that no site is paired with itself.
    first, offset = np.random.default_rng(seed).integers([[0], [1]], n_sites, (2, _MAX_PAIRS))
    return first, (first + offset) % n_sites


def _semivariograms(
    sites: Array, fields: Array, n_bins: int, max_distance: float | None, seed: int
) -> tuple[Array, Array]:
    """Return the mean distance in each bin, and a row of semivariances for each column of `fields`.

    A semivariance is half the mean squared difference over a bin's pairs. Empty bins are dropped.
    """
    first, second = _site_pairs(len(sites), seed)
    distance = np.linalg.norm(sites[first] - sites[second], axis=1)
    if max_distance is None:
        max_distance = distance.max() / 2
    edges = np.linspace(0, max_distance, n_bins + 1)
    bins = np.searchsorted(edges[1:], distance)
    pairs_by_bin = [np.flatnonzero(bins == k) for k in np.unique(bins[bins < n_bins])]
    if not pairs_by_bin:
        raise ValueError(f"No two sites lie within max_distance={edges[-1]:g}; raise it.")
    mean_distances = np.array([distance[pairs].mean() for pairs in pairs_by_bin])
    semivariances = [
        0.5 * np.mean((fields[first[pairs]] - fields[second[pairs]]) ** 2, axis=0)
        for pairs in pairs_by_bin
    ]
    return mean_distances, np.column_stack(semivariances)


def modified_band_depth(curves: Array) -> Array:
    """Return the share of pairs of curves that enclose each curve, averaged along it.

    `curves` has shape (n_curves, n_points). A pair fails to enclose a point only if both lie
    strictly below it or both strictly above, so ranks give the count (Sun et al. 2012).
    """
    n_curves = len(curves)
    n_below = rankdata(curves, "min", axis=0) - 1
    n_above = n_curves - rankdata(curves, "max", axis=0)
    # Pairs are counted in both orders, here and in the denominator.
    n_failing_pairs = n_below * (n_below - 1) + n_above * (n_above - 1)
    return 1 - np.mean(n_failing_pairs, axis=1) / (n_curves * (n_curves - 1))


def functional_boxplot(curves: Array) -> dict[str, Array]:
    """Return Sun and Genton's (2011) boxplot of `curves`, of shape (n_curves, n_points).

    The median is the deepest curve, and the central band spans the deepest half. The envelope
    spans all but the outliers. Each band has shape (2, n_points), with its lower edge first.
    """
    depth = modified_band_depth(curves)
    deepest_first = np.argsort(-depth, kind="stable")
    central_half = curves[deepest_first[: (len(curves) + 1) // 2]]
    low = central_half.min(axis=0)
    high = central_half.max(axis=0)
    whisker = _WHISKER_FACTOR * (high - low)
    is_outlier = ((curves < low - whisker) | (curves > high + whisker)).any(axis=1)
    inliers = curves[~is_outlier]
    return {
        "depth": depth,
        "median": central_half[0],
        "central": np.array([low, high]),
        "envelope": np.array([inliers.min(axis=0), inliers.max(axis=0)]),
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
    trials: Any = None,
    exposure: Any = None,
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
    trials, exposure : float or array-like of shape (n_sites,), optional
        For a :class:`~skmvn.CountField`, what the observed and the simulated counts are divided by.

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
    if max_distance is not None:
        check_between("max_distance", max_distance, 0)
    seed = draw_seed(random_state)
    sites, fields = _data_and_simulations(
        estimator, X, y, n_simulations, seed, trials=trials, exposure=exposure
    )
    distances, curves = _semivariograms(sites, fields, n_bins, max_distance, seed)
    empirical = curves[0]
    simulated = curves[1:]
    boxplot = functional_boxplot(simulated)
    lower, upper = boxplot["envelope"]
    inside = (lower <= empirical) & (empirical <= upper)
    return Bunch(
        distances=distances, empirical=empirical, simulated=simulated, inside=inside, **boxplot
    )


def moment_check(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    n_simulations: int = 100,
    interval: float = 0.9,
    random_state: RandomState = None,
    trials: Any = None,
    exposure: Any = None,
) -> pd.DataFrame:
    """Set the data's first four moments beside their intervals over simulations.

    Parameters
    ----------
    estimator, X, y, n_simulations, random_state, trials, exposure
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
    _, fields = _data_and_simulations(
        estimator, X, y, n_simulations, draw_seed(random_state), trials=trials, exposure=exposure
    )
    moments = np.array(
        [fields.mean(axis=0), fields.var(axis=0), skew(fields), kurtosis(fields, fisher=False)]
    )
    observed = moments[:, 0]
    simulated = moments[:, 1:]
    lower, upper = np.quantile(simulated, [(1 - interval) / 2, (1 + interval) / 2], axis=1)
    columns = {
        "observed": observed,
        "lower": lower,
        "upper": upper,
        # Of labels or counts, a simulation can have just the data's moments, but for rounding.
        "inside": np.isclose(np.clip(observed, lower, upper), observed, rtol=1e-12, atol=0),
    }
    return pd.DataFrame(columns, index=["mean", "variance", "skewness", "kurtosis"])
