"""The kernel with which covariates bend and interact."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvn._core.geography import named_order, unwrap_longitudes
from skmvn._core.typing import Array
from skmvn._field.kernels.base import SimpleKernel, TermContext
from skmvn._field.model.covariance.smooth import SmoothFunction
from skmvn._field.model.features import Features, label_codes
from skmvn._field.model.taming import Taming
from skmvn._field.parameters import Values
from skmvn._tables.table import Table


@dataclass(frozen=True)
class TamedFeatures(Features):
    """A tamed input for each column of numbers, and an indicator for each category of the rest."""

    #: For each column, one of these two is None.
    tamings: tuple[Taming, ...]
    levels: tuple[Any, ...]
    #: On the sphere: the position of the longitudes, and the one about which they are unwrapped.
    meridian: tuple[int, float] | None

    @property
    def owners(self) -> tuple[int, ...]:
        """For each input, the number of its column."""
        widths = [1 if levels is None else len(levels) for levels in self.levels]
        return tuple(np.repeat(np.arange(len(widths)), widths).tolist())

    def encode(self, table: Table) -> Array:
        inputs = []
        for position, taming, levels in zip(self.positions, self.tamings, self.levels, strict=True):
            if levels is None:
                inputs.append(taming(_numbers(table, position, self.meridian)))
            else:
                # Any two known categories lie at a distance of 1.
                codes = label_codes(table, position, levels)
                inputs.append((codes[:, None] == np.arange(len(levels))) / math.sqrt(2))
        return np.column_stack(inputs)


def _numbers(table: Table, position: int, meridian: tuple[int, float] | None) -> Array:
    values = table.floats(position)
    if meridian is None or position != meridian[0]:
        return values
    return meridian[1] + (values - meridian[1] + 180) % 360 - 180


def _meridian(context: TermContext) -> tuple[int, float] | None:
    if context.metric != "geographic":
        return None
    is_latitude_first = named_order(context.table.select(context.coordinates).names) < 0
    position = context.coordinates[1 if is_latitude_first else 0]
    longitudes = unwrap_longitudes(context.table.floats(position))
    return position, float(longitudes.min() + longitudes.max()) / 2


class Smooth(SimpleKernel):
    """A smooth function of columns of any units and kinds, in which they bend and interact.

    It is a Matern kernel of smoothness 3/2 with a length for each column. Numbers are standardised
    by their median and a robust spread, and their tails are pulled in. Two categories lie at a
    distance of 1. With k columns, the log of each length has a normal prior about
    ``log(2 sqrt(k))``, with a standard deviation of 1.2.

    Parameters
    ----------
    columns : str, int or list of them
        Columns of X, of numbers, dates or labels.
    length_scale : float or array-like of shape (n_columns,), optional
        In those standardised units. The longer it is, the less its column matters.
    scale : float, optional
        The standard deviation.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import GaussianField
    >>> from skmvn.kernels import Matern, Smooth
    >>> X = np.random.default_rng(0).random((100, 4))
    >>> kernel = Matern([0, 1]) + Smooth([2, 3])
    >>> field = GaussianField(kernel=kernel, random_state=0).fit(X, X[:, 0] + np.sin(6 * X[:, 2]))
    >>> matters, does_not = field.kernel_.k2.length_scale
    >>> matters < does_not
    True
    """

    def __init__(
        self, columns: Any, *, length_scale: Any = None, scale: float | None = None
    ) -> None:
        self.columns = columns
        self.length_scale = length_scale
        self.scale = scale

    def _features(self, context: TermContext) -> TamedFeatures:
        meridian = _meridian(context)
        tamings: list[Any] = []
        levels: list[Any] = []
        for position in context.positions:
            column = context.table.columns[position]
            if column.kind == "label":
                tamings.append(None)
                levels.append(column.levels())
            else:
                tamings.append(Taming.of(_numbers(context.table, position, meridian)))
                levels.append(None)
        return TamedFeatures(context.positions, tuple(tamings), tuple(levels), meridian)

    def _function(self, context: TermContext, features: Any, inputs: Array) -> SmoothFunction:
        return SmoothFunction(features.owners)

    def _with_values(self, values: Values) -> Any:
        return super()._with_values(values | {"length_scale": values["length_scale"].tolist()})
