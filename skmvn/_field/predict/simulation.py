"""Draws of whole fields."""

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.predict.posterior import Posterior
from skmvn._linalg.draws import draw_gaussian


def simulate(posterior: Posterior, sites: Array, count: int, seed: int, conditional: bool) -> Array:
    """Noise-free fields of shape (n_sites, count), in working units."""
    rng, data = np.random.default_rng(seed), posterior.fitted.data
    x = np.empty((0, count))
    if conditional and (draws := posterior.draws()):
        x = draws.draw(count, child_seed(seed, 0))
    elif posterior.knots:
        x = posterior.knots.draw(count, rng)
    out = posterior.trend(sites, x)
    if posterior.outside:
        out += data.lean * draw_gaussian(posterior.outside.covariance(sites), count, rng)
    if not conditional:
        return out + data.lean * draw_gaussian(posterior.kernel(sites), count, rng)
    # A free draw, corrected by the kriging of its misfit (Journel and Huijbregts 1978).
    both = draw_gaussian(posterior.kernel(np.r_[data.sites, sites]), count, rng)
    observed, free = np.split(both, [len(data)])
    observed += np.sqrt(posterior.noise)[:, None] * rng.standard_normal(observed.shape)
    misfit = posterior.residuals(x) - data.lean * observed
    interpolate = posterior.kriging.interpolator(lambda rows: misfit[rows])
    for part in posterior.parts(len(sites), count):
        out[part] += data.lean * free[part] + interpolate(posterior.kriging.plan(sites[part]))
    return out
