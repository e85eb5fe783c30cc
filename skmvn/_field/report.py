"""A fit in the user's terms."""

from typing import Any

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


def coefficients(fitted: Fitted, values: Values, offsets: Any) -> dict[str, float]:
    """For each of the mean's terms, the change in y, or in the warped y, for one unit of it.

    `offsets`, in working units, turn the coefficients into average slopes under a smooth term.
    """
    mean = fitted.model.mean
    slopes = fitted.model.warp.unit * (mean.slopes(values, fitted.data.design) + offsets)
    return dict(zip(mean.names, slopes.tolist(), strict=True))


def _flat(params: Values) -> dict[str, float]:
    """With an entry for each element of a vector."""
    return {
        f"{name}[{k}]" if np.ndim(value) else name: float(element)
        for name, value in params.items()
        for k, element in enumerate(np.ravel(value))
    }


def reported_values(fitted: Fitted, values: Values, offsets: Any) -> dict[str, float]:
    """Every parameter and coefficient in the user's units, with a label for each number."""
    values = fitted.values | values
    row = {"nu": values["nu"], **_flat(user_values(fitted.model.table(fitted.data), values))}
    for name in row:
        if name.rpartition(".")[2] == "angle":
            # Half a turn is no turn, so it is shown about the fitted angle.
            middle = fitted.values[name]
            row[name] = (row[name] - middle + 90) % 180 - 90 + middle
    slopes = coefficients(fitted, values, offsets)
    return row | {f"coef[{name}]": slope for name, slope in slopes.items()}


def member_rows(fitted: Fitted, offsets: Any = 0.0) -> list[dict[str, float]]:
    """The draws in the user's units; with one member, the fit itself."""
    draws = fitted.members.draws if fitted.members else [fitted.values]
    return [reported_values(fitted, values, offsets) for values in draws]


def reported_knots(fitted: Fitted, X: Array) -> Array:
    """The knots in the user's coordinates. Those on the sites are the rows of X themselves."""
    knots = fitted.model.knots
    geometry = fitted.model.geometry
    if knots is None:
        return np.empty((0, X.shape[1]))
    if knots.kind == "sites":
        return X[first_occurrences(geometry.sites(X))]
    return geometry.coordinates(knots.layout)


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
    scales = fitted.model.kernel.scales
    if len(scales) > 1:
        variances = {name: fitted.values[name] ** 2 for name in scales}
        variances["nugget"] = fitted.values["nugget"]
        total = sum(variances.values())
        shares = (f"{name} {variance / total:.0%}" for name, variance in variances.items())
        notes.append(f"Shares of the variance about the mean: {', '.join(shares)}.")
    if aside := fitted.set_aside:
        n_copies = len(aside.sources) - len(fitted.data) - len(aside.wild)
        notes.append(f"Set aside: {len(aside.wild):,} wild rows, and {n_copies:,} copies of rows.")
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


def summarise(
    title: str,
    fitted: Fitted,
    params: Values,
    figures: dict[str, str],
    offsets: Any,
    errors: dict[str, float],
) -> str:
    """A table of the parameters, and then of `figures`."""
    model = fitted.model
    table = model.table(fitted.data)
    counts = {"sites": len(fitted.data), "censored": np.count_nonzero(fitted.data.censored)}
    counts["knots"] = len(model.knots.sites) if model.knots else 0
    sizes = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    shown = {"nu": fitted.values["nu"], **_flat(user_values(table, fitted.values) | params)}
    shown |= {
        f"coef[{name}]": value
        for name, value in coefficients(fitted, fitted.values, offsets).items()
    }
    width = max(18, *(len(label) + 1 for label in shown))
    draws = member_rows(fitted, offsets)
    lines = [f"{title}: {sizes}, {fitted.algebra.approximation}"]
    for label, value in shown.items():
        name = label.partition("[")[0]
        remark = fitted.remarks.get(name, "" if name in fitted.estimated else "fixed")
        text = f"  {label:<{width}}{value:>12.5g}{table[name].symbol if name in table else ''}"
        if interval := _interval([draw[label] for draw in draws]):
            text = f"{text:<{width + 23}}{interval}"
        elif label in errors:
            text = f"{text:<{width + 23}}+- {errors[label]:.2g}"
        lines.append(f"{text} ({remark})" if remark else text)
    lines += [f"  {name:<{width}}{text:>12}" for name, text in figures.items()]
    if errors:
        lines.append("Standard errors follow +-. They come from the likelihood's curvature.")
    return "\n".join(lines + _notes(fitted))
