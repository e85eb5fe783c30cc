"""Geometric anisotropy: the field is isotropic in ``sites @ A``, where det(A) = 1.

With "axes", A is diagonal: the geometric mean of ``length_scales`` over each of them. With
"rotated", A = expm(-[[a, b], [b, -a]]), where (a, b) = log(ratio) / 2 (cos 2 angle, sin 2 angle).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from skmvn._core.geography import EARTH_RADIUS_KM, tangent_axes
from skmvn._core.typing import Array
from skmvn._field.model.geometry import Geometry
from skmvn._field.model.lengths import length_parameter
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, Reparametrisation, RowTerm, Units
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range, Values, linear

KINDS = (None, "axes", "rotated", "auto")
#: Columns whose spreads differ by more than this factor are taken to have different units.
UNLIKE_SPREAD = 20
#: The scale and the degrees of freedom of a Student-t prior on (a, b). Its heavy tails penalise a
#: strong anisotropy little more than a moderate one.
_PRIOR_SCALE = 0.25
_PRIOR_DF = 20


def resolve_kind(kind: str | None, X: Array, metric: str) -> str | None:
    """The kind of anisotropy, with "auto" resolved for the coordinates X."""
    if kind == "rotated" and X.shape[1] != 2:
        raise ValueError(
            f"anisotropy='rotated' needs 2 coordinates; X has {X.shape[1]}. Use 'axes', or name "
            "the other columns in covariates."
        )
    if kind != "auto":
        return kind
    spreads = np.ptp(X, axis=0)
    is_plane = len(spreads) == 2 and spreads.max() <= UNLIKE_SPREAD * spreads.min()
    return "rotated" if is_plane or metric == "geographic" else "axes"


@dataclass(frozen=True)
class Anisotropy(Part):
    """The parameters of the stretch A. `kind` is "axes" or "rotated"."""

    kind: str
    #: Unit vectors along the coordinates, one a row: on the sphere, east and north at the middle.
    axes: Array
    #: Each axis's working unit, over the common one.
    aspect: Array

    @classmethod
    def of(cls, kind: str, geometry: Geometry, sites: Array) -> "Anisotropy":
        axes = np.eye(sites.shape[1])
        if geometry.metric == "geographic":
            axes = tangent_axes(geometry.points(sites) / EARTH_RADIUS_KM)[:2]
        if kind == "axes" and geometry.latitude_first:
            axes = axes[::-1].copy()
        return cls(kind, axes, geometry.aspect * np.ones(len(axes)))

    def parameters(
        self, data: Observations, units: Units, start_length: float = 0.2
    ) -> list[Parameter]:
        if self.kind == "rotated":
            ratios = Range(1, 1, 1.5, 4, 1e3)
            angles = Range(-360, 0, 0, 180, 360)
            return [
                Parameter("ratio", LOGARITHMIC._replace(least=1.0), ratios, is_listed_last=True),
                Parameter("angle", linear(), angles, symbol=" degrees", is_listed_last=True),
            ]
        step = min(data.spacing, 0.1)
        span = Range(
            *np.outer([step / 20, step, max(start_length, step), 2, 1e2], np.ones(len(self.axes)))
        )
        # An axis along which nothing changes has an infinite length scale.
        lengths = length_parameter("length_scales", span, units, "scale")
        unit = units.distance * self.aspect
        return [replace(lengths, unit=unit, may_end_on_bound=True, is_listed_last=True)]

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        if self.kind == "rotated":
            return Reparametrisation() if bounded & {"ratio", "angle"} else _CartesianStretch()
        if "length_scale" in bounded and "length_scales" not in bounded:
            raise ValueError(
                "bounds has 'length_scale', but with anisotropy='axes' each coordinate has its "
                "own. Bound 'length_scales'."
            )
        return _LengthsByAxis()

    def complete(self, given: Values) -> Values:
        return _LengthsByAxis().to_model(given) if "length_scales" in given else given

    def log_prior(self, values: Values, data: Observations, is_full: bool) -> RowTerm | None:
        if self.kind == "axes":
            return None
        # The log prior is -(df + 2) / 2 log(1 + (a^2 + b^2) / (df scale^2)).
        radius = 0.5 * math.log(values["ratio"])
        width = _PRIOR_DF * _PRIOR_SCALE**2
        slope = -(_PRIOR_DF + 2) * radius / (width + radius**2) / (2 * values["ratio"])
        return RowTerm(-(_PRIOR_DF + 2) / 2 * math.log1p(radius**2 / width), {"ratio": slope})

    def _along_axes(self, values: Values) -> Array:
        """The stretch in the basis of `axes`."""
        if self.kind == "axes":
            return np.diag(_geometric_mean(values["length_scales"]) / values["length_scales"])
        radius = 0.5 * math.log(values["ratio"])
        # This is expm(-radius R), since the square of a reflection R is the identity.
        return math.cosh(radius) * np.eye(2) - math.sinh(radius) * _reflection(values["angle"])

    def matrix(self, values: Values) -> Array:
        """The stretch A, of shape (n_dimensions, n_dimensions)."""
        change = self._along_axes(values) - np.eye(len(self.axes))
        return np.eye(self.axes.shape[1]) + self.axes.T @ change @ self.axes

    def pull_back(self, values: Values, directions: Array) -> Values:
        """The gradient by the anisotropy's parameters.

        `directions` is the sum of u u' over the pairs of sites, where u is a pair's unit direction,
        weighted by the pair's derivative by log(length). A change dA then moves the log likelihood
        by -sum(directions * (A^-1 dA)).
        """
        along = self.axes @ directions @ self.axes.T
        if self.kind == "axes":
            by_log_lengths = along.diagonal() - along.diagonal().mean()
            return {"length_scales": by_log_lengths / values["length_scales"]}
        radius = 0.5 * math.log(values["ratio"])
        angle = values["angle"]
        # A reflection's derivative by its angle, in radians, is twice the one at 45 degrees more.
        turn = np.linalg.solve(self._along_axes(values), _reflection(angle + 45))
        return {
            "ratio": np.vdot(along, _reflection(angle)) / (2 * values["ratio"]),
            "angle": np.vdot(along, turn) * math.sinh(radius) * math.radians(2),
        }


def _reflection(angle: float) -> Array:
    """The 2 x 2 reflection in the line at `angle` degrees."""
    cos = math.cos(math.radians(2 * angle))
    sin = math.sin(math.radians(2 * angle))
    return np.array([[cos, sin], [sin, -cos]])


def _geometric_mean(lengths: Array) -> float:
    return math.exp(np.log(lengths).mean())


class _CartesianStretch(Reparametrisation):
    """Searches (a, b), which are smooth at isotropy and do not wrap round as the angle does.

    The entry "ratio" holds exp(a), and "angle" holds b.
    """

    @property
    def ranges(self) -> dict[str, Range]:
        span = np.array([-3.5, -0.7, 0.0, 0.7, 3.5])
        return {"ratio": Range(*np.exp(span)), "angle": Range(*span)}

    def to_model(self, values: Values) -> Values:
        a = math.log(values["ratio"])
        b = values["angle"]
        # `pull_back` divides by this radius, so it must not be 0.
        ratio = math.exp(2 * max(math.hypot(a, b), 1e-9))
        return {**values, "ratio": ratio, "angle": math.degrees(math.atan2(b, a)) / 2 % 180}

    def to_search(self, values: Values) -> Values:
        a, b = 0.5 * math.log(values["ratio"]) * _reflection(values["angle"])[0]
        return {**values, "ratio": math.exp(a), "angle": b}

    def pull_back(self, values: Values, gradient: Values) -> Values:
        radius = 0.5 * math.log(values["ratio"])
        cos, sin = _reflection(values["angle"])[0]
        radial = 2 * values["ratio"] * gradient["ratio"]
        tangential = gradient["angle"] / math.radians(2) / radius
        by_a = cos * radial - sin * tangential
        by_b = sin * radial + cos * tangential
        return {**gradient, "ratio": by_a / math.exp(radius * cos), "angle": by_b}


class _LengthsByAxis(Reparametrisation):
    """Searches only ``length_scales``, and derives ``length_scale`` as their geometric mean."""

    @property
    def ranges(self) -> dict[str, Range]:
        return {"length_scale": Range.pinned(1.0)}

    def to_model(self, values: Values) -> Values:
        return {**values, "length_scale": _geometric_mean(values["length_scales"])}

    def to_search(self, values: Values) -> Values:
        gain = values["length_scale"] / _geometric_mean(values["length_scales"])
        return {**values, "length_scale": 1.0, "length_scales": gain * values["length_scales"]}

    def pull_back(self, values: Values, gradient: Values) -> Values:
        lengths = values["length_scales"]
        share = gradient["length_scale"] * values["length_scale"] / len(lengths) / lengths
        return {**gradient, "length_scale": 0.0, "length_scales": gradient["length_scales"] + share}
