"""What a map of each kind of estimator holds."""

from typing import Any, NamedTuple

import numpy as np

from skmvn._core.typing import Array
from skmvn._events.base import EventEstimator
from skmvn._events.excursion import ConservativeExcursionSet
from skmvn._law.readers import predicted_law
from skmvn._law.wrappers import layers_of


class Variable(NamedTuple):
    """One layer of the map."""

    long_name: str
    #: What a blank cell holds, which also sets the type.
    blank: Any = np.nan
    #: Its own dimensions, before the grid's.
    sizes: dict[str, int] = {}


class FieldMap:
    """The predictive law's moments, and any quantiles."""

    def __init__(self, estimator: Any, levels: Array | None) -> None:
        self._estimator, self._levels = estimator, levels
        self.layers = {"mean": Variable("predictive mean"), "std": Variable("predictive deviation")}
        if levels is not None:
            self.layers["quantiles"] = Variable(
                "predictive quantile", sizes={"quantile": len(levels)}
            )

    def at(self, X: Any) -> list[Array]:
        """Each layer's values, with the sites along the last axis."""
        law = predicted_law(self._estimator, X)
        return [*law.moments(), *([] if self._levels is None else [law.quantiles(self._levels).T])]

    def attributes(self) -> dict[str, Any]:
        """Of the whole map, once every cell is predicted."""
        return {}


class ChanceMap:
    """Each cell's own chance of lying past the threshold."""

    def __init__(self, estimator: Any) -> None:
        self._wrapping = layers_of(estimator)
        self.layers = {"coverage": Variable("chance of being past the threshold")}

    def at(self, X: Any) -> list[Array]:
        return [self._wrapping.final.predict(self._wrapping.seen(X))]

    def attributes(self) -> dict[str, Any]:
        model = self._wrapping.final
        return {"threshold": float(model.threshold), "side": model.side}


class SetMap(ChanceMap):
    """That, and the cells that reach an excursion set's level."""

    def __init__(self, estimator: Any) -> None:
        super().__init__(estimator)
        self._model, self._is_guaranteed = self._wrapping.final, True
        self.layers["mask"] = Variable("in the excursion set", False)
        if not self._model._fitted_event["sign"]:
            self.layers["sign"] = Variable("side of the threshold", np.int8(0))

    def at(self, X: Any) -> list[Array]:
        model, X = self._model, self._wrapping.seen(X)
        coverage, signs = model._coverage(X)
        mask = coverage >= model.level_
        if self._is_guaranteed and mask.any():
            rows = model._rows_in_domain(model._read_sites(X))
            self._is_guaranteed = bool(rows[mask].min() >= 0)
        return [coverage, mask, signs * mask][: len(self.layers)]

    def attributes(self) -> dict[str, Any]:
        event = self._model._fitted_event
        guarantee = f"all cells of the mask at once, with probability {event['confidence']:g}"
        if not self._is_guaranteed:
            guarantee = "none: the mask has cells outside the domain on which the set was found"
        side = {1: "above", -1: "below", 0: "either"}[event["sign"]]
        return {"threshold": event["threshold"], "side": side, "guarantee": guarantee}


def map_of(estimator: Any, levels: Array | None) -> FieldMap | ChanceMap:
    final = layers_of(estimator).final
    if not isinstance(final, EventEstimator):
        return FieldMap(estimator, levels)
    if levels is not None:
        raise ValueError(
            f"quantiles={levels.tolist()} needs a field, not a {type(final).__name__}; pass its "
            "estimator_."
        )
    return (SetMap if isinstance(final, ConservativeExcursionSet) else ChanceMap)(estimator)
