"""The passages that the fields' docstrings share."""

PASSAGES = {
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
        For this, `n_scales` and `robust`, ``"auto"`` decides from the data, unless `kernel`,
        `params`, `bounds` or ``optimizer=None`` is given.
    n_scales : {1, 2, "auto"}
        The number of spatial terms. Two have a long range and a short one.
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
    n_members : int
        Above 1, predictions average so many draws of the parameters from their posterior.
    params : dict, optional
        Start values, or with ``optimizer=None`` the values to use, in the units of X and y.
    bounds : dict, optional
        For any parameter, a pair that restricts the search, or ``"fixed"`` to hold it at its value
        in `params`.""",
    "continuous options": """robust : bool or "auto"
        Whether wild rows, and exact copies of rows, are set aside. Wild rows still count in the
        distribution of a new measurement, but not in its mean.
    warp : {None, "boxcox", "log", "sqrt"}
        Fit the field to a Box-Cox transform of y, with a fitted ``power``, or that of 0 or 0.5.
        Predictions stay in the units of y.
    floor, ceiling : float, optional
        A y at or beyond one is censored there, and no prediction lies beyond it.
    local_scale : bool
        Whether a prediction's spread follows the roughness of the data near it, with Student-t
        tails.
    fill_gaps : bool or "auto", default="auto"
        Whether, from 6,400 rows on, fits to thinned samples predict across wide gaps. ``"auto"``
        is True if `n_members` is above 1. It needs a search, and a single Matern term.""",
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
    mean_estimator_ : regressor or None
        `mean_estimator`, fitted to all the rows.
    members_ : DataFrame
        The draws of the parameters, a row each. With one member, the fit itself.
    metric_ : {"euclidean", "geographic"}
        The metric that was used.
    nu_ : float
        The smoothness.
    log_likelihood_ : float
        The log likelihood at `params_`.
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
    "continuous attributes": """outlier_probability_ : ndarray of shape (n_sites,)
        Each training row's chance of being wild. It is 0 unless the fit was robust.
    knots_ : ndarray of shape (n_knots, n_features)
        The knots, in the coordinates of X. A Gaussian field has none.
    skewness_ : float
        The skewness that the skew part gives an observation, averaged over the sites.""",
}
