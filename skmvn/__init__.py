from skmvn._core.result import Probability
from skmvn._linalg.kernels import KernelCovariance
from skmvn._probability.functions import mvn_probability, mvt_probability
__version__ = "0.1.0"
