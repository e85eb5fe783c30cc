"""Draws of whole fields."""

import numpy as np

from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.model.observations import Places
from skmvn._field.predict.posterior import Posterior
from skmvn._linalg.draws import draw_gaussian


def _effects(
    posterior: Posterior, count: int, seed: int, rng: np.random.Generator, is_gaussian: bool
) -> Array:
    """Draws of the coefficients' step and of the knots given the data, one a column.

    The knots' are exact, or if `is_gaussian` normal with the same moments.
    """
    effects = posterior.effects
    if is_gaussian or not (draws := posterior.draws()):
        spread = effects.spread(np.eye(len(effects.mean)))
        return effects.mean[:, None] + spread @ rng.standard_normal((spread.shape[1], count))
    x = draws.draw(count, child_seed(seed, 0))
    scatter = effects.root @ rng.standard_normal((effects.root.shape[1], count))
    return np.r_[effects.step(x) + scatter, x]


def simulate(
    posterior: Posterior,
    places: Places,
    count: int,
    seed: int,
    conditional: bool,
    is_gaussian: bool,
) -> Array:
    """Noise-free fields of shape (n_sites, count), in working units.

    Gaussian draws are multiplied by the sign of y's skewness, so that -y gives their mirror images.
    """
    rng = np.random.default_rng(seed)
    data = posterior.data
    sites = places.sites
    if conditional:
        effects = _effects(posterior, count, seed, rng, is_gaussian)
    else:
        x = posterior.knots.draw(count, rng) if posterior.knots else np.empty((0, count))
        effects = np.r_[np.zeros((len(posterior.effects.root), count)), x]
    fields = posterior.trend(places, effects)
    if posterior.outside:
        fields += data.skew_sign * draw_gaussian(posterior.outside.covariance(places), count, rng)
    if places.unseen is not None:
        factor = posterior.categories.factor(places)
        fields += data.skew_sign * factor @ rng.standard_normal((factor.shape[1], count))
    if not conditional:
        return fields + data.skew_sign * draw_gaussian(posterior.kernel(places.inputs), count, rng)
    # A free draw, corrected by the kriging of its misfit (Journel and Huijbregts 1978).
    prior = draw_gaussian(posterior.kernel(np.r_[data.inputs, places.inputs]), count, rng)
    observed, free = np.split(prior, [len(data)])
    observed += np.sqrt(posterior.noise)[:, None] * rng.standard_normal(observed.shape)
    misfit = posterior.residuals(effects) - data.skew_sign * observed
    interpolate = posterior.kriging.interpolator(lambda rows: misfit[rows])
    for part in posterior.chunks(len(sites), count):
        plan = posterior.kriging.plan(places.inputs[part])
        fields[part] += data.skew_sign * free[part] + interpolate(plan)
    return fields
