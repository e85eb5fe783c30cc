"""High-dimensional Gaussian probabilities, skew-normal fields and excursion sets."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from skmvn import engines
from skmvn._core.checks import MemoryLimitError
from skmvn._core.naming import publish as _publish
from skmvn._core.result import Probability
from skmvn._decisions.regions import predict_regions
from skmvn._decisions.sites import suggest_sites
from skmvn._events.band import simultaneous_band
from skmvn._events.excursion import ConservativeExcursionSet
from skmvn._events.orthant import GPOrthantProbability
from skmvn._events.sets import ExcursionSet, conservative_set
from skmvn._field.count_estimators import CountField, ProbitField
from skmvn._field.estimators import AutoField, GaussianField, SkewNormalField
from skmvn._linalg.kernels import KernelCovariance
from skmvn._linalg.sparse.precision import SparsePrecision
from skmvn._maps.predict import predict_grid
from skmvn._probability.batch import ProbabilityBatch, batch_probability
from skmvn._probability.cumulative import cumulative_probabilities
from skmvn._probability.functions import mvn_probability, mvt_probability
from skmvn._probability.gradient.function import log_probability_gradient
from skmvn._probability.gradient.result import ProbabilityGradient
from skmvn._probability.moments import TruncatedMoments, truncated_moments
from skmvn._probability.quantile.function import equicoordinate_quantile
from skmvn._probability.quantile.result import Quantile, QuantileBatch
from skmvn._probability.truncated import TruncatedDistribution, sample_truncated
from skmvn._tables.reporting import InputWarning

__version__ = "0.2.0"
__all__ = [
    "AutoField",
    "ConservativeExcursionSet",
    "CountField",
    "ExcursionSet",
    "GPOrthantProbability",
    "GaussianField",
    "InputWarning",
    "KernelCovariance",
    "MemoryLimitError",
    "Probability",
    "ProbabilityBatch",
    "ProbabilityGradient",
    "ProbitField",
    "Quantile",
    "QuantileBatch",
    "SkewNormalField",
    "SparsePrecision",
    "TruncatedDistribution",
    "TruncatedMoments",
    "batch_probability",
    "conservative_set",
    "cumulative_probabilities",
    "engines",
    "equicoordinate_quantile",
    "log_probability_gradient",
    "mvn_probability",
    "mvt_probability",
    "predict_grid",
    "predict_regions",
    "sample_truncated",
    "simultaneous_band",
    "suggest_sites",
    "truncated_moments",
]
_publish(globals())


def __getattr__(name: str) -> _ModuleType:
    if name in ("datasets", "kernels", "metrics", "model_selection", "plot"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
