"""The average effect of each covariate, where a smooth term bends it."""

from dataclasses import replace

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.kernels.smooth import TamedFeatures
from skmvn._field.model.taming import Taming
from skmvn._field.model.whole import Model
from skmvn._field.predict.posterior import Posterior
from skmvn._tables.column import column_of
from skmvn._tables.table import Table

#: In a covariate's standard deviations. A much shorter step would show a change of neighbours.
_HALF_STEP = 0.1


def has_smooth_term(model: Model) -> bool:
    return bool(model.mean.names) and any(isinstance(f, TamedFeatures) for f in model.features)


def slope_offsets(posterior: Posterior, table: Table) -> Array:
    """For each of the mean's terms, its average effect on the rows of `table` less its coefficient.

    For a number that effect is a central difference of the predicted mean, in working units. For a
    category it is the difference from the first one.
    """
    mean = posterior.model.mean

    def average_at(position: int, values: Array) -> float:
        columns = list(table.columns)
        columns[position] = column_of(columns[position].name, values)
        changed = replace(table, columns=tuple(columns), source=None)
        return float(posterior.mean(posterior.model.places(changed, "prior")).mean())

    effects: list[float] = []
    for position, levels in zip(mean.covariates.positions, mean.covariates.levels, strict=True):
        if levels is None:
            x = table.floats(position)
            step = _HALF_STEP * Taming.of(x).spread
            rise = average_at(position, x + step) - average_at(position, x - step)
            effects.append(rise / (2 * step))
        else:
            first, *others = (
                average_at(position, np.full(len(table), level, dtype=object)) for level in levels
            )
            effects += [other - first for other in others]
    offsets = np.zeros(len(mean.names))
    offsets[: len(effects)] = (
        effects - mean.slopes(posterior.values, posterior.data.design)[: len(effects)]
    )
    return offsets
