"""The field estimators."""

from typing import Any

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.naming import fill_docstring
from skmvn._core.typing import RandomState
from skmvn._field.regressor import Field
from skmvn.engines._base import Engine

_SHARED = {
    "model options": """kernel : kernel, optional
        The covariance: one of :mod:`skmvn.kernels` or of scikit-learn's, or sums and products of
        them. The default is one Matern kernel over the coordinates, which `nu`, `anisotropy` and
        `params` describe. With a kernel, those arguments belong to its terms.
    nu : float or "auto", default="auto"
        The Matern smoothness. ``"auto"`` takes the one of 0.5, 1.5 and 2.5 under which the
        Gaussian fit is likeliest. Those three and ``inf`` are much faster than other values.
    metric : {"euclidean", "geographic"}, default="euclidean"
        With ``"geographic"``, X is (longitude, latitude) in degrees, or a DataFrame whose column
        names say which is which, and distances are chords in km. A GeoDataFrame whose CRS is in
        degrees is always geographic.
    covariates : list of str or int, optional
        Columns of X, by name or position, that enter the mean; the others are the coordinates.
        Text and categorical columns get an indicator for each category but the first.
    time : str or int, optional
        A column of numbers or dates. It adds terms for time, for place and time together, and for
        each station's own offset and drift.
    random_effects : list of str or int, optional
        Columns of labels, such as a profile or an instrument. Each label has an effect of its own.
    replicates : str or int, optional
        A column of labels, each of which is an independent draw of the whole field. A new one is
        predicted from the prior.
    smooth_covariates : bool or "auto"
        Whether the covariates may also bend and interact, in a :class:`~skmvn.kernels.Smooth` term.
        For this and the next two, ``"auto"`` decides from the data, unless `kernel`, `params`,
        `bounds` or ``optimizer=None`` is given.
    n_scales : {1, 2, "auto"}
        The number of spatial terms. Two have a long range and a short one.
    robust : bool or "auto"
        Whether wild rows, and exact copies of rows, are set aside. Wild rows still count in the
        distribution of a new measurement, but not in its mean.
    mean_estimator : regressor, optional
        Its out-of-fold prediction from X becomes one more covariate.
    handle_unknown : {"error", "prior"}
        What a category that was not seen in training gets: an error, or with a warning the average
        level of the known ones and a spread that is wider by their variance.
    drift : {"constant", "linear"}
        Whether the mean is also linear in the coordinates.
    anisotropy : {None, "axes", "rotated", "auto"}
        ``"axes"`` fits ``length_scales``, one for each coordinate, whatever its units.
        ``"rotated"`` fits, in two dimensions, the ``ratio`` of the long range to the short and the
        ``angle`` of the long one, in degrees anticlockwise from the first coordinate or from east.
        ``"auto"`` is rotated for two coordinates of like spread, and else axes.
    warp : {None, "boxcox", "log", "sqrt"}
        Fit the field to a Box-Cox transform of y, with a fitted ``power``, or that of 0 or 0.5.
        Predictions stay in the units of y.
    floor, ceiling : float, optional
        A y at or beyond one is censored there, and no prediction lies beyond it.
    n_members : int
        Above 1, predictions average so many draws of the parameters from their posterior.
    local_scale : bool
        Whether a prediction's spread follows the roughness of the data near it, with Student-t
        tails.
    fill_gaps : bool or "auto", default="auto"
        Whether, from 6,400 rows on, fits to thinned samples predict across wide gaps. ``"auto"``
        is True if `n_members` is above 1. It needs a search, and a covariance of one Matern term.
    params : dict, optional
        Start values, or with ``optimizer=None`` the values to use, in the units of X and y.
    bounds : dict, optional
        For any parameter, a pair that restricts the search, or ``"fixed"`` to hold it at its value
        in `params`.""",
    "search options": """optimizer : {"crs", "local", None}, default="crs"
        NLopt's controlled random search on a stand-in of about 200 sites and then a polish with
        gradients on all the data; the polish alone; or no search.
    max_evals : int, optional
        The most likelihood evaluations in each stage of the search.
    approximation : {"auto", "dense", "vecchia"}, default="auto"
        Dense algebra, which is cubic in the number of sites, or Vecchia's approximation, which is
        linear. ``"auto"`` changes over above 1,200 sites.
    n_neighbors : int, default=30
        The neighbours of Vecchia's approximation. Prediction uses twice as many.
    max_memory : float, default=8 GiB
        The bytes that the algebra may take. Larger work is refused.
    random_state : int, Generator or RandomState, optional
        The seed. The same seed gives the same fit for any `n_jobs`. None takes a fresh one, and
        ignores ``numpy.random.seed``.
    n_jobs : int, optional
        The number of threads for Vecchia's approximation and for sampling engines.
    verbose : bool, default=False
        Show a progress bar with the best likelihood.""",
    "attributes": """params_ : dict
        The fitted parameters, in the units of X and y, or of the warped y. With members, their
        posterior mode.
    kernel_ : kernel
        The kernel, with its fitted values. If `kernel` was given, they are not in `params_`.
    coef_ : Series
        The coefficients of the covariates and of the drift. The constant is ``location``. Under a
        smooth term, they are average slopes.
    outlier_probability_ : ndarray of shape (n_sites,)
        Each training row's chance of being wild. It is 0 unless the fit was robust.
    mean_estimator_ : regressor or None
        `mean_estimator`, fitted to all the rows.
    members_ : DataFrame
        The draws of the parameters, a row each. With one member, the fit itself.
    metric_ : {"euclidean", "geographic"}
        The metric that was used.
    nu_ : float
        The smoothness.
    knots_ : ndarray of shape (n_knots, n_features)
        The knots, in the coordinates of X. A Gaussian field has none.
    log_likelihood_ : float
        The log likelihood at `params_`.
    skewness_ : float
        The skewness that the skew part gives an observation, averaged over the sites.
    approximation_ : {"dense", "vecchia"}
        The algebra that ran.
    n_evals_ : int
        The number of likelihood evaluations in the search.
    X_train_, y_train_ : ndarray
        The training data. Dates are counted in days from 1970.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.""",
}


@fill_docstring(_SHARED)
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


@fill_docstring(_SHARED)
class GaussianField(Field):
    """A Gaussian random field, fitted by maximum likelihood.

    It is :class:`SkewNormalField` with no skew part. Its parameters are ``location``, ``scale``,
    ``length_scale`` and ``nugget``.

    Parameters
    ----------
    <model options>
    <search options>

    Attributes
    ----------
    <attributes>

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


@fill_docstring(_SHARED)
class AutoField(GaussianField):
    """The field to use when you want the best predictions, and have no model in mind.

    It is :class:`GaussianField` with ``anisotropy="auto"``, ``warp="boxcox"``, ``n_members=16``,
    ``local_scale=True`` and ``handle_unknown="prior"`` as its defaults, and with ``"auto"`` for
    `smooth_covariates`, `n_scales` and `robust`. It takes a column of dates as `time`.

    Parameters
    ----------
    <model options>
    <search options>

    Attributes
    ----------
    <attributes>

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
