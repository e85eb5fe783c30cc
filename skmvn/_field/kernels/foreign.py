"""scikit-learn's kernels, adapted through ``theta`` and ``eval_gradient``."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sklearn_kernels

from skmvn._core.typing import Array
from skmvn._field.kernels.base import Kernel, Product, SimpleKernel, Sum, TermContext
from skmvn._field.kernels.matern import geometry_of
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.features import ScaledFeatures
from skmvn._field.model.observations import Observations
from skmvn._field.model.part import Units
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range, Values
from skmvn._linalg.evaluated import Embedding, EvaluatedKernel, PullBack
from skmvn._linalg.kernels import AnyKernelCovariance, table_kernel_in


class Foreign(SimpleKernel):
    """One of scikit-learn's kernels, over the coordinates in their own units, or in km."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return repr(self.kernel)

    def _features(self, context: TermContext) -> ScaledFeatures:
        # Neither scaled nor centred, since the kernel's hyperparameters are in the user's units.
        geometry = replace(geometry_of(context), extent=1.0)
        return ScaledFeatures(context.positions, replace(geometry, origin=0 * geometry.origin))

    def _function(self, context: TermContext, features: Any, inputs: Array) -> "ForeignFunction":
        lengths = (v for k, v in self.kernel.get_params().items() if k.endswith("length_scale"))
        if features.geometry.metric == "geographic" and any(np.size(v) > 1 for v in lengths):
            raise ValueError(
                f"{self.kernel!r} has a length for each column, but on the sphere it gets points "
                "in space. Give one length, or use skmvn's Matern(anisotropy='axes')."
            )
        row = inputs[:1]
        # scikit-learn adds white noise to k(X), but not to k(X, X).
        if not np.allclose(self.kernel(row), self.kernel(row, row), rtol=1e-12, atol=0):
            raise ValueError(
                f"kernel holds white noise within {self.kernel!r}. That is the field's nugget, so "
                "add it as a term of its own, or leave it out."
            )
        return ForeignFunction(self.kernel, context.y_unit)

    def _given(self, names: Iterable[str]) -> Values:
        return {"hyperparameters": np.exp(self.kernel.theta)} if self.kernel.n_dims else {}

    def _with_values(self, values: Values) -> Any:
        return _at_values(self.kernel, values)


def _at_values(kernel: Any, values: Values) -> Any:
    return kernel.clone_with_theta(np.log(values["hyperparameters"])) if kernel.n_dims else kernel


@dataclass(frozen=True)
class ForeignFunction(CovarianceFunction):
    """A scikit-learn kernel. Its one parameter is ``exp(theta)``, within the kernel's bounds."""

    kernel: Any
    #: The kernel's values are in the squared units of y, and are divided by the square of this.
    y_unit: float

    @property
    def is_compiled(self) -> bool:
        return False

    def parameters(self, data: Observations, units: Units) -> list[Parameter]:
        if not self.kernel.n_dims:
            return []
        lower, upper = np.exp(self.kernel.bounds.T)
        start = np.clip(np.exp(self.kernel.theta), lower, upper)
        search_lower = np.maximum(start / 30, lower)
        search_upper = np.minimum(start * 30, upper)
        span = Range(lower, search_lower, start, search_upper, upper)
        return [Parameter("hyperparameters", LOGARITHMIC, span, allows_least=False)]

    def at(self, values: Values, inputs: Array) -> EvaluatedKernel:
        kernel = _at_values(self.kernel, values)
        weight = sklearn_kernels.ConstantKernel(self.y_unit**-2, "fixed")
        return _EvaluatedForeign(weight * kernel, np.ascontiguousarray(inputs))


class _EvaluatedForeign(AnyKernelCovariance, EvaluatedKernel):
    def __init__(self, kernel: Any, inputs: Array) -> None:
        super().__init__(kernel, inputs, with_noise=True)
        self.embeddings = {None: Embedding(self.sites)}

    def cross(self, other: "_EvaluatedForeign") -> Array:
        return self._kernel(self._X, other._X)

    def packed_blocks(self, groups: Array) -> Array:
        lower = np.tril_indices(groups.shape[1])
        return np.array([self._kernel(self._X[group])[lower] for group in groups])

    def differentiable_blocks(self, groups: Array) -> tuple[Array, PullBack]:
        lower = np.tril_indices(groups.shape[1])

        def pull_back(by: Array) -> Values:
            by_theta = np.zeros(self._kernel.n_dims)
            for group, weights in zip(groups, by, strict=True):
                by_theta += weights @ self._kernel(self._X[group], eval_gradient=True)[1][lower]
            return {"hyperparameters": by_theta / np.exp(self._kernel.theta)}

        return self.packed_blocks(groups), pull_back


def adapted(kernel: Any) -> Kernel:
    """The same kernel, made of `Sum`, `Product` and `SimpleKernel` alone."""
    if isinstance(kernel, Sum | Product):
        return type(kernel)(adapted(kernel.k1), adapted(kernel.k2))
    if isinstance(kernel, SimpleKernel):
        return kernel
    if not isinstance(kernel, sklearn_kernels.Kernel):
        raise ValueError(
            "kernel must come from skmvn.kernels or sklearn.gaussian_process.kernels; got "
            f"{kernel!r}."
        )
    if isinstance(kernel, sklearn_kernels.Sum):
        return Sum(adapted(kernel.k1), adapted(kernel.k2))
    if isinstance(kernel, sklearn_kernels.Exponentiation) and table_kernel_in(kernel.kernel):
        raise ValueError("kernel raises one of skmvn's kernels to a power. Multiply it instead.")
    if table_kernel_in(kernel) is None:
        return Foreign(kernel)
    if isinstance(kernel, sklearn_kernels.Product):
        return Product(adapted(kernel.k1), adapted(kernel.k2))
    return adapted(kernel.constant_value)


def without_white_noise(kernel: Kernel) -> tuple[Kernel | None, list[Any]]:
    """Split an adapted kernel into the rest, if there is any, and its ``WhiteKernel`` terms."""
    if isinstance(kernel, Foreign) and isinstance(kernel.kernel, sklearn_kernels.WhiteKernel):
        return None, [kernel.kernel]
    if not isinstance(kernel, Sum):
        return kernel, []
    first, first_noise = without_white_noise(kernel.k1)
    second, second_noise = without_white_noise(kernel.k2)
    noise = first_noise + second_noise
    if first is None:
        return second, noise
    if second is None:
        return first, noise
    return Sum(first, second), noise
