"""What every covariance function offers. All of it is in working units."""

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
        """The values, with any quantity that is worked out once for each evaluation."""
        return values

    def pull_back_derived(self, values: Values, gradient: Values) -> Values:
        """The gradient, with that by the derived quantities carried on to the parameters."""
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
        """About how much of y's variance it has. That of y is 1, which serves if it cannot say."""
        return sum(values[name] ** 2 for name in self.scales) if self.scales else 1.0

    def length(self, values: Values) -> float | None:
        """The length scale of its main term, if it has one."""
        return None

    def short_range(self, data: Observations) -> Values:
        """Values at which it has all of y's variance, and varies from one site to the next."""
        return {}
