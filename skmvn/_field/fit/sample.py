"""The arguments of ``fit``, read and checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skmvn._core.geography import named_order
from skmvn._core.typing import Array
from skmvn._field.fit.settings import Settings
from skmvn._field.kernels.base import Kernel, metric_in
from skmvn._field.kernels.binding import coordinate_positions, label_positions
from skmvn._tables.arguments import read_covariates, read_positions
from skmvn._tables.geometry import metric_of
from skmvn._tables.schema import read_training_table, record_ranges
from skmvn._tables.suspicions import warn_of_degrees, warn_of_labels, warn_of_row_numbers
from skmvn._tables.table import RowIndex, Table, matching_rows


class Outcomes(NamedTuple):
    """y and what goes with it, as a field's own ``fit`` reads them."""

    y: Array
    noise: Array
    censored: Array
    #: Each count's trials or exposure; and "probit", a key of `FAMILIES`, or None for no counts.
    sizes: Array
    family: str | None = None

    @classmethod
    def counted(cls, counts: Array, sizes: Array, family: str) -> "Outcomes":
        return cls(counts, np.zeros(len(counts)), np.zeros(len(counts), np.int8), sizes, family)


class Sample(NamedTuple):
    """X, a vector with an entry for each of its rows, and the metric of its coordinates."""

    table: Table
    y: Array
    noise: Array
    censored: Array
    sizes: Array
    family: str | None
    metric: str
    #: The positions of X's columns, by their roles.
    covariates: tuple[int, ...]
    coordinates: list[int]
    time: int | None = None
    effects: tuple[int, ...] = ()
    replicates: int | None = None

    def take(self, rows: Array) -> "Sample":
        vectors = {name: getattr(self, name)[rows] for name in ("y", "noise", "censored", "sizes")}
        return self._replace(table=self.table.take(rows), **vectors)


def _one_column(name: str, key: Any, table: Table) -> int | None:
    positions = read_positions(name, key, table)
    if key is not None and len(positions) != 1:
        raise ValueError(f"{name} must name one column of X; got {key!r}.")
    return positions[0] if positions else None


def _read_time(settings: Settings, table: Table, taken: set[int]) -> int | None:
    """A field that chooses its terms takes a lone column of dates beside the coordinates."""
    time = _one_column("time", settings.time, table)
    if time is None:
        free = [k for k in range(table.shape[1]) if k not in taken]
        dates = [k for k in free if table.columns[k].kind == "date" and np.ptp(table.floats(k))]
        if not (settings.finds_time and len(dates) == 1 < len(free)):
            return None
        # This refuses the options that cannot go with time.
        replace(settings, time=table.header[dates[0]])
        return dates[0]
    if not np.ptp(table.select([time]).refuse_text().numbers()):
        raise ValueError(
            f"time={settings.time!r} is {table.columns[time].values[0]} in every row, so nothing "
            "shows how the field changes. Drop that column, and leave time as None."
        )
    return time


def _keyword_roles(settings: Settings, table: Table) -> dict[str, Any]:
    """The fields of `Sample` that give the columns' roles, for a field without ``kernel``."""
    covariates = read_positions("covariates", settings.covariates, table)
    effects = read_positions("random_effects", settings.random_effects, table)
    replicates = _one_column("replicates", settings.replicates, table)
    labels = [*effects] if replicates is None else [*effects, replicates]
    time = _read_time(settings, table, {*covariates, *labels})
    # Time may be a covariate too, which gives a trend.
    others = [*labels, *covariates]
    if time is not None and time not in covariates:
        others.append(time)
    if len(set(others)) < len(others):
        twice = next(k for k in others if others.count(k) > 1)
        raise ValueError(
            f"The {table.where(twice)} is named twice among covariates, time, random_effects and "
            "replicates. Give it one role."
        )
    if len(others) == len(covariates):
        read_covariates(settings.covariates, table)
    coordinates = [k for k in range(table.shape[1]) if k not in others]
    if not coordinates or (table.points and coordinates != list(table.points)):
        raise ValueError(
            f"covariates, time, random_effects and replicates leave X the coordinates "
            f"{[table.header[k] for k in coordinates]}. They must leave at least one, and of a "
            "GeoDataFrame just its points."
        )
    if settings.smooth_covariates is True and not covariates:
        raise ValueError("smooth_covariates=True needs covariates; name them, or set it to False.")
    _check_effects(table, effects)
    roles = {"covariates": covariates, "coordinates": coordinates, "time": time}
    return roles | {"effects": effects, "replicates": replicates}


def _check_effects(table: Table, effects: tuple[int, ...]) -> None:
    for position in effects:
        column = table.select([position])
        n_labels = len(np.unique(matching_rows(column, column)))
        if n_labels in (1, len(table)):
            cause = "is a constant" if n_labels == 1 else "cannot be told from the nugget"
            raise ValueError(
                f"random_effects holds {table.header[position]!r}, which has {n_labels} labels for "
                f"{len(table)} rows, so its effect {cause}. Drop that column."
            )


def _kernel_roles(kernel: Kernel, settings: Settings, table: Table) -> dict[str, Any]:
    covariates = read_positions("covariates", settings.covariates, table)
    coordinates = coordinate_positions(kernel, table, covariates)
    if not coordinates:
        raise ValueError(f"kernel={kernel!r} leaves X no coordinates; give X a column of numbers.")
    return {"covariates": covariates, "coordinates": coordinates}


def read_sample(
    field: Any, settings: Settings, X: Any, read_outcomes: Callable[[RowIndex], Outcomes]
) -> Sample:
    """Warn of all that looks like a mistake, and record X's columns on the `field`."""
    table = read_training_table(field, X)
    kernel = settings.own_kernel
    if kernel is None:
        roles = _keyword_roles(settings, table)
        labels = {*roles["effects"], roles["replicates"]}
    else:
        roles = _kernel_roles(kernel, settings, table)
        labels = label_positions(kernel, table) - {*roles["covariates"], *roles["coordinates"]}
    positions = roles["coordinates"]
    coordinates = table.select(positions).refuse_text().as_numbers()
    outcomes = read_outcomes(table.rows)
    metric = settings.metric if kernel is None else metric_in(kernel, settings.metric)
    metric = metric_of(coordinates, metric)

    is_geographic = metric == "geographic"
    longitude = None
    if is_geographic:
        longitude = positions[1 if named_order(coordinates.names) < 0 else 0]
    share_units = is_geographic or settings.anisotropy in (None, "rotated")
    same_units = positions if share_units else ()
    record_ranges(field, table.with_labels(labels), same_units=same_units, longitude=longitude)
    if settings.kernel is None:
        warn_of_row_numbers(coordinates)
    warn_of_labels(table, roles["covariates"])
    # Beside a third coordinate, a length for each axis is the remedy itself.
    if not is_geographic and (len(positions) == 2 or settings.anisotropy is None):
        warn_of_degrees(coordinates)
    return Sample(table, *outcomes, metric, **roles)
