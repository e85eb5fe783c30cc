"""Spatial cross-validation, model comparison, and checks of a stochastic generator."""

from skmvn._core.naming import publish as _publish
from skmvn.model_selection._comparison import compare_models
from skmvn.model_selection._generator import moment_check, semivariogram_check
from skmvn.model_selection._guarantee import guarantee_check
from skmvn.model_selection._skewness import skewness_test
from skmvn.model_selection._split import SpatialKFold

__all__ = [
    "SpatialKFold",
    "compare_models",
    "guarantee_check",
    "moment_check",
    "semivariogram_check",
    "skewness_test",
]
_publish(globals())
