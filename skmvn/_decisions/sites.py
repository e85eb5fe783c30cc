"""`suggest_sites`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import DEFAULT_MAX_MEMORY, check_count, check_memory
from skmvn._core.runtime import draw_seed, warn
from skmvn._core.typing import Array, RandomState
from skmvn._decisions.gains import Design, size_gains, variance_gains
from skmvn._events.excursion import ConservativeExcursionSet
from skmvn._law.readers import check_joint_law, read_law, read_planning_law
from skmvn._law.wrappers import layers_of
from skmvn._tables.native import count_rows, take_rows
from skmvn._tables.reader import read_table
from skmvn._tables.reporting import one_warning_a_topic
from skmvn._tables.table import Table

#: The domain is sampled, so that it makes about this many pairs with the candidates.
_PAIRS = 10**7
_FEWEST_DOMAIN_SITES = 256
#: An empty set has no level. Its first sites would enter as if so many shared its risk.
_FIRST_SITES = 10
_NEGLIGIBLE_SITES = 1e-9


def _sampled(domain: Any, n_candidates: int, seed: int) -> Any:
    size = max(_PAIRS // n_candidates, _FEWEST_DOMAIN_SITES)
    work = f"suggest_sites among {n_candidates:,} candidates"
    check_memory(16.0 * size * n_candidates, DEFAULT_MAX_MEMORY, work, "Give fewer")
    if count_rows(domain) <= size:
        return domain
    rows = np.random.default_rng(seed).choice(count_rows(domain), size, replace=False)
    return take_rows(domain, np.sort(rows))


def _design(estimator: Any, domain: Any, candidates: Any, seed: int) -> Design:
    excess, noise = read_planning_law(estimator, domain, candidates)
    return Design(excess.total_covariance(seed), excess.rounding, count_rows(domain), noise)


def _for_field(
    estimator: Any, candidates: Any, domain: Any, seed: int
) -> tuple[Design, Callable[[Design], Array]]:
    check_joint_law(estimator, is_fitted=True)
    sample = _sampled(candidates if domain is None else domain, count_rows(candidates), seed)
    variances = read_law(estimator, sample, include_noise=False).moments()[1] ** 2
    return _design(estimator, sample, candidates, seed), partial(
        variance_gains, variances=variances
    )


def _for_set(
    estimator: Any, candidates: Any, domain: Any, seed: int
) -> tuple[Design, Callable[[Design], Array]]:
    layers = layers_of(estimator)
    model = layers.final
    check_is_fitted(model, "level_")
    event = model._fitted_event
    candidates = model._read_sites(layers.transform(candidates))
    domain = model._read_domain(model.domain_ if domain is None else layers.transform(domain))
    sample = _sampled(domain, len(candidates), seed)
    law = model._law(sample, event["include_noise"])
    signs = [event["sign"]] if event["sign"] else [1.0, -1.0]
    scores = np.clip([law.scores(event["threshold"], sign) for sign in signs], -40, 40)
    # The risk of the set's last site. An even share of the whole risk is always enough.
    risk = 1 - model.level_ if model.mask_.any() else (1 - event["confidence"]) / _FIRST_SITES
    needed = -ndtri(max(risk, (1 - event["confidence"]) / len(domain)))
    design = _design(model.estimator_, sample, candidates, seed)
    return design, lambda now: size_gains(now, scores, needed) * len(domain) / len(sample)


def _chosen_rows(estimator: Any, candidates: Any, table: Table, index: list[int]) -> Any:
    """The user's rows as a DataFrame, with the estimator's names if they have none."""
    if hasattr(candidates, "iloc"):
        return candidates.iloc[index]
    table = table.take(index)
    if not table.has_header:
        defaults = [f"x{k}" for k in range(table.shape[1])]
        table = table.named(getattr(estimator, "feature_names_in_", defaults))
    return table.export().set_axis(index)


@one_warning_a_topic()
def suggest_sites(
    estimator: Any,
    candidates: Any,
    n_sites: int = 1,
    *,
    domain: Any = None,
    random_state: RandomState = None,
) -> Any:
    """Choose where to measure next, or where to run a simulator.

    For a field, each site is the one that most lowers the mean variance over `domain`. For an
    excursion set, it is the one that most raises the set's expected size. Each choice counts the
    earlier ones. The model's parameters are taken as they are.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`ConservativeExcursionSet`, or a fitted estimator of any kind that it takes.
    candidates : array-like of shape (n_candidates, n_features)
        The sites to choose among. None is chosen twice.
    n_sites : int, default=1
        How many to choose.
    domain : array-like of shape (n_domain, n_features), optional
        The sites that matter. By default, a set's own domain, or for a field the candidates.
    random_state : int, Generator or RandomState, optional
        The seed of the sample that stands for a large domain.

    Returns
    -------
    DataFrame
        The chosen rows of `candidates`, in order, with their position ``index`` and their ``gain``.
        That is the fall in the noise-free field's mean variance, or the rise in the expected number
        of the domain's sites in the set.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import GaussianField, suggest_sites
    >>> X = np.array([[0.0], [0.1], [0.2], [0.8], [0.9], [1.0]])
    >>> field = GaussianField(random_state=0).fit(X, np.sin(5 * X[:, 0]))
    >>> suggest_sites(field, np.linspace(0, 1, 11)[:, None])[["x0", "index"]]
        x0  index
    5  0.5      5
    """
    check_count("n_sites", n_sites)
    table = read_table(candidates, "candidates")
    if n_sites > len(table):
        raise ValueError(f"n_sites={n_sites} is more than the {len(table)} candidates; give more.")
    if taken := {"index", "gain"} & set(table.header):
        raise ValueError(f"candidates has a column {taken.pop()!r}, as the result will. Rename it.")
    if domain is not None:
        read_table(domain, "domain")
    is_set = isinstance(layers_of(estimator).final, ConservativeExcursionSet)
    index: list[int] = []
    gains = []
    with single_threaded_blas():
        prepare = _for_set if is_set else _for_field
        design, gains_of = prepare(estimator, candidates, domain, draw_seed(random_state))
        for _ in range(n_sites):
            if index:
                design.measure(index[-1])
            found = gains_of(design)
            found[index] = -np.inf
            index.append(int(np.argmax(found)))
            gains.append(found[index[-1]])
    if gains[0] <= (_NEGLIGIBLE_SITES if is_set else 0.0):
        warn(
            "No candidate is expected to gain anything, so their order means nothing. For a set, "
            "check its threshold and side, or pass its estimator_ to lower the variance instead."
        )
    return _chosen_rows(estimator, candidates, table, index).assign(index=index, gain=gains)
