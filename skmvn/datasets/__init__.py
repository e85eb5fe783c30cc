"""Bundled wind data, and simulated skew-normal fields."""

from skmvn._core.naming import publish as _publish
from skmvn.datasets._simulated import make_skew_normal_field
from skmvn.datasets._wind import load_wind

__all__ = ["load_wind", "make_skew_normal_field"]
_publish(globals())
