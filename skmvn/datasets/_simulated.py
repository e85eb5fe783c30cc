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

#: The simulation of Cao et al. (2021, section 5.2).
_DEFAULT_PARAMS = {
    "location": 0.0,
    "scale": 1.0,
    "length_scale": 0.3,
    "skew": 1.0,
    "skew_length_scale": 0.3,
    "nugget": 0.0,
}
#: The spacing of the grid, at which 16 x 16 sites span the unit square.
_SPACING = 1 / 15
#: Each coordinate moves by up to this share of the spacing.
_MAX_JITTER = 0.8


def _perturbed_grid(n_sites: int, rng: np.random.Generator) -> Array:
    """Return `n_sites` jittered points of a square grid, row by row; shape (n_sites, 2)."""
    side = math.isqrt(n_sites - 1) + 1
    grid = np.column_stack(np.divmod(np.arange(n_sites), side))
    return (grid + rng.uniform(0, _MAX_JITTER, grid.shape)) * _SPACING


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
    if nu != math.inf:
        check_between("nu", nu, 0)
    check_choice("centered", centered, (True, False))
    rng = np.random.default_rng(draw_seed(random_state))
    X = _perturbed_grid(n_sites, rng)
    plane = Geometry("euclidean", False, np.zeros(2), 1.0)
    skew_part = Knots(*place_knots(knots, X, plane, read_table(X)), centered)

    # The model serves only to validate `params` as a field does, so its data are placeholders.
    model = Model(plane, Mean(), MaternFunction(), skew_part, Noise(), Warp(0.0, 1.0))
    parameter_table = model.table(Observations(X, np.zeros(n_sites), np.zeros(n_sites)))
    values = {**_DEFAULT_PARAMS, **parameter_table.read(params).given, "nu": nu}

    knot_values = skew_part.draw(1, rng)
    cov = MaternCovariance(X / values["length_scale"], nu, values["scale"] ** 2, values["nugget"])
    with single_threaded_blas():
        y = draw_gaussian(cov, 1, rng) + skew_part.times(values, X, knot_values)
    return X, values["location"] + y[:, 0]
