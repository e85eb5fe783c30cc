"""The layers of the map for each kind of estimator, and how they are predicted.

Each class has `layers`, which describes the result's variables; `at`, which predicts them for a
chunk of cells; and `attributes`, which describes the whole map after the last chunk.
"""

from typing import Any, NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._events.base import EventEstimator
from skmvn._events.excursion import ConservativeExcursionSet
from skmvn._law.readers import predicted_law
from skmvn._law.wrappers import layers_of


class MapLayer(NamedTuple):
    """The description of one data variable of the result."""

    long_name: str
    #: The value of a cell that is not predicted. It also sets the dtype.
    fill_value: Any = np.nan
    #: The sizes of any extra dimensions, which come before the grid's.
    sizes: dict[str, int] = {}


class FieldMap:
    """The predictive mean and standard deviation, and the quantiles at any `levels`."""

    def __init__(self, estimator: Any, levels: Array | None) -> None:
        self._estimator = estimator
        self._levels = levels
        self.layers = {
            "mean": MapLayer("predictive mean"),
            "std": MapLayer("predictive standard deviation"),
        }
        if levels is not None:
            sizes = {"quantile": len(levels)}
            self.layers["quantiles"] = MapLayer("predictive quantile", sizes=sizes)

    def at(self, X: Any) -> list[Array]:
        """Return an array for each of `layers`, with the sites along the last axis."""
        law = predicted_law(self._estimator, X)
        mean, std = law.moments()
        if self._levels is None:
            return [mean, std]
        return [mean, std, law.quantiles(self._levels).T]

    def attributes(self) -> dict[str, Any]:
        return {}


class CoverageMap:
    """Each cell's marginal probability of lying past the threshold."""

    def __init__(self, estimator: Any) -> None:
        self._wrapping = layers_of(estimator)
        self._model = self._wrapping.final
        self.layers = {"coverage": MapLayer("chance of being past the threshold")}

    def at(self, X: Any) -> list[Array]:
        return [self._model.predict(self._wrapping.transform(X))]

    def attributes(self) -> dict[str, Any]:
        return {"threshold": float(self._model.threshold), "side": self._model.side}


class ExcursionSetMap(CoverageMap):
    """The coverage, the mask of cells where it reaches ``level_``, and if two-sided their signs."""

    def __init__(self, estimator: Any) -> None:
        super().__init__(estimator)
        self._is_guaranteed = True
        self.layers["mask"] = MapLayer("in the excursion set", fill_value=False)
        is_two_sided = self._model._fitted_event["sign"] == 0
        if is_two_sided:
            self.layers["sign"] = MapLayer("side of the threshold", fill_value=np.int8(0))

    def at(self, X: Any) -> list[Array]:
        """Predict, and record whether the mask leaves the domain, which voids the guarantee."""
        model = self._model
        X = self._wrapping.transform(X)
        coverage, signs = model._coverage(X)
        mask = coverage >= model.level_
        if self._is_guaranteed and mask.any():
            domain_rows = model._rows_in_domain(model._read_sites(X))
            self._is_guaranteed = bool(domain_rows[mask].min() >= 0)
        if "sign" in self.layers:
            return [coverage, mask, signs * mask]
        return [coverage, mask]

    def attributes(self) -> dict[str, Any]:
        event = self._model._fitted_event
        if self._is_guaranteed:
            guarantee = f"all cells of the mask at once, with probability {event['confidence']:g}"
        else:
            guarantee = "none: the mask has cells outside the domain on which the set was found"
        side = {1: "above", -1: "below", 0: "either"}[event["sign"]]
        return {"threshold": event["threshold"], "side": side, "guarantee": guarantee}


def map_of(estimator: Any, levels: Array | None) -> FieldMap | CoverageMap:
    """Choose the kind of map for a fitted estimator. `levels` are those of the quantiles."""
    final = layers_of(estimator).final
    if not isinstance(final, EventEstimator):
        return FieldMap(estimator, levels)
    if levels is not None:
        raise ValueError(
            f"quantiles={levels.tolist()} needs a field, not a {type(final).__name__}; pass its "
            "estimator_."
        )
    if isinstance(final, ConservativeExcursionSet):
        return ExcursionSetMap(estimator)
    return CoverageMap(estimator)
