"""The field estimators."""

from typing import Any

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.naming import fill_docstring
from skmvn._core.typing import RandomState
from skmvn._field.passages import PASSAGES
from skmvn._field.regressor import Field
from skmvn.engines._base import Engine


@fill_docstring(PASSAGES)
class SkewNormalField(Field):
    """A Gaussian random field with a skewed part, fitted by maximum likelihood.

    The model is::

        Z(s) = location + G(s) + noise
               + skew * sum_j k(|s - knot_j| / skew_length_scale) * (|Y_j| - c)

    G is Gaussian with standard deviation ``scale`` and Matern correlation
    ``k(h / length_scale)``, the Y_j are independent standard normals, the noise has variance
    ``nugget``, and c is the mean of ``|Y_j|`` when `centered`. Those six names are keys of
    `params`, `bounds` and `params_`. Without members, the fit is never less likely than that of a
    :class:`GaussianField` with the same settings.

    Parameters
    ----------
    <model options>
    <continuous options>
    knots : "auto", int, array-like or "sites", default="auto"
        A lattice over the data's footprint, with a knot for every two to four sites and at most
        1,200; a lattice of at most so many; the knots themselves; or one on each site, as in the
        paper, which suits simulation but not prediction.
    centered : bool, default=True
        Whether the skew part has mean 0.
    engine : str or Engine, default="auto"
        The engine for the likelihood's orthant term. ``"auto"`` means ``"ep"``. With any other,
        the search ends in a derivative-free polish on that engine's likelihood.
    <search options>

    Attributes
    ----------
    <attributes>
    <continuous attributes>

    References
    ----------
    Cao, J., Genton, M. G., Keyes, D. E. and Turkiyyah, G. M. (2021). Exploiting low-rank
    covariance structures for computing high-dimensional normal and Student-t probabilities.
    *Statistics and Computing* 31, 2.

    Examples
    --------
    >>> from skmvn import SkewNormalField
    >>> from skmvn.datasets import load_wind
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = SkewNormalField(metric="geographic", random_state=0).fit(X, y)
    >>> field.predict_quantiles([[-100.0, 40.0]], [0.05, 0.5, 0.95]).shape
    (1, 3)
    """

    def __init__(
        self,
        *,
        kernel: Any = None,
        nu: float | str = "auto",
        knots: Any = "auto",
        centered: bool = True,
        metric: str = "euclidean",
        covariates: Any = None,
        time: Any = None,
        random_effects: Any = None,
        replicates: Any = None,
        smooth_covariates: bool | str = False,
        n_scales: int | str = 1,
        robust: bool | str = False,
        mean_estimator: Any = None,
        handle_unknown: str = "error",
        drift: str = "constant",
        anisotropy: str | None = None,
        warp: str | None = None,
        floor: float | None = None,
        ceiling: float | None = None,
        n_members: int = 1,
        local_scale: bool = False,
        fill_gaps: bool | str = "auto",
        params: dict[str, Any] | None = None,
        bounds: dict[str, Any] | None = None,
        engine: str | Engine = "auto",
        optimizer: str | None = "crs",
        max_evals: int | None = None,
        approximation: str = "auto",
        n_neighbors: int = 30,
        max_memory: float = DEFAULT_MAX_MEMORY,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.nu = nu
        self.knots = knots
        self.centered = centered
        self.metric = metric
        self.covariates = covariates
        self.time = time
        self.random_effects = random_effects
        self.replicates = replicates
        self.smooth_covariates = smooth_covariates
        self.n_scales = n_scales
        self.robust = robust
        self.mean_estimator = mean_estimator
        self.handle_unknown = handle_unknown
        self.drift = drift
        self.anisotropy = anisotropy
        self.warp = warp
        self.floor = floor
        self.ceiling = ceiling
        self.n_members = n_members
        self.local_scale = local_scale
        self.fill_gaps = fill_gaps
        self.params = params
        self.bounds = bounds
        self.engine = engine
        self.optimizer = optimizer
        self.max_evals = max_evals
        self.approximation = approximation
        self.n_neighbors = n_neighbors
        self.max_memory = max_memory
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose


@fill_docstring(PASSAGES)
class GaussianField(Field):
    """A Gaussian random field, fitted by maximum likelihood.

    It is :class:`SkewNormalField` with no skew part. Its parameters are ``location``, ``scale``,
    ``length_scale`` and ``nugget``.

    Parameters
    ----------
    <model options>
    <continuous options>
    <search options>

    Attributes
    ----------
    <attributes>
    <continuous attributes>

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import GaussianField
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> field = GaussianField(random_state=0).fit(X, np.sin(5 * X[:, 0]))
    >>> field.predict([[0.5]]).round(2)
    array([0.6])
    """

    def __init__(
        self,
        *,
        kernel: Any = None,
        nu: float | str = "auto",
        metric: str = "euclidean",
        covariates: Any = None,
        time: Any = None,
        random_effects: Any = None,
        replicates: Any = None,
        smooth_covariates: bool | str = False,
        n_scales: int | str = 1,
        robust: bool | str = False,
        mean_estimator: Any = None,
        handle_unknown: str = "error",
        drift: str = "constant",
        anisotropy: str | None = None,
        warp: str | None = None,
        floor: float | None = None,
        ceiling: float | None = None,
        n_members: int = 1,
        local_scale: bool = False,
        fill_gaps: bool | str = "auto",
        params: dict[str, Any] | None = None,
        bounds: dict[str, Any] | None = None,
        optimizer: str | None = "crs",
        max_evals: int | None = None,
        approximation: str = "auto",
        n_neighbors: int = 30,
        max_memory: float = DEFAULT_MAX_MEMORY,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.nu = nu
        self.metric = metric
        self.covariates = covariates
        self.time = time
        self.random_effects = random_effects
        self.replicates = replicates
        self.smooth_covariates = smooth_covariates
        self.n_scales = n_scales
        self.robust = robust
        self.mean_estimator = mean_estimator
        self.handle_unknown = handle_unknown
        self.drift = drift
        self.anisotropy = anisotropy
        self.warp = warp
        self.floor = floor
        self.ceiling = ceiling
        self.n_members = n_members
        self.local_scale = local_scale
        self.fill_gaps = fill_gaps
        self.params = params
        self.bounds = bounds
        self.optimizer = optimizer
        self.max_evals = max_evals
        self.approximation = approximation
        self.n_neighbors = n_neighbors
        self.max_memory = max_memory
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose


@fill_docstring(PASSAGES)
class AutoField(GaussianField):
    """The field to use when you want the best predictions, and have no model in mind.

    It is :class:`GaussianField` with ``anisotropy="auto"``, ``warp="boxcox"``, ``n_members=16``,
    ``local_scale=True`` and ``handle_unknown="prior"`` as its defaults, and with ``"auto"`` for
    `smooth_covariates`, `n_scales` and `robust`. It takes a column of dates as `time`.

    Parameters
    ----------
    <model options>
    <continuous options>
    <search options>

    Attributes
    ----------
    <attributes>
    <continuous attributes>

    Examples
    --------
    >>> from skmvn import AutoField
    >>> from skmvn.datasets import load_wind
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> field = AutoField(metric="geographic", random_state=0).fit(X, y)
    >>> bool(field.predict_quantiles(X, [0.001]).min() >= 0)
    True
    """

    handle_unknown = "prior"
    smooth_covariates = "auto"
    n_scales = "auto"
    robust = "auto"

    def __init__(
        self,
        *,
        kernel: Any = None,
        nu: float | str = "auto",
        metric: str = "euclidean",
        covariates: Any = None,
        time: Any = None,
        random_effects: Any = None,
        replicates: Any = None,
        smooth_covariates: bool | str = "auto",
        n_scales: int | str = "auto",
        robust: bool | str = "auto",
        mean_estimator: Any = None,
        handle_unknown: str = "prior",
        drift: str = "constant",
        anisotropy: str | None = "auto",
        warp: str | None = "boxcox",
        floor: float | None = None,
        ceiling: float | None = None,
        n_members: int = 16,
        local_scale: bool = True,
        fill_gaps: bool | str = "auto",
        params: dict[str, Any] | None = None,
        bounds: dict[str, Any] | None = None,
        optimizer: str | None = "crs",
        max_evals: int | None = None,
        approximation: str = "auto",
        n_neighbors: int = 30,
        max_memory: float = DEFAULT_MAX_MEMORY,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            kernel=kernel,
            nu=nu,
            metric=metric,
            covariates=covariates,
            time=time,
            random_effects=random_effects,
            replicates=replicates,
            smooth_covariates=smooth_covariates,
            n_scales=n_scales,
            robust=robust,
            mean_estimator=mean_estimator,
            handle_unknown=handle_unknown,
            drift=drift,
            anisotropy=anisotropy,
            warp=warp,
            floor=floor,
            ceiling=ceiling,
            n_members=n_members,
            local_scale=local_scale,
            fill_gaps=fill_gaps,
            params=params,
            bounds=bounds,
            optimizer=optimizer,
            max_evals=max_evals,
            approximation=approximation,
            n_neighbors=n_neighbors,
            max_memory=max_memory,
            random_state=random_state,
            n_jobs=n_jobs,
            verbose=verbose,
        )
