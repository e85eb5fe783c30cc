"""Displays in the style of scikit-learn. They need matplotlib, which is imported on first use."""

from skmvn._core.naming import publish as _publish
from skmvn.plot._calibration import PredictiveCalibrationDisplay
from skmvn.plot._comparison import ModelComparisonDisplay
from skmvn.plot._excursion import ExcursionSetDisplay
from skmvn.plot._field import FieldDisplay
from skmvn.plot._semivariogram import SemivariogramDisplay

__all__ = [
    "ExcursionSetDisplay",
    "FieldDisplay",
    "ModelComparisonDisplay",
    "PredictiveCalibrationDisplay",
    "SemivariogramDisplay",
]
_publish(globals())
