"""The training rows, and the places at which a field is predicted."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.geometry import typical_rows
from skmvn._linalg.neighbours import typical_spacing


def _rows_of(record: Any, rows: Any) -> list[Any]:
    """The given rows of each field of a dataclass of arrays, in the fields' order."""
    arrays = (getattr(record, field.name) for field in fields(record))
    return [None if array is None else array[rows] for array in arrays]


@dataclass(frozen=True)
class Places:
    """Rows to predict: their sites in working units, and the mean's design there."""

    sites: Array
    design: Array
    #: For training rows that are each to be predicted from the others, their indices.
    left_out: Array | None = None
    #: If any category was not seen in training, those as `Covariates.encode` numbers them.
    unseen: Array | None = None
    #: As in `Observations`.
    features: Array | None = None

    @property
    def inputs(self) -> Array:
        return self.sites if self.features is None else self.features

    def __len__(self) -> int:
        return len(self.sites)

    def take(self, rows: Any) -> "Places":
        return Places(*_rows_of(self, rows))


@dataclass(frozen=True)
class Observations:
    """The training rows: their sites in working units, and y and its noise in the user's."""

    sites: Array
    y: Array
    #: A known variance for each row, on top of the nugget.
    noise: Array
    #: Shape (n_rows, n_terms): the mean's design. By default it has no columns.
    design: Any = None
    #: -1 where the value is at most y, +1 where it is at least y, and 0 where it was measured.
    censored: Any = None
    #: Shape (n_rows, n_inputs): what a user's kernel takes. The default one takes the sites.
    features: Array | None = None
    #: For counts, of shape (n_rows, 2): each count, and its trials or exposure.
    counts: Any = None

    def __post_init__(self) -> None:
        if self.design is None:
            vars(self).update(
                design=np.empty((len(self), 0)), censored=np.zeros(len(self), np.int8)
            )

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Array) -> "Observations":
        return Observations(*_rows_of(self, rows))

    @property
    def inputs(self) -> Array:
        """What the covariance function takes."""
        return self.sites if self.features is None else self.features

    @property
    def is_measured(self) -> Array:
        """Whether each row's y is a value, and not a limit."""
        return self.censored == 0

    def at_sites(self, sites: Array, spacing: float) -> "Observations":
        """The same rows with one kernel term's inputs as their sites, whose `spacing` is given."""
        moved = replace(self, sites=sites, features=None)
        vars(moved)["spacing"] = spacing
        return moved

    def typical_rows(self, count: int) -> Array:
        return typical_rows(self.inputs, count)

    @property
    def places(self) -> Places:
        """The same rows, as new ones to predict."""
        return Places(self.sites, self.design, features=self.features)

    def left_out(self, rows: Array) -> Places:
        features = None if self.features is None else self.features[rows]
        return Places(self.sites[rows], self.design[rows], rows, features=features)

    @cached_property
    def spacing(self) -> float:
        return typical_spacing(self.sites)

    @cached_property
    def skew_sign(self) -> float:
        """The sign of y's skewness. With it as their sign, y and -y get mirrored fits and draws."""
        # A constant y is divided by infinity, and so has the sign 1.
        centred = (self.y - self.y.mean()) / (np.ptp(self.y) or np.inf)
        return -1.0 if np.mean(centred**3) < 0 else 1.0

    def distinct_rows(self) -> Array:
        """The rows to keep if the nugget is 0: all but the repeats among the noise-free ones."""
        exact = np.flatnonzero(self.noise == 0)
        _, first, group = np.unique(
            self.inputs[exact], axis=0, return_index=True, return_inverse=True
        )
        original = exact[first[group.ravel()]]
        conflicts = np.flatnonzero(self.y[exact] != self.y[original])
        if len(conflicts):
            pairs = ", ".join(f"{original[k]} and {exact[k]}" for k in conflicts[:5])
            raise ValueError(
                f"X repeats a site with different values of y, in rows {pairs}, which a nugget of "
                "0 rules out. Let the nugget be fitted, pass noise, or average those rows."
            )
        return np.setdiff1d(np.arange(len(self)), exact[original != exact])
