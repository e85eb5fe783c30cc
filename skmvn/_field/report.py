"""A fit in the user's terms."""

import numpy as np

from skmvn._core.tables import first_occurrences
from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted
from skmvn._field.parameters import Choices, Values


def reported_params(fitted: Fitted, choices: Choices) -> Values:
    """The parameters in the user's units. A given value or bound comes back as it was."""
    out = {}
    for name, entry in fitted.model.table(fitted.data).items():
        value = entry.to_user(fitted.values[name])
        for own in (*choices.bounds.get(name, ()), choices.given.get(name, np.nan)):
            is_same = np.isclose(entry.to_working(own), fitted.values[name], rtol=1e-12, atol=0)
            value = np.where(is_same, own, value)
        out[name] = value if entry.shape else float(value)
    return out


def reported_knots(fitted: Fitted, X: Array) -> Array:
    """The knots in the user's coordinates. Those on the sites are the rows of X themselves."""
    knots, geometry = fitted.model.knots, fitted.model.geometry
    if knots is None:
        return np.empty((0, X.shape[1]))
    if knots.kind == "sites":
        return X[first_occurrences(geometry.sites(X))]
    return geometry.coordinates(knots.sites)


def summarise(title: str, fitted: Fitted, params: Values, figures: dict[str, str]) -> str:
    """A table of the parameters, and then of `figures`."""
    model, table = fitted.model, fitted.model.table(fitted.data)
    knots = f", {len(model.knots.sites):,} knots" if model.knots else ""
    lines = [f"{title}: {len(fitted.data):,} sites{knots}, {fitted.algebra.approximation}"]
    for name, value in {"nu": fitted.values["nu"], **params}.items():
        remark = fitted.remarks.get(name, "" if name in fitted.estimated else "fixed")
        symbol = table[name].symbol if name in table else ""
        lines.append(f"  {name:<18}{value:>12.5g}{symbol}{remark and f' ({remark})'}")
    return "\n".join(lines + [f"  {name:<18}{text:>12}" for name, text in figures.items()])
