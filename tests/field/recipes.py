"""A new kernel and a new observation law, written as the architecture page says."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from skmvn._field.kernels.base import SimpleKernel
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.features import Features
from skmvn._field.model.laws.protocol import ObservationLaw
from skmvn._field.model.part import RowTerm
from skmvn._field.parameters import LOGARITHMIC, Parameter, Range
from skmvn._linalg.evaluated import Embedding, EvaluatedKernel


class Linear(SimpleKernel):
    """scale^2 a'b: a slope for each column, drawn at random."""

    def __init__(self, columns, *, scale=None):
        self.columns = columns
        self.scale = scale

    def _features(self, context):
        return Features(context.positions)

    def _function(self, context, features, inputs):
        return LinearFunction()


@dataclass(frozen=True)
class LinearFunction(CovarianceFunction):
    scales = ("scale",)
    sole_scale = "scale"

    def parameters(self, data, units):
        return [Parameter("scale", LOGARITHMIC, Range(1e-3, 0.05, 0.9, 3.0, 1e2), units.y)]

    def at(self, values, inputs):
        return EvaluatedLinear(values["scale"], inputs)


class EvaluatedLinear(EvaluatedKernel):
    def __init__(self, scale, inputs):
        self.scale, self.size, self.sites = scale, len(inputs), inputs
        self.embeddings = {"linear": Embedding(inputs)}

    def block(self, rows, columns):
        return self.scale**2 * self.sites[rows] @ self.sites[columns].T

    def diagonal(self):
        return self.scale**2 * np.sum(self.sites**2, axis=1)

    def cross(self, other):
        return self.scale**2 * self.sites @ other.sites.T

    def differentiable_blocks(self, groups):
        entries = self.packed_blocks(groups)
        return entries.copy(), lambda by: {"scale": 2 * np.vdot(by, entries) / self.scale}


@dataclass(frozen=True)
class InstrumentNoise(ObservationLaw):
    """A normal error on top of the nugget, for which expectation propagation is exact."""

    def parameters(self, data, units):
        return [Parameter("instrument", LOGARITHMIC, Range(1e-3, 0.01, 0.1, 1.0, 10.0), units.y**2)]

    def log_density(self, values, data, excess):
        variance = values["instrument"]
        value = -0.5 * (excess**2 / variance + np.log(2 * np.pi * variance))
        return RowTerm(value, {"instrument": 0.5 * (excess**2 / variance - 1) / variance})

    def noise_mixture(self, values):
        return np.array([values["instrument"]]), np.ones(1)


@dataclass(frozen=True)
class SometimesWorse(InstrumentNoise):
    """One row in five has four times the variance."""

    def log_density(self, values, data, excess):
        variances, weights = self.noise_mixture(values)
        terms = norm.logpdf(excess[..., None], scale=np.sqrt(variances))
        shares = softmax(terms + np.log(weights), axis=-1)
        slope = np.sum(shares * (excess[..., None] ** 2 / variances - 1), axis=-1) / (
            2 * variances[0]
        )
        return RowTerm(logsumexp(terms, axis=-1, b=weights), {"instrument": slope})

    def noise_mixture(self, values):
        return values["instrument"] * np.array([1.0, 4.0]), np.array([0.8, 0.2])
