"""The interface of a covariance function, in working units."""

from dataclasses import dataclass

from skmvn._core.typing import Array
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Part
from skmvn._field.parameters import Values
from skmvn._linalg.evaluated import EvaluatedKernel


@dataclass(frozen=True)
class CovarianceFunction(Part):
    """The covariance of the field's Gaussian part, as a function of its parameters and inputs.

    A subclass writes `parameters` and `at`. Fitting, predicting, leaving out and drawing all go
    through `at`, so they cannot disagree. Its fields are stored with the model.
    """

    def at(self, values: Values, inputs: Array) -> EvaluatedKernel:
        """The covariance of the rows of `inputs`, of shape (n_rows, n_inputs).

        `values` must have been through `with_derived`.
        """
        raise NotImplementedError

    def with_derived(self, values: Values) -> Values:
        """The values plus quantities computed once an evaluation, such as a stretch matrix."""
        return values

    def pull_back_derived(self, values: Values, gradient: Values) -> Values:
        """The gradient, with the derived quantities' part passed on to the parameters."""
        return gradient

    @property
    def scales(self) -> tuple[str, ...]:
        """The parameters that are standard deviations of y, one for each term of a sum."""
        return ()

    @property
    def sole_scale(self) -> str | None:
        """The parameter whose square multiplies the whole covariance, if there is one."""
        return None

    @property
    def is_compiled(self) -> bool:
        """Whether many small blocks are cheap, as Vecchia's approximation needs."""
        return True

    def variance(self, values: Values) -> float:
        """Its approximate variance. Without `scales` that is taken as y's, which is 1."""
        return sum(values[name] ** 2 for name in self.scales) if self.scales else 1.0

    def length(self, values: Values) -> float | None:
        """The length scale of its main term, if it has one."""
        return None

    def short_range(self, data: Observations) -> Values:
        """Values at which it has all of y's variance, at a range of about the sites' spacing.

        A search starts from them if it found mostly noise. They are empty if it has no range.
        """
        return {}
