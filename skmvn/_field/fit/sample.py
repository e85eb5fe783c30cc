"""The arguments of ``fit``, read and checked."""

from typing import Any, NamedTuple

from skmvn._core.geography import named_order
from skmvn._core.typing import Array
from skmvn._field.fit.settings import Settings
from skmvn._tables.arguments import read_censored, read_covariates, read_noise, read_y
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

    def take(self, rows: Array) -> "Sample":
        own = self.y[rows], self.noise[rows], self.censored[rows]
        return Sample(self.table.take(rows), *own, self.metric)


def read_sample(
    field: Any, settings: Settings, X: Any, y: Any, noise: Any, censored: Any
) -> Sample:
    """Warn of all that looks like a mistake, and record X's columns on the `field`."""
    table = read_training_table(field, X)
    covariates = read_covariates(settings.covariates, table)
    coordinates = table.without(covariates).refuse_text().as_numbers()
    values = read_y(y, table.rows, is_training=True)
    sides = read_censored(censored, table.rows, values)
    metric = metric_of(coordinates, settings.metric)

    positions = [k for k in range(table.shape[1]) if k not in covariates]
    is_geographic = metric == "geographic"
    record_ranges(
        field,
        table,
        same_units=positions if settings.anisotropy in (None, "rotated") or is_geographic else (),
        longitude=positions[named_order(coordinates.names) < 0] if is_geographic else None,
    )
    warn_of_row_numbers(coordinates)
    warn_of_labels(table, covariates)
    # Beside a third coordinate, a length for each axis is the remedy itself.
    if not is_geographic and (len(positions) == 2 or settings.anisotropy is None):
        warn_of_degrees(coordinates)
    return Sample(table, values, read_noise(noise, table.rows), sides, metric)
