"""The kernel of random effects."""

from typing import Any

from skmvn._core.typing import Array
from skmvn._field.kernels.base import SimpleKernel, TermContext
from skmvn._field.model.covariance.matern import SameFunction
from skmvn._field.model.features import LabelFeatures


class Same(SimpleKernel):
    """One independent effect for each distinct value, such as a station's own offset.

    The covariance is ``scale^2`` between rows that agree in all the columns, and else 0. A value
    that was not seen in training has the prior's effect: none on average, with that variance.

    Parameters
    ----------
    columns : str, int or list of them
        Columns of X, of labels, numbers or dates.
    scale : float, optional
        The standard deviation of the effects.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmvn import GaussianField
    >>> from skmvn.kernels import Matern, Same
    >>> X = pd.DataFrame({"x": [0.0, 0.3, 0.5, 0.9], "lab": ["a", "b", "a", "b"]})
    >>> kernel = Matern(nu=1.5, length_scale=1, scale=1) + Same("lab", scale=2)
    >>> GaussianField(kernel=kernel, optimizer=None).fit(X, [1, 5, 2, 6]).kernel_
    Matern(['x'], nu=1.5, length_scale=1, scale=1) + Same('lab', scale=2)
    """

    def __init__(self, columns: Any, *, scale: float | None = None) -> None:
        self.columns = columns
        self.scale = scale

    def _features(self, context: TermContext) -> LabelFeatures:
        return LabelFeatures.of(context.table, context.positions)

    def _function(self, context: TermContext, features: Any, inputs: Array) -> SameFunction:
        return SameFunction()
