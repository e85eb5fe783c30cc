"""The periodic kernel."""

import math
from typing import Any

import numpy as np

from skmvn._core.checks import check_between
from skmvn._core.typing import Array
from skmvn._field.kernels.base import SimpleKernel, TermContext
from skmvn._field.model.covariance.matern import MaternFunction
from skmvn._field.model.features import CircularFeatures


class Periodic(SimpleKernel):
    """A smooth pattern that repeats, such as the seasons.

    The covariance at a lag d is ``scale^2 exp(-2 sin^2(pi d / period) / length_scale^2)``, as in
    scikit-learn's ``ExpSineSquared``. Multiply it by a :class:`Matern` to let the pattern drift.

    Parameters
    ----------
    column : str or int
        A column of X, of numbers or dates.
    period : float
        It is known, and in the column's units. Dates count days.
    length_scale : float, optional
        It has no units. At 1 or more the pattern is nearly a sine wave.
    scale : float, optional
        The standard deviation.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import GaussianField
    >>> from skmvn.kernels import Periodic
    >>> hours = np.arange(60.0)[:, None]
    >>> y = np.cos(2 * np.pi * hours[:, 0] / 24) + np.random.default_rng(0).normal(0, 0.05, 60)
    >>> field = GaussianField(kernel=Periodic(0, period=24), random_state=0).fit(hours, y)
    >>> field.predict([[240], [252]]).round(1)
    array([ 1., -1.])
    """

    def __init__(
        self,
        column: Any,
        period: float,
        *,
        length_scale: float | None = None,
        scale: float | None = None,
    ) -> None:
        self.column = column
        self.period = period
        self.length_scale = length_scale
        self.scale = scale

    def _columns(self) -> Any:
        if self.column is None or np.size(self.column) != 1:
            raise ValueError(f"Periodic takes one column; got {self.column!r}.")
        return self.column

    def _features(self, context: TermContext) -> CircularFeatures:
        check_between("period", self.period, 0)
        return CircularFeatures(context.positions, float(self.period))

    def _function(self, context: TermContext, features: Any, inputs: Array) -> MaternFunction:
        # It is the squared exponential of the chord between two points on the circle.
        return MaternFunction(math.inf, start_length=1.0)
