"""The base class of the two event estimators: reading data, and fitting the inner estimator."""

from typing import Any, ClassVar

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from skmvn._core.checks import check_choice
from skmvn._core.naming import fill_docstring
from skmvn._core.runtime import child_seed, draw_seed
from skmvn._core.storage import State, VersionedPickle
from skmvn._core.typing import Array, RandomState
from skmvn._events.request import SIDES, check_event
from skmvn._field.estimators import GaussianField
from skmvn._law.protocol import Law
from skmvn._law.readers import check_joint_law, read_law, read_targets
from skmvn._law.wrappers import layers_of
from skmvn._tables.reader import read_table
from skmvn._tables.schema import (
    Schema,
    read_new_table,
    read_training_table,
    record_ranges,
    with_training_names,
)
from skmvn._tables.suspicions import warn_of_row_numbers
from skmvn._tables.table import Table

with_event_docs = fill_docstring(
    {
        "event": """estimator : estimator, optional
        A field, a ``GaussianProcessRegressor``, or any estimator whose ``predict`` takes
        ``return_cov``; alone or inside any of ``Pipeline``, ``TransformedTargetRegressor`` with a
        monotone transform, a search and ``FrozenEstimator``. It is cloned and fitted. The default
        is ``GaussianField(n_members=16)``, which counts the uncertainty of its parameters. Above
        three inputs it has ``anisotropy="axes"``.
    threshold : float, default=0.0
        The threshold, in the units of y. A value exactly on it is on both sides.
    include_noise : bool, default=False
        Whether the event is about new measurements, with their noise, or the noise-free field.""",
        "running": """random_state : int, Generator or RandomState, optional
        The seed, also of the default estimator. None takes a fresh one, and ignores
        ``numpy.random.seed``.
    n_jobs : int, optional
        The number of threads, or of workers of the active joblib backend.
    verbose : bool, default=False
        Show a progress bar.""",
        "attributes": """estimator_ : estimator
        The fitted clone.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.""",
    }
)


def _from_format_1(state: State) -> State:
    """Add what storage format 1 lacked: ``include_noise`` and ``sign_``."""
    state = {"include_noise": False, **state}
    if "_fitted_event" in state:
        state["_fitted_event"] = {**state["_fitted_event"], "include_noise": False}
        state["sign_"] = int(state["_fitted_event"]["sign"]) * state["mask_"]
    return state


class EventEstimator(VersionedPickle, BaseEstimator):
    """Fits a Gaussian process, whose predictions subclasses compare with a threshold."""

    estimator: Any
    threshold: float
    side: str
    include_noise: bool
    random_state: RandomState
    n_jobs: int | None
    verbose: bool
    #: Whether X held labels or objects. It then goes to the estimator as it is, with any gaps.
    _is_mixed = False
    _schema: dict[str, Any]
    _sides: ClassVar[tuple[str, ...]] = tuple(SIDES)
    _migrations = {1: _from_format_1}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Say where metadata go: those of ``fit`` to the estimator's.

        Returns
        -------
        MetadataRouter
            The routing.
        """
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self._unfitted(0), method_mapping=mapping)

    def _unfitted(self, seed: RandomState, n_inputs: int = 0) -> Any:
        """A clone of `estimator`, or else the default field with this seed.

        More than three inputs are no place, and seldom matter equally.
        """
        if self.estimator is not None:
            return clone(self.estimator)
        return GaussianField(
            n_members=16,
            anisotropy="axes" if n_inputs > 3 else None,
            random_state=seed,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )

    def _read_data(self, X: Any, y: Any) -> tuple[Table, Array]:
        """Validate the parameters and the training data, and record the columns of X."""
        self._event()
        if self.estimator is not None:
            check_joint_law(self.estimator, is_fitted=False)
        layers = layers_of(self._unfitted(0))
        table = read_table(X)
        # Only an estimator that is passed in can have a use for categories.
        self._is_mixed = self.estimator is not None and table.holds("label", "other")
        if self._is_mixed and layers.steps and table.points:
            # A pipeline's steps select from the user's own columns, so keep the geometry column.
            table = read_table(table.source, kept=list(table.source.columns))
        table = read_training_table(self, table)
        prepared = self._prepared(table if self._is_mixed else table.refuse_text())
        if not layers.checks_columns:
            record_ranges(self, table)
        if not (layers.checks_columns or layers.steps):
            warn_of_row_numbers(prepared)
        return prepared, read_targets(layers.final, y, table.rows, is_training=True)

    def _prepared(self, table: Table) -> Table:
        """Convert a table to finite floats, except for dates beside other columns.

        If the training table held labels, it is returned unchanged.
        """
        if self._is_mixed:
            return table
        schema = Schema.of(self)
        return schema.restore(table.as_numbers(schema.keeps_dates))

    def _read_sites(self, X: Any) -> Table:
        """Read new sites as the training table was read."""
        check_is_fitted(self, "estimator_")
        table = self._prepared(read_new_table(self, X))
        return with_training_names(self, table)

    def _fit_process(self, X: Table, y: Array, fit_params: dict[str, Any]) -> None:
        """Fit ``estimator_``, and fix the seed of all later sampling."""
        seed = draw_seed(self.random_state)
        if get_config()["enable_metadata_routing"]:
            fit_params = process_routing(self, "fit", **fit_params)["estimator"]["fit"]
        estimator = self._unfitted(child_seed(seed, 0), X.shape[1])
        table = X.with_numeric_dates() if layers_of(estimator).is_bare_regressor else X
        self.estimator_ = estimator.fit(table.export(), y, **fit_params)
        self._seed = seed
        check_joint_law(self.estimator_, is_fitted=True)
        layers = layers_of(self.estimator_)
        if layers.checks_columns:
            self._schema |= {"ranges": Schema.of(layers.final).ranges}
        # An estimator whose distribution cannot be read should fail here, and not on first use.
        self._law(X.take(slice(1)), include_noise=False)

    def _law(self, sites: Table, include_noise: bool, noise: Any = None) -> Law:
        return read_law(self.estimator_, sites, include_noise=include_noise, noise=noise)

    def _event(self) -> tuple[float, float]:
        """Validate the event, and return the threshold and the side's sign (0 for "either")."""
        check_event(self.threshold, self.side, self.n_jobs, self._sides)
        check_choice("include_noise", self.include_noise, (True, False))
        return float(self.threshold), SIDES[self.side]


def is_on_side(y: Array, threshold: float, sign: Any) -> Array:
    """Whether each value lies on the side `sign` of the threshold, or exactly on it."""
    return np.asarray(sign * (y - threshold) >= 0)
