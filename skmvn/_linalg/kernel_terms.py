"""Reading the sums and products of which a scikit-learn kernel is made."""

import math
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels

#: Kernels that never rise with distance.
DECAYING = (
    kernels.RBF,
    kernels.Matern,
    kernels.RationalQuadratic,
    kernels.ConstantKernel,
    kernels.WhiteKernel,
)
#: Kernels that are never negative.
NONNEGATIVE = (*DECAYING, kernels.ExpSineSquared)
#: Kernels that are known to hold no white noise.
NOISE_FREE = {*NONNEGATIVE, kernels.DotProduct} - {kernels.WhiteKernel}
#: RBF is the Matern kernel with an infinite nu.
MATERN_FAMILY = (kernels.RBF, kernels.Matern)


def _operands(kernel: Any, *operators: type) -> list[Any]:
    """The kernels that remain once every nested one of `operators` is opened."""
    if type(kernel) in operators:
        return _operands(kernel.k1, *operators) + _operands(kernel.k2, *operators)
    return [kernel]


def leaves(kernel: Any) -> list[Any]:
    """The parts of a kernel that are neither sums nor products."""
    return _operands(kernel, kernels.Sum, kernels.Product)


def split_terms(kernel: Any, with_noise: bool) -> tuple[float, float, list[tuple[Any, float]]]:
    """Split a sum into its white noise, its constant, and the factors of its other terms.

    Each of those factors is paired with the product of the constants in its term.
    """
    noise = 0.0
    constant = 0.0
    others = []
    for term in _operands(kernel, kernels.Sum):
        factors = _operands(term, kernels.Product)
        weight = math.prod(k.constant_value for k in factors if type(k) is kernels.ConstantKernel)
        varying = [k for k in factors if type(k) is not kernels.ConstantKernel]
        if not varying:
            constant += weight
        elif len(varying) == 1 and type(varying[0]) is kernels.WhiteKernel:
            if with_noise:
                noise += weight * varying[0].noise_level
        else:
            others += [(factor, weight) for factor in varying]
    return noise, constant, others


def shortest_length_scale(kernel: Any) -> Any:
    """The shortest length scale along each axis, so that near sites are the correlated ones."""
    scales = [leaf.length_scale for leaf in leaves(kernel) if type(leaf) in MATERN_FAMILY]
    return np.min(np.broadcast_arrays(*scales), axis=0) if scales else 1.0


def check_hyperparameters(kernel: Any, n_features: int) -> None:
    """Raise ValueError for an invalid length scale or variance."""
    for leaf in leaves(kernel):
        if type(leaf) in MATERN_FAMILY:
            scale = np.ravel(leaf.length_scale)
            if len(scale) not in (1, n_features) or not np.all(scale > 0):
                raise ValueError(
                    f"kernel has length_scale={leaf.length_scale!r}; give one positive number, "
                    f"or one for each of the {n_features} columns of X."
                )
        elif type(leaf) in (kernels.ConstantKernel, kernels.WhiteKernel):
            value = leaf.diag(np.zeros((1, 1)))[0]
            if not 0 <= value < math.inf:
                raise ValueError(
                    f"kernel has a variance of {value:g}; make it positive and finite."
                )
