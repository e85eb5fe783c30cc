"""The arguments of ``fit``, read and checked."""

from typing import Any, NamedTuple

from skmvn._core.geography import named_order
from skmvn._core.typing import Array
from skmvn._field.fit.settings import Settings
from skmvn._field.kernels.base import metric_in
from skmvn._field.kernels.binding import coordinate_positions, label_positions
from skmvn._tables.arguments import (
    read_censored,
    read_covariates,
    read_noise,
    read_positions,
    read_y,
)
from skmvn._tables.geometry import metric_of
from skmvn._tables.schema import read_training_table, record_ranges
from skmvn._tables.suspicions import warn_of_degrees, warn_of_labels, warn_of_row_numbers
from skmvn._tables.table import Table


class Sample(NamedTuple):
    """X, a vector with an entry for each of its rows, and the metric of its coordinates."""

    table: Table
    y: Array
    noise: Array
    censored: Array
    metric: str
    #: The positions of X's covariates, and of its coordinates.
    covariates: tuple[int, ...]
    coordinates: list[int]

    def take(self, rows: Array) -> "Sample":
        vectors = {name: getattr(self, name)[rows] for name in ("y", "noise", "censored")}
        return self._replace(table=self.table.take(rows), **vectors)


def _roles(settings: Settings, table: Table) -> tuple[tuple[int, ...], list[int], set[int]]:
    """The positions of the covariates, of the coordinates, and of the kernel's labels."""
    kernel = settings.own_kernel
    if kernel is None:
        covariates = read_covariates(settings.covariates, table)
        return covariates, [k for k in range(table.shape[1]) if k not in covariates], set()
    covariates = read_positions("covariates", settings.covariates, table)
    coordinates = coordinate_positions(kernel, table, covariates)
    if not coordinates:
        raise ValueError(f"kernel={kernel!r} leaves X no coordinates; give X a column of numbers.")
    return covariates, coordinates, label_positions(kernel, table) - {*covariates, *coordinates}


def read_sample(
    field: Any, settings: Settings, X: Any, y: Any, noise: Any, censored: Any
) -> Sample:
    """Warn of all that looks like a mistake, and record X's columns on the `field`."""
    table = read_training_table(field, X)
    covariates, positions, labels = _roles(settings, table)
    coordinates = table.select(positions).refuse_text().as_numbers()
    values = read_y(y, table.rows, is_training=True)
    sides = read_censored(censored, table.rows, values)
    kernel = settings.own_kernel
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
    warn_of_labels(table, covariates)
    # Beside a third coordinate, a length for each axis is the remedy itself.
    if not is_geographic and (len(positions) == 2 or settings.anisotropy is None):
        warn_of_degrees(coordinates)
    return Sample(
        table, values, read_noise(noise, table.rows), sides, metric, covariates, positions
    )
