"""The Matern kernel."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from skmvn._core.checks import check_choice
from skmvn._core.geography import named_order
from skmvn._core.typing import Array
from skmvn._field.kernels.base import SimpleKernel, TermContext
from skmvn._field.model.anisotropy import KINDS, Anisotropy, resolve_kind
from skmvn._field.model.covariance.matern import MaternFunction
from skmvn._field.model.features import ScaledFeatures
from skmvn._field.model.geometry import Geometry
from skmvn._field.parameters import Values


def check_nu(nu: Any) -> None:
    is_number = isinstance(nu, Real) and not isinstance(nu, bool) and float(nu) > 0
    if not (is_number or (isinstance(nu, str) and nu == "auto")):
        raise ValueError(f"nu must be 'auto' or a positive number; got {nu!r}.")


def geometry_of(context: TermContext, by_column: bool = False) -> Geometry:
    """The geometry of a term's columns. Longitude and latitude follow the field's metric."""
    table = context.table.select(context.positions)
    metric = "euclidean"
    latitude_first = False
    if context.metric == "geographic" and set(context.coordinates) <= set(context.positions):
        if len(context.positions) > 2:
            raise ValueError(
                f"A kernel has the columns {table.header}, but degrees on the sphere share no "
                "distance with others. Multiply a kernel of longitude and latitude by one of those."
            )
        metric = "geographic"
        latitude_first = named_order(table.names) < 0
        if not named_order(table.names) and context.positions != tuple(sorted(context.positions)):
            raise ValueError(
                f"A kernel has the columns {table.header}, in the reverse of their order in X. Put "
                "longitude first in both, or name the columns 'lon' and 'lat'."
            )
    return Geometry.of(table.refuse_text().numbers(), metric, latitude_first, by_column)


class Matern(SimpleKernel):
    """The Matern kernel, in scikit-learn's convention, over some columns of X.

    Values are in the units of X and y. They are starts, or with ``optimizer=None`` the values to
    use.

    Parameters
    ----------
    columns : str, int or list of them, optional
        Columns of X, by name or position; by default the coordinates. Longitude and latitude
        follow the field's ``metric``, and dates count days.
    nu : float or "auto", default="auto"
        The smoothness. All the terms with ``"auto"`` share the likeliest of 0.5, 1.5 and 2.5.
    length_scale : float or array-like of shape (n_columns,), optional
        One for each column implies ``anisotropy="axes"``.
    scale : float, optional
        The standard deviation.
    anisotropy : {None, "axes", "rotated", "auto"}
        As in :class:`~skmvn.GaussianField`.
    metric : {None, "geographic"}
        ``"geographic"`` says that the columns are longitude and latitude, and the length is in km.
        A field's own ``metric`` says so too, so only ``KernelCovariance`` needs it.
    ratio, angle : float, optional
        For ``"rotated"``: the long range over the short, and the long one's direction in degrees.

    Examples
    --------
    >>> from skmvn import GaussianField
    >>> from skmvn.datasets import load_wind
    >>> from skmvn.kernels import Matern
    >>> X, y = load_wind("stations", return_X_y=True)
    >>> two_scales = Matern(nu=1.5) + Matern(nu=1.5)
    >>> GaussianField(kernel=two_scales, metric="geographic", random_state=0).fit(X, y).kernel_
    Matern(nu=1.5, length_scale=..., metric='geographic') + Matern(nu=1.5, length_scale=...)
    """

    def __init__(
        self,
        columns: Any = None,
        *,
        nu: float | str = "auto",
        length_scale: Any = None,
        scale: float | None = None,
        anisotropy: str | None = None,
        metric: str | None = None,
        ratio: float | None = None,
        angle: float | None = None,
    ) -> None:
        self.columns = columns
        self.nu = nu
        self.length_scale = length_scale
        self.scale = scale
        self.anisotropy = anisotropy
        self.metric = metric
        self.ratio = ratio
        self.angle = angle

    def _kind(self, context: TermContext) -> str | None:
        """The kind of its anisotropy: as stated, as its values imply, or as "auto" resolves."""
        check_choice("anisotropy", self.anisotropy, KINDS)
        implied = ["axes"] if np.ndim(self.length_scale) else []
        if self.ratio is not None or self.angle is not None:
            implied.append("rotated")
        kinds = {*implied, self.anisotropy} - {None, "auto"}
        if len(kinds) > 1:
            raise ValueError(
                f"{self!r} is both 'axes', with a length_scale for each column, and 'rotated', "
                "with a ratio and an angle. Keep one."
            )
        X = context.table.select(context.positions).refuse_text().numbers()
        kind = kinds.pop() if kinds else self.anisotropy
        return resolve_kind(kind, X, geometry_of(context).metric)

    def _features(self, context: TermContext) -> ScaledFeatures:
        check_nu(self.nu)
        check_choice("metric", self.metric, (None, "geographic"))
        geometry = geometry_of(context, by_column=self._kind(context) == "axes")
        if self.metric not in (None, geometry.metric):
            raise ValueError(
                f"{self!r} is geographic, but its columns are not the longitude and the latitude, "
                f"{context.table.select(context.coordinates).header}. Name just those."
            )
        return ScaledFeatures(context.positions, geometry)

    def _function(self, context: TermContext, features: Any, inputs: Array) -> MaternFunction:
        kind = self._kind(context)
        anisotropy = Anisotropy.of(kind, features.geometry, inputs) if kind else None
        nu = None if isinstance(self.nu, str) else float(self.nu)
        # Each further Matern over the same columns starts at a fifth of the length.
        start_length = MaternFunction.start_length / 5**context.n_alike
        return MaternFunction(nu, anisotropy, start_length)

    def _settled(self, context: TermContext, features: Any) -> Values:
        settled: Values = {}
        if features.geometry.metric == "geographic":
            settled["metric"] = "geographic"
        if self.columns is None and len(context.positions) < context.table.shape[1]:
            settled["columns"] = context.table.select(context.positions).header
        return settled

    def _given(self, names: Iterable[str]) -> Values:
        given = super()._given(names)
        if "length_scales" in names and "length_scale" in given:
            given["length_scales"] = given.pop("length_scale")
        return given

    def _with_values(self, values: Values) -> Any:
        settled = {"nu": values["nu"] if isinstance(self.nu, str) else self.nu}
        if "length_scales" in values:
            settled |= {"length_scale": values["length_scales"].tolist(), "anisotropy": "axes"}
        elif "ratio" in values:
            settled |= {"anisotropy": "rotated"}
        return super()._with_values(values | settled)
