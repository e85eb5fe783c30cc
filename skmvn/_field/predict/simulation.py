"""Draws of whole fields."""

from collections.abc import Iterator

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.model.observations import Places
from skmvn._field.predict.posterior import Posterior
from skmvn._field.solvers.local_kriging import LocalKriging
from skmvn._linalg.draws import draw_gaussian
from skmvn._linalg.sparse_rows import combine_rows

#: The anchors on which each other site is conditioned.
_NEIGHBOURS = 16
#: The sites times the draws in one chunk.
_CHUNK_VALUES = 2**21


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


def _outside_share(
    posterior: Posterior, places: Places, count: int, rng: np.random.Generator
) -> Array:
    """Draws of what a lattice of knots would add beyond the data; 0 for other fields."""
    if not posterior.outside:
        return np.zeros((len(places), 1))
    return draw_gaussian(posterior.outside.covariance(places), count, rng)


def simulate_prior(posterior: Posterior, places: Places, count: int, seed: int) -> Array:
    """Noise-free fields that the data do not condition, in working units; shape (n_sites, count).

    Gaussian draws are multiplied by the sign of y's skewness, so that -y gives their mirror images.
    """
    rng = np.random.default_rng(seed)
    x = posterior.knots.draw(count, rng) if posterior.knots else np.empty((0, count))
    effects = np.r_[np.zeros((len(posterior.effects.root), count)), x]
    gaussian = _outside_share(posterior, places, count, rng)
    factor = posterior.unseen_factor(places)
    gaussian = gaussian + factor @ rng.standard_normal((factor.shape[1], count))
    gaussian += draw_gaussian(posterior.kernel(places.inputs), count, rng)
    return posterior.trend(places, effects) + posterior.data.skew_sign * gaussian


def simulate_posterior(
    posterior: Posterior, places: Places, anchors: Array, count: int, seed: int, is_gaussian: bool
) -> Iterator[tuple[Array, Array]]:
    """Like `simulate_prior`, but given the data. It yields chunks of sites, and their fields.

    A draw from the prior is corrected by the kriging of its misfit (Journel and Huijbregts 1978).
    That draw is joint at the training rows and at the sites `anchors`. Each other site is drawn
    given its nearest among those, so that memory does not grow with their number.
    """
    rng = np.random.default_rng(seed)
    data = posterior.data
    effects = _effects(posterior, count, seed, rng, is_gaussian)
    outside = _outside_share(posterior, places.take(anchors), count, rng)
    factor = posterior.unseen_factor(places)
    # The effects of categories that training did not have.
    unseen = rng.standard_normal((factor.shape[1], count))
    inputs = np.r_[data.inputs, places.inputs[anchors]]
    prior = draw_gaussian(posterior.kernel(inputs), count, rng)
    noise = np.sqrt(posterior.noise)[:, None] * rng.standard_normal((len(data), count))
    misfit = posterior.residuals(effects) - data.skew_sign * (prior[: len(data)] + noise)
    del noise
    interpolate = posterior.kriging.interpolator(lambda rows: misfit[rows])
    prior[len(data) :] += outside

    def corrected(rows: Array, gaussian: Array) -> tuple[Array, Array]:
        own = places.take(rows)
        if len(unseen):
            gaussian += factor[rows] @ unseen
        gaussian *= data.skew_sign
        gaussian += posterior.trend(own, effects)
        for part in posterior.chunks(len(rows), count):
            gaussian[part] += interpolate(posterior.kriging.plan(own.inputs[part]))
        return rows, gaussian

    for part in chunks(len(anchors), _CHUNK_VALUES // count):
        yield corrected(anchors[part], prior[len(data) :][part].copy())
    others = np.setdiff1d(np.arange(len(places)), anchors)
    if not len(others):
        return
    # Under a kernel of several terms, the neighbours are chosen greedily.
    is_greedy = len(posterior.kernel(inputs[:1]).embeddings) > 1
    near = LocalKriging(inputs, posterior.kernel, np.zeros(len(inputs)), _NEIGHBOURS, is_greedy)
    for part in chunks(len(others), _CHUNK_VALUES // count):
        weights, variances = near.plan(places.inputs[others[part]])
        layout = (
            np.reshape(array, (len(variances), -1)) for array in (weights.data, weights.indices)
        )
        gaussian = rng.standard_normal((len(variances), count))
        gaussian *= np.sqrt(np.maximum(variances, 0.0))[:, None]
        yield corrected(others[part], gaussian + combine_rows(*layout, prior))
