"""A field's predictive distribution at any number of sites, in the user's units.

There are two constructions, `ExactLaw` and `CopulaLaw`, of which `Predictor` chooses one. This is
what they share. Sites are taken in chunks, so that memory does not grow with their number.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_memory
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.model.observations import Places
from skmvn._field.predict.posterior import Posterior
from skmvn._field.predict.simulation import simulate_posterior, simulate_prior
from skmvn._law.copula import SCORES, copula_covariance
from skmvn._law.excess import rounding_of
from skmvn._law.protocol import DrawnChunk, Law
from skmvn._linalg.ordering import scattered_order
from skmvn._linalg.sources import Covariance, NoisyCovariance, UpdatedCovariance

#: The numbers that one site takes in a quadrature through the warp.
_QUADRATURE_NUMBERS = 256
#: The sites that `FieldLaw.draw_chunks` draws jointly. The others are drawn given those.
_MOST_ANCHORS = 12_000


class FieldLaw(Law):
    """Of new observations with the known variances `noise`; with None, of the noise-free field."""

    #: Whether y's mean and variance are a linear map of those of the mode's posterior.
    _is_linear = False
    #: Whether draws take the knots as normal, because the marginals supply their shape.
    _has_gaussian_knots = False

    def __init__(self, mode: Posterior, places: Places, noise: Array | None) -> None:
        self._mode = mode
        self._places = places
        self._noise = noise
        self.size = len(places)
        self._last_scores: tuple[Array, Array] | None = None

    @abstractmethod
    def _chunk_law(self, needs_shape: bool) -> Law:
        """Each site's distribution, all at once. Without `needs_shape`, only its moments count."""

    def _take(self, rows: Any) -> Self:
        part = copy.copy(self)
        noise = None if self._noise is None else self._noise[rows]
        FieldLaw.__init__(part, self._mode, self._places.take(rows), noise)
        return part

    def _chunks(self, needs_shape: bool) -> list[slice]:
        numbers = 0 if self._is_linear else _QUADRATURE_NUMBERS
        if (needs_shape or not self._is_linear) and (draws := self._mode.draws()):
            numbers += 4 * draws.fixed.shape[1]
        return self._mode.chunks(self.size, len(self._mode.effects.mean), numbers)

    @single_threaded_blas()
    def by_chunks(self, ask: Callable[[Any, slice], Array], needs_shape: bool = True) -> Array:
        """Call ``ask(law, rows)`` for each chunk of sites, and join the answers' rows."""
        chunks = self._chunks(needs_shape)
        return np.concatenate(
            [ask(self._take(rows)._chunk_law(needs_shape), rows) for rows in chunks]
        )

    def moments(self) -> tuple[Array, Array]:
        table = self.by_chunks(lambda law, rows: np.column_stack(law.moments()), needs_shape=False)
        return table[:, 0].copy(), table[:, 1].copy()

    def at_scores(self, scores: Array) -> Array:
        return self.by_chunks(lambda law, rows: law.at_scores(scores))

    def log_density(self, y: Array) -> Array:
        return self.by_chunks(lambda law, rows: law.log_density(y[rows]))

    def log_score(self, y: Array, censored: Array) -> Array:
        return self.by_chunks(lambda law, rows: law.log_score(y[rows], censored[rows]))

    def scores(self, threshold: Any, sign: Any) -> Array:
        """Both sides' scores are kept, since an event asks for them more than once."""
        limits = np.broadcast_to(np.asarray(threshold, dtype=float), self.size)

        def both_sides(law: Law, rows: slice) -> Array:
            return np.c_[law.scores(limits[rows], 1.0), law.scores(limits[rows], -1.0)]

        if self._last_scores is None or not np.array_equal(self._last_scores[0], limits):
            self._last_scores = limits, self.by_chunks(both_sides)
        above, below = self._last_scores[1].T
        return np.where(np.greater(sign, 0), above, below)

    def _with_noise(self, cov: Covariance, mean: Array) -> Covariance:
        if self._noise is None:
            return cov
        return NoisyCovariance(cov, self._mode.new_noise(mean, self._noise))

    def _gaussian_moments(self) -> tuple[Array, Covariance]:
        """The mode's mean and covariance in working units, the knots' share included."""
        mean, loadings, cov = self._mode.joint(self._places)
        if loadings.size:
            cov = UpdatedCovariance(cov, loadings[:, :0], self._mode.knot_spread(loadings))
        return mean, self._with_noise(cov, mean)

    def _rounding(self) -> Array:
        """For each site, the posterior variance that cannot be told from rounding."""
        prior_variances = self._mode.kernel(self._places.inputs).diagonal()
        return rounding_of(prior_variances, self.size + len(self._mode.data))

    @single_threaded_blas()
    def covariance(self) -> tuple[Array, Array]:
        """The means, and the covariance matrix of shape (n_sites, n_sites)."""
        work = f"return_cov=True at {self.size:,} sites"
        check_memory(24.0 * self.size**2, self._mode.max_memory, work, "Use return_std")
        mean, source = self._gaussian_moments()
        cov = source.toarray()
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0.0))
        if self._is_linear:
            return self._mode.warp.inverse(mean), self._mode.model.warp.unit**2 * cov
        mean, std = self.moments()
        quantiles = self.by_chunks(lambda law, rows: law.at_many_scores(SCORES))
        return mean, copula_covariance(cov, quantiles, std)

    @single_threaded_blas()
    def sample(self, count: int, seed: int, conditional: bool) -> Array:
        """Whole fields, of shape (n_sites, count). Unconditional ones come from the mode."""
        mode = self._mode
        size = self.size + len(mode.effects.mean) + (len(mode.data) if conditional else 0)
        work = f"n_samples={count:,} at {self.size:,} sites"
        check_memory(size * (32.0 * count + 1500), mode.max_memory, work, "Draw fewer at a time")
        if conditional:
            fields = np.empty((self.size, count))
            for rows, own in self._simulate(np.arange(self.size), count, seed):
                fields[rows] = own
            return self._observe(fields, seed)[0]
        fields = simulate_prior(mode, self._places, count, seed)
        self._add_noise(fields, mode.model.mean.at(mode.values, self._places.design), seed)
        return mode.warp.inverse(fields)

    def draw_chunks(self, count: int, seed: int) -> Iterator[DrawnChunk]:
        mode = self._mode
        anchors = np.sort(scattered_order(self.size)[:_MOST_ANCHORS])
        work = f"n_samples={count:,} with {len(mode.data):,} training rows"
        n_floats = (2 * len(anchors) + 4 * len(mode.data)) * count
        check_memory(8.0 * n_floats, mode.max_memory, work, "Draw fewer")
        for number, (rows, fields) in enumerate(self._simulate(anchors, count, seed)):
            yield DrawnChunk(rows, *self._take(rows)._observe(fields, child_seed(seed, 2, number)))

    def _simulate(self, anchors: Array, count: int, seed: int) -> Iterator[tuple[Array, Array]]:
        is_gaussian = self._has_gaussian_knots
        return simulate_posterior(self._mode, self._places, anchors, count, seed, is_gaussian)

    @abstractmethod
    def _observe(self, fields: Array, seed: int) -> tuple[Array, Law]:
        """Turn the mode's noise-free `fields`, which it overwrites, into y. Also the marginals."""

    def _add_noise(self, fields: Array, mean: Array, seed: int) -> Array:
        """Add a draw of the noise to `fields` in place, and return its variance at each site."""
        variances = self._mode.new_noise(mean, self._noise)
        if variances.any():
            normals = np.random.default_rng(child_seed(seed, 1)).standard_normal(fields.shape)
            fields += self._mode.data.skew_sign * np.sqrt(variances)[:, None] * normals
        return variances

    def unconditional_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites = self._mode.model.geometry.points(self._places.sites)
        return sites, self.sample(count, seed, conditional=False)
