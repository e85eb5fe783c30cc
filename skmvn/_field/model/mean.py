"""The mean of the field: a constant, covariates, and a drift in the coordinates."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skmvn._core.geography import unwrap_longitudes
from skmvn._core.typing import Array
from skmvn._field.model.covariates import Covariates
from skmvn._field.model.geometry import Geometry
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part, Reparametrisation, Term, Units
from skmvn._field.model.taming import Taming, is_skewed
from skmvn._field.parameters import Parameter, Range, Values, linear

DRIFTS = ("constant", "linear")
#: Standardised columns with a singular value below this are collinear, but for rounding.
_COLLINEAR = 1e-7


def _empty_by_default(*shape: int) -> Any:
    return field(default_factory=lambda: np.empty(shape))


@dataclass(frozen=True)
class Mean(Part):
    """The mean is ``location + terms @ coefficients``.

    The *terms* are the encoded covariates and the drift's coordinates. The *design* is
    ``(terms - centre) @ basis``, whose columns are uncorrelated and of unit variance on the
    training rows. The parameter "coef" multiplies the design: ``coefficients = basis @ coef``.
    """

    covariates: Covariates = Covariates()
    #: The coordinates that the mean is linear in.
    drift: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    centre: Array = _empty_by_default(0)
    basis: Array = _empty_by_default(0, 0)
    #: For a drift on the sphere: the column of longitudes, and the one about which they unwrap.
    meridian: tuple[int, float] | None = None
    #: The numbers of the terms that are tamed, so that no row has great leverage; and how.
    tamed: tuple[int, ...] = ()
    tamings: tuple[Taming, ...] = ()
    #: With a link: the standard deviations of normal priors about 0, on the centred constant and
    #: on each term's coefficient. They apply where those are solved for.
    prior_sds: Array | None = None

    @classmethod
    def of(
        cls, covariates: Covariates, X: Array, drift: str, names: list[str], geometry: Geometry
    ) -> "Mean":
        """A mean that has yet to be `fitted_to` data. X holds the coordinates, called `names`."""
        varying: tuple[int, ...] = ()
        if drift == "linear":
            varying = tuple(np.flatnonzero(np.ptp(X, axis=0)).tolist())
        meridian = None
        if varying and geometry.metric == "geographic":
            column = 1 if geometry.latitude_first else 0
            longitudes = unwrap_longitudes(X[:, column])
            meridian = column, float(longitudes.min() + longitudes.max()) / 2
        term_names = (*covariates.names, *(names[k] for k in varying))
        return cls(covariates, varying, term_names, meridian=meridian)

    def terms(self, encoded: Array, X: Array) -> Array:
        """Shape (n_rows, len(names)): the `encoded` covariates, then the drift's columns of X."""
        if self.meridian:
            # Longitudes are unwrapped to within 180 degrees of the middle of the training sites.
            X = X.copy()
            column, middle = self.meridian
            X[:, column] = middle + (X[:, column] - middle + 180) % 360 - 180
        terms = np.column_stack([encoded, X[:, list(self.drift)]])
        for k, taming in zip(self.tamed, self.tamings, strict=True):
            terms[:, k] = taming(terms[:, k])
        return terms

    def with_taming(self, encoded: Array) -> "Mean":
        """A copy that tames those of the `encoded` training covariates that are skewed."""
        tamed = tuple(k for k, column in enumerate(encoded.T) if is_skewed(column))
        return replace(self, tamed=tamed, tamings=tuple(Taming.of(encoded[:, k]) for k in tamed))

    def fitted_to(self, terms: Array, is_measured: Array) -> "Mean":
        """A copy with the centre and the basis of these rows. Raises if they cannot identify it."""
        if not self.names:
            return self
        self._check_count(int(is_measured.sum()))
        self._check_measured_categories(terms[is_measured])
        self._check_rank(terms, "")
        self._check_rank(terms[is_measured], " among the rows that are not censored")
        centre = terms.mean(axis=0)
        spread = terms.std(axis=0)
        triangle = np.linalg.qr((terms - centre) / spread / math.sqrt(len(terms)))[1]
        basis = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]) / spread[:, None]
        return replace(self, centre=centre, basis=basis)

    def _check_count(self, n_rows: int) -> None:
        for label, levels in zip(self.covariates.labels, self.covariates.levels, strict=True):
            if levels is not None and 2 * len(levels) > n_rows:
                raise ValueError(
                    f"The covariate {label!r} has {len(levels)} categories, more than {n_rows} "
                    "measured rows can bear. Merge the rare ones, or leave it out."
                )
        if len(self.names) + 3 > n_rows:
            raise ValueError(
                f"covariates and drift give the mean {len(self.names) + 1} coefficients, more than "
                f"{n_rows} measured rows can bear. Use fewer covariates or categories."
            )

    def _check_measured_categories(self, measured_terms: Array) -> None:
        """Refuse a category with only censored rows, whose estimated effect would be infinite."""
        covariates = self.covariates
        for label, levels, block in zip(
            covariates.labels, covariates.levels, covariates.blocks, strict=True
        ):
            if levels is None:
                continue
            counts = measured_terms[:, block].sum(axis=0)
            # The first level has no indicator, and so has the remaining rows.
            counts = np.r_[len(measured_terms) - counts.sum(), counts]
            if not counts.all():
                raise ValueError(
                    f"Every row of the category {levels[np.argmin(counts)]!r} of the covariate "
                    f"{label!r} is censored, or at floor or ceiling, so nothing measures its "
                    "effect. Merge it into another category, or drop its rows."
                )

    def _check_rank(self, terms: Array, where: str) -> None:
        """Refuse collinear terms. `where` tells the user which rows were checked."""
        spread = np.where(np.ptp(terms, axis=0) > 0, terms.std(axis=0), math.inf)
        standard = (terms - terms.mean(axis=0)) / spread / math.sqrt(len(terms))
        _, singular_values, directions = np.linalg.svd(standard, full_matrices=False)
        if singular_values[-1] < _COLLINEAR:
            involved = [
                name for name, w in zip(self.names, directions[-1], strict=True) if abs(w) > 1e-3
            ]
            raise ValueError(
                f"The mean's terms {involved} are collinear, with each other or with its constant"
                f"{where}. Drop one from covariates, or merge categories."
            )

    def design(self, terms: Array) -> Array:
        """Shape (n_rows, len(names)): the `terms`, centred and decorrelated."""
        return (terms - self.centre) @ self.basis

    def terms_of(self, design: Array) -> Array:
        """The reverse of `design`."""
        return design @ np.linalg.inv(self.basis) + self.centre

    def slopes(self, values: Values, design: Array) -> Array:
        """The change for one unit of each term; for a tamed one, its average over the rows."""
        slopes = self.basis @ values.get("coef", np.empty(0))
        if self.tamed:
            terms = self.terms_of(design)
            for k, taming in zip(self.tamed, self.tamings, strict=True):
                slopes[k] *= np.mean(taming.slope_at(terms[:, k]))
        return slopes

    @property
    def _offset(self) -> Array:
        """The constant that centring removed: ``terms @ basis = design + _offset``."""
        return self.centre @ self.basis

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        span = Range(-1e3, -2.0, 0.0, 2.0, 1e3)
        parameters = [Parameter("location", linear(data.skew_sign), span, units.y, units.level)]
        # The global search leaves the coefficients where they start.
        spans = Range(*np.outer([-1e3, 0, 0, 0, 1e3], np.ones(len(self.names))))
        if self.names:
            parameters.append(
                Parameter("coef", linear(data.skew_sign), spans, is_public=False, is_reported=False)
            )
        return parameters

    def reparametrisation(self, data: Observations, bounded: set[str]) -> Reparametrisation:
        if self.names and "location" not in bounded:
            return _CentredMean(self._offset)
        return Reparametrisation()

    def at(self, values: Values, design: Array) -> Array:
        """The mean at each row of `design`, in working units."""
        coef = values.get("coef", np.empty(0))
        return values["location"] + self._offset @ coef + design @ coef

    def residuals(self, values: Values, data: Observations) -> Term:
        def pull_back(by: Array) -> Values:
            return {"location": -by.sum(), "coef": -by @ data.design - by.sum() * self._offset}

        return Term(-self.at(values, data.design), pull_back)

    def columns(self, design: Array, with_location: bool) -> Array:
        """F: the change in the mean is ``F @ step``, for a step as `moved` takes it."""
        if with_location:
            return np.column_stack([np.ones(len(design)), design])
        return design + self._offset

    def with_prior(self, terms: Array, sd: float) -> "Mean":
        """That `sd` for a standard deviation of each term, or for the step of one of two values."""
        units = [np.ptp(own) if len(np.unique(own)) == 2 else own.std() for own in terms.T]
        return replace(self, prior_sds=sd / np.array([1.0, *units]))

    def prior_rows(self, values: Values, with_location: bool) -> Array:
        """The prior, as whitened rows of [r, F] that observe 0. A flat one has no rows."""
        coef = values.get("coef", np.empty(0))
        if self.prior_sds is None:
            return np.empty((0, 1 + with_location + len(coef)))
        current = np.r_[values["location"] + self._offset @ coef, self.basis @ coef]
        rows = np.column_stack([-current, block_diag(1.0, self.basis)]) / self.prior_sds[:, None]
        return rows if with_location else np.delete(rows[1:], 1, axis=1)

    def moved(self, values: Values, step: Array, with_location: bool) -> Values:
        """The values after a step in "coef", preceded `with_location` by one in the constant."""
        moved = dict(values)
        coef_step = step
        if with_location:
            coef_step = step[1:]
            moved["location"] = values["location"] + step[0] - self._offset @ coef_step
        if len(coef_step):
            moved["coef"] = values["coef"] + coef_step
        return moved


@dataclass(frozen=True)
class _CentredMean(Reparametrisation):
    """Searches the mean at the average terms in place of the location, to decouple it from coef."""

    offset: Array

    def to_model(self, values: Values) -> Values:
        return {**values, "location": values["location"] - self.offset @ values["coef"]}

    def to_search(self, values: Values) -> Values:
        return {**values, "location": values["location"] + self.offset @ values["coef"]}

    def pull_back(self, values: Values, gradient: Values) -> Values:
        return {**gradient, "coef": gradient["coef"] - self.offset * gradient["location"]}
