"""Scorers of predictive distributions. Greater is better."""

from skmvn._core.naming import publish as _publish
from skmvn.metrics._scorers import crps, log_score

__all__ = ["crps", "log_score"]
_publish(globals())
