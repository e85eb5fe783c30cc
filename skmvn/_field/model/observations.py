"""The training rows."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.model.geometry import typical_rows
from skmvn._linalg.neighbours import typical_spacing


def _rows_of(record: Any, rows: Any) -> list[Any]:
    """Those rows of each field of a dataclass, in order."""
    arrays = (getattr(record, field.name) for field in fields(record))
    return [None if array is None else array[rows] for array in arrays]


@dataclass(frozen=True)
class Places:
    """Where a field is asked about: sites in working units, and the columns of its mean there."""

    sites: Array
    design: Array
    #: For training rows that are each to be predicted from the others, their numbers.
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
    """Sites in working units, with what was measured there in the user's."""

    sites: Array
    y: Array
    #: A known variance for each row, on top of the nugget.
    noise: Array
    design: Any = None
    #: -1 where the value is at most y, +1 where it is at least y, and 0 where it was measured.
    censored: Any = None
    #: Shape (n_rows, n_inputs): what a user's kernel takes. The default one takes the sites.
    features: Array | None = None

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
        """The same rows as one term sees them: at its own inputs, whose spacing is known."""
        seen = replace(self, sites=sites, features=None)
        vars(seen)["spacing"] = spacing
        return seen

    def typical_rows(self, count: int) -> Array:
        return typical_rows(self.inputs, count)

    def left_out(self, rows: Array) -> Places:
        features = None if self.features is None else self.features[rows]
        return Places(self.sites[rows], self.design[rows], rows, features=features)

    @cached_property
    def spacing(self) -> float:
        return typical_spacing(self.sites)

    @cached_property
    def skew_sign(self) -> float:
        """The sign of y's skewness. With it as their sign, y and -y get mirrored fits and draws."""
        centred = (self.y - self.y.mean()) / (np.ptp(self.y) or np.inf)
        return -1.0 if np.mean(centred**3) < 0 else 1.0

    def distinct_rows(self) -> Array:
        """With no nugget: the rows to keep, once the copies among the noise-free ones are gone."""
        exact = np.flatnonzero(self.noise == 0)
        _, first, group = np.unique(
            self.inputs[exact], axis=0, return_index=True, return_inverse=True
        )
        leader = exact[first[group.ravel()]]
        conflicts = np.flatnonzero(self.y[exact] != self.y[leader])
        if len(conflicts):
            pairs = ", ".join(f"{leader[k]} and {exact[k]}" for k in conflicts[:5])
            raise ValueError(
                f"X repeats a site with different values of y, in rows {pairs}, which a nugget of "
                "0 rules out. Let the nugget be fitted, pass noise, or average those rows."
            )
        return np.setdiff1d(np.arange(len(self)), exact[leader != exact])
