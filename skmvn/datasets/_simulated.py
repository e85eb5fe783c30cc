"""Simulated skew-normal fields."""

import math
from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_between, check_choice, check_count
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._field.model.covariance.matern import MaternFunction
from skmvn._field.model.geometry import Geometry
from skmvn._field.model.knots import Knots
from skmvn._field.model.lattice import place_knots
from skmvn._field.model.mean import Mean
from skmvn._field.model.noise import Noise
from skmvn._field.model.observations import Observations
from skmvn._field.model.warp import Warp
from skmvn._field.model.whole import Model
from skmvn._linalg.draws import draw_gaussian
from skmvn._linalg.kernels import MaternCovariance
from skmvn._tables.reader import read_table

_PAPER = {
    "location": 0.0,
    "scale": 1.0,
    "length_scale": 0.3,
    "skew": 1.0,
    "skew_length_scale": 0.3,
    "nugget": 0.0,
}
_SPACING = 1 / 15


def make_skew_normal_field(
    n_sites: int = 256,
    *,
    params: dict[str, float] | None = None,
    nu: float = 0.5,
    knots: Any = "sites",
    centered: bool = False,
    random_state: RandomState = None,
) -> tuple[Array, Array]:
    """Simulate a skew-normal field on a perturbed grid.

    The defaults are the simulation of Cao et al. (2021, section 5.2). The grid has a spacing of
    1/15, so it grows with `n_sites`, and each coordinate moves by up to 0.8 of that. Above 5,000
    sites the Gaussian part comes from a Vecchia factor with 60 neighbours.

    Parameters
    ----------
    n_sites : int, default=256
        The number of sites.
    params : dict, optional
        Values in place of ``location=0, scale=1, length_scale=0.3, skew=1,
        skew_length_scale=0.3, nugget=0``.
    nu : float, default=0.5
        The Matern smoothness.
    knots : "sites", "auto", int or array-like, default="sites"
        As in :class:`~skmvn.SkewNormalField`. The time is proportional to sites times knots.
    centered : bool, default=False
        Whether the skew part has mean 0.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    X : ndarray of shape (n_sites, 2)
        The sites.
    y : ndarray of shape (n_sites,)
        The field.

    Examples
    --------
    >>> from skmvn.datasets import make_skew_normal_field
    >>> X, y = make_skew_normal_field(100, random_state=0)
    >>> X.shape, y.shape
    ((100, 2), (100,))
    """
    check_count("n_sites", n_sites)
    check_between("nu", 1.0 if nu == math.inf else nu, 0)
    check_choice("centered", centered, (True, False))
    rng = np.random.default_rng(draw_seed(random_state))
    grid = np.column_stack(np.divmod(np.arange(n_sites), math.isqrt(n_sites - 1) + 1))
    X = (grid + rng.uniform(0, 0.8, grid.shape)) * _SPACING
    plane = Geometry("euclidean", False, np.zeros(2), 1.0)
    nodes = Knots(*place_knots(knots, X, plane, read_table(X)), centered)
    model = Model(plane, Mean(), MaternFunction(), nodes, Noise(), Warp(0.0, 1.0))
    table = model.table(Observations(X, np.zeros(n_sites), np.zeros(n_sites)))
    values = {**_PAPER, **table.read(params).given, "nu": nu}
    x = nodes.draw(1, rng)
    cov = MaternCovariance(X / values["length_scale"], nu, values["scale"] ** 2, values["nugget"])
    with single_threaded_blas():
        y = draw_gaussian(cov, 1, rng) + nodes.times(values, X, x)
    return X, values["location"] + y[:, 0]
