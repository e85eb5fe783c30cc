from skmvn._core.result import Probability
from skmvn._linalg.kernels import KernelCovariance
from skmvn._probability.functions import mvn_probability, mvt_probability
from skmvn._field.estimators import GaussianField, SkewNormalField
from skmvn._probability.truncated import sample_truncated
__version__ = "0.1.0"
