"""Split the arguments of ``fit`` with the rows, and address them to a wrapped estimator."""

from typing import Any

from sklearn import get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from skmvn._core.typing import Array
from skmvn._law.readers import has_counts, has_law
from skmvn._tables.native import count_rows, take_rows

#: The arguments that describe the distribution of each row's y.
ROW_ARGUMENTS = ("noise", "censored", "trials", "exposure")


def _has_entry_for_each_row(value: Any, size: int) -> bool:
    return not isinstance(value, str | dict) and count_rows(value) == size


def params_for_rows(params: dict[str, Any], n_rows: int, rows: Array) -> dict[str, Any]:
    """Take `rows` of the arguments that have an entry for each row, and keep the others whole."""
    return {
        name: take_rows(value, rows) if _has_entry_for_each_row(value, n_rows) else value
        for name, value in params.items()
    }


def params_for_model(model: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments under the names by which this model's ``fit`` takes them."""
    # Each of these describes a kind of distribution, and so is not for a model of another kind.
    unused: tuple[str, ...] = () if has_counts(model) else ("trials", "exposure")
    if not has_law(model):
        unused = ROW_ARGUMENTS
    params = {name: value for name, value in params.items() if name not in unused}
    if get_config()["enable_metadata_routing"]:
        return params
    if isinstance(model, Pipeline):
        # An argument that names no step goes to the last one.
        prefixed = {name: value for name, value in params.items() if "__" in name}
        unprefixed = {name: value for name, value in params.items() if "__" not in name}
        last_name, _ = model.steps[-1]
        for name, value in params_for_model(model[-1], unprefixed).items():
            prefixed[f"{last_name}__{name}"] = value
        return prefixed
    # A search and a TransformedTargetRegressor pass their arguments on as they are.
    inner = None
    if hasattr(model, "refit"):
        inner = model.estimator
    elif isinstance(model, TransformedTargetRegressor):
        inner = model.regressor
    return params if inner is None else params_for_model(inner, params)


def held_out_params(params: dict[str, Any], n_rows: int, rows: Array) -> dict[str, Any]:
    """Those of `ROW_ARGUMENTS` that are given, under their plain names, at the held-out `rows`."""
    plain = {name.rpartition("__")[2]: value for name, value in params.items()}
    return params_for_rows({n: plain[n] for n in ROW_ARGUMENTS if n in plain}, n_rows, rows)
