"""A fit in the user's terms."""

import numpy as np

from skmvn._core.grids import first_occurrences
from skmvn._core.typing import Array
from skmvn._field.fitted import Fitted
from skmvn._field.parameters import Choices, ParameterTable, Values


def user_values(table: ParameterTable, values: Values) -> Values:
    """The parameters that are reported, in the user's units."""
    return {name: entry.to_user(values[name]) for name, entry in table.items() if entry.is_reported}


def reported_params(fitted: Fitted, choices: Choices) -> Values:
    """``params_``. A value that was given, or that ended on a given bound, comes back exactly."""
    table = fitted.model.table(fitted.data)
    params = {k: v for k, v in user_values(table, fitted.values).items() if table[k].is_public}
    for name, value in params.items():
        for own in (*choices.bounds.get(name, ()), choices.given.get(name, np.nan)):
            is_same = np.isclose(table[name].to_working(own), fitted.values[name], 1e-12, 0)
            value = np.where(is_same, own, value)
        params[name] = value if table[name].shape else float(value)
    return params


def coefficients(fitted: Fitted, values: Values) -> dict[str, float]:
    """For each of the mean's terms, the change in y, or in the warped y, for one unit of it."""
    mean = fitted.model.mean
    slopes = fitted.model.warp.unit * mean.basis @ values.get("coef", np.empty(0))
    return dict(zip(mean.names, slopes.tolist(), strict=True))


def _flat(params: Values) -> dict[str, float]:
    """With an entry for each element of a vector."""
    return {
        f"{name}[{k}]" if np.ndim(value) else name: float(element)
        for name, value in params.items()
        for k, element in enumerate(np.ravel(value))
    }


def member_rows(fitted: Fitted) -> list[dict[str, float]]:
    """The draws in the user's units; with one member, the fit itself."""
    table = fitted.model.table(fitted.data)
    rows = []
    for values in fitted.members.draws if fitted.members else [fitted.values]:
        values = fitted.values | values
        row = {"nu": values["nu"], **_flat(user_values(table, values))}
        if "angle" in row:
            # Half a turn is no turn, so draws are shown about the fitted angle.
            middle = fitted.values["angle"]
            row["angle"] = (row["angle"] - middle + 90) % 180 - 90 + middle
        rows.append(row | {f"coef[{name}]": v for name, v in coefficients(fitted, values).items()})
    return rows


def reported_knots(fitted: Fitted, X: Array) -> Array:
    """The knots in the user's coordinates. Those on the sites are the rows of X themselves."""
    knots = fitted.model.knots
    geometry = fitted.model.geometry
    if knots is None:
        return np.empty((0, X.shape[1]))
    if knots.kind == "sites":
        return X[first_occurrences(geometry.sites(X))]
    return geometry.coordinates(knots.sites)


def _interval(drawn: list[float]) -> str:
    """The central 90% of a parameter's draws as text, which is empty if they do not vary."""
    if min(drawn) == max(drawn):
        return ""
    low, high = np.quantile(drawn, [0.05, 0.95])
    return f"[{low:.4g}, {high:.4g}]" if low < high else ""


def _notes(fitted: Fitted) -> list[str]:
    """What the options did, beyond the parameters."""
    curve = fitted.model.warp.curve
    local = fitted.local
    notes = []
    if curve:
        notes.append(
            f"The field is the Box-Cox transform of (y + {curve.shift:.5g}) / {curve.middle:.5g}."
        )
    if local:
        follows = (
            f"follows about {1.44 * local.half_life:.0f} neighbours"
            if local.prior_weight < np.inf
            else "is even"
        )
        tails = "{:.3g} degrees of freedom below and {:.3g} above".format(*local.dfs)
        notes.append(f"The spread {follows}, with {tails}.")
    if fitted.members:
        draws = member_rows(fitted)
        if any(draw != draws[0] for draw in draws):
            notes.append(f"The intervals hold 90% of {len(draws)} members.")
        else:
            notes.append("The parameters are taken as known, so they have no intervals.")
    return notes


def summarise(title: str, fitted: Fitted, params: Values, figures: dict[str, str]) -> str:
    """A table of the parameters, and then of `figures`."""
    model = fitted.model
    table = model.table(fitted.data)
    counts = {"sites": len(fitted.data), "censored": np.count_nonzero(fitted.data.censored)}
    counts["knots"] = len(model.knots.sites) if model.knots else 0
    sizes = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    shown = {"nu": fitted.values["nu"], **_flat(user_values(table, fitted.values) | params)}
    shown |= {f"coef[{name}]": value for name, value in coefficients(fitted, fitted.values).items()}
    width = max(18, *(len(label) + 1 for label in shown))
    draws = member_rows(fitted)
    lines = [f"{title}: {sizes}, {fitted.algebra.approximation}"]
    for label, value in shown.items():
        name = label.partition("[")[0]
        remark = fitted.remarks.get(name, "" if name in fitted.estimated else "fixed")
        text = f"  {label:<{width}}{value:>12.5g}{table[name].symbol if name in table else ''}"
        if interval := _interval([draw[label] for draw in draws]):
            text = f"{text:<{width + 23}}{interval}"
        lines.append(f"{text} ({remark})" if remark else text)
    lines += [f"  {name:<{width}}{text:>12}" for name, text in figures.items()]
    return "\n".join(lines + _notes(fitted))
