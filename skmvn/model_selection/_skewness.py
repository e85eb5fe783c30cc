"""A test of a skewed field against the Gaussian one."""

import sys
import warnings
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import Bunch
from sklearn.utils.parallel import Parallel, delayed

from skmvn._core.checks import check_count, check_n_jobs
from skmvn._core.parallel import joblib_return_as
from skmvn._core.runtime import Progress, child_seed, draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._law.wrappers import layers_of
from skmvn._tables.reporting import one_warning_a_topic


def _hypotheses(field: Any, seed: int) -> tuple[Any, Any]:
    """The field with no skew and with one, each fitted by its likelihood to all the rows."""
    if not (hasattr(field, "knots") and hasattr(field, "sample_y")):
        raise ValueError(
            f"field must be a SkewNormalField, or a Pipeline that ends in one; got {field!r}."
        )
    if field.optimizer is None or "skew" in (field.bounds or {}):
        raise ValueError(
            f"field has optimizer={field.optimizer!r} and bounds={field.bounds!r}, but the test "
            "fits the skew freely. Give it an optimizer, and no bounds on 'skew'."
        )
    plain = {"n_members": 1, "local_scale": False, "robust": False, "verbose": False}
    skewed = clone(field).set_params(**plain)
    if field.random_state is None:
        skewed.set_params(random_state=seed)
    params = {**(field.params or {}), "skew": 0.0}
    bounds = {**(field.bounds or {}), "skew": "fixed"}
    return clone(skewed).set_params(params=params, bounds=bounds), skewed


def _statistic(gaussian: Any, skewed: Any, X: Any, y: Any) -> float:
    """Fit both, and return twice the log of their likelihoods' ratio."""
    gain = skewed.fit(X, y).log_likelihood_ - gaussian.fit(X, y).log_likelihood_
    # The Gaussian field is a skewed one too, so a loss is only the searches' tolerance.
    return 2 * max(gain, 0.0) if skewed.params_["skew"] else 0.0


def _simulated_statistic(gaussian: Any, skewed: Any, X: Any, y: Array) -> float:
    # A warning about simulated data would say nothing of the user's.
    with warnings.catch_warnings(action="ignore"):
        return _statistic(clone(gaussian), clone(skewed), X, y)


@one_warning_a_topic()
def skewness_test(
    field: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 99,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> Bunch:
    """Test whether a field is skewed, by its likelihood ratio against ``skew = 0``.

    The ratio is far from chi-squared, since the skew's length scale means nothing without a skew.
    So it is compared with those of fields that are simulated from the Gaussian fit (a parametric
    bootstrap). A small p-value says that the data are not Gaussian; heavy tails can give one too.

    Parameters
    ----------
    field : SkewNormalField
        The model, or a Pipeline that ends in one. It is cloned, and fitted without members.
    X : array-like of shape (n_sites, n_features)
        The sites.
    y : array-like of shape (n_sites,)
        The observed values.
    n_resamples : int, default=99
        The number of simulated fields, each of which is fitted. The least possible p-value is
        ``1 / (n_resamples + 1)``.
    random_state : int, Generator or RandomState, optional
        The seed. The result does not depend on `n_jobs`.
    n_jobs : int, optional
        The number of fits at once, through joblib.
    verbose : bool, optional
        Show a progress bar. By default it shows on a terminal, or if the field is verbose.

    Returns
    -------
    Bunch
        ``statistic``, twice the log of the ratio; its ``pvalue``; and ``null_distribution``, the
        simulated fields' statistics.

    Examples
    --------
    >>> from skmvn import SkewNormalField
    >>> from skmvn.datasets import make_skew_normal_field
    >>> from skmvn.model_selection import skewness_test
    >>> X, y = make_skew_normal_field(49, random_state=0)
    >>> field = SkewNormalField(nu=0.5, optimizer="local")
    >>> skewness_test(field, X, y, n_resamples=4, random_state=0).null_distribution.shape
    (4,)
    """
    check_count("n_resamples", n_resamples)
    check_n_jobs(n_jobs)
    seed = draw_seed(random_state)
    final = field[-1] if hasattr(field, "steps") else field
    gaussian, skewed = _hypotheses(final, child_seed(seed, 0))
    if final is not field and layers_of(field).steps:
        X = clone(field[:-1]).fit_transform(X, y)
    statistic = _statistic(gaussian, skewed, X, y)
    fields = gaussian.sample_y(X, n_resamples, child_seed(seed, 1), conditional=False)
    tasks = (delayed(_simulated_statistic)(clone(gaussian), clone(skewed), X, z) for z in fields.T)
    if verbose is None:
        verbose = bool(final.verbose) or sys.stderr.isatty()
    null = []
    with Progress(verbose, "skewness_test", "fields") as progress:
        progress.expect(n_resamples)
        for value in Parallel(n_jobs, return_as=joblib_return_as())(tasks):
            null.append(value)
            progress.advance()
    pvalue = (1 + sum(value >= statistic for value in null)) / (1 + n_resamples)
    return Bunch(statistic=statistic, pvalue=float(pvalue), null_distribution=np.array(null))
