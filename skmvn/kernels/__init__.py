"""Kernels for the fields' argument ``kernel``, and for ``KernelCovariance``."""

from skmvn._core.naming import publish as _publish
from skmvn._field.kernels.base import Kernel, Product, Sum
from skmvn._field.kernels.matern import Matern
from skmvn._field.kernels.periodic import Periodic
from skmvn._field.kernels.same import Same
from skmvn._field.kernels.smooth import Smooth

__all__ = ["Kernel", "Matern", "Periodic", "Product", "Same", "Smooth", "Sum"]
_publish(globals())
