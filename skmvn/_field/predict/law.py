"""A field's predictive law, in the user's units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmvn._core.blas import single_threaded_blas
from skmvn._core.checks import check_memory
from skmvn._core.runtime import child_seed
from skmvn._core.typing import Array
from skmvn._field.predict.mixture import MixtureLaw
from skmvn._field.predict.posterior import Posterior
from skmvn._field.predict.simulation import simulate
from skmvn._law.margins import Margins, rounding_of
from skmvn._law.normal import NormalLaw
from skmvn._law.protocol import Law
from skmvn._linalg.sources import NoisyCovariance, row_squares

#: In working units, a deviation below this is the rounding of a variance.
_RESOLUTION = 1e-8


class FieldLaw(Law):
    """Of new observations with these known noise variances, or with None of the field itself."""

    def __init__(self, posterior: Posterior, sites: Array, noise: Array | None) -> None:
        self._posterior, self._sites = posterior, sites
        self._fitted = fitted = posterior.fitted
        self._warp = fitted.model.warp
        self.size, self.is_normal = len(sites), posterior.knots is None
        self._noise = np.broadcast_to(0.0, self.size)
        if noise is not None:
            self._noise = fitted.model.noise.variance(fitted.values, noise / self._warp.unit**2)

    @single_threaded_blas()
    def _each(self, ask: Callable[[Law, slice], Array]) -> Array:
        """Ask the law of each chunk of sites, which is in working units."""
        posterior, answers = self._posterior, []
        draws = posterior.draws()
        for part, each in posterior.marginals(
            self._sites, 4 * draws.fixed.shape[1] if draws else 0
        ):
            deviation = np.sqrt(each.error_variance + self._noise[part])
            law: Law = NormalLaw(each.mean, deviation, _RESOLUTION)
            if draws:
                spread = row_squares(posterior.spread(each.loadings))
                law = MixtureLaw(each.mean, deviation, each.loadings, spread, draws, _RESOLUTION)
            answers.append(ask(law, part))
        return np.concatenate(answers)

    @single_threaded_blas()
    def mean(self) -> Array:
        """The means alone, which cost much less than the deviations."""
        return self._warp.to_user(self._posterior.mean(self._sites))

    @single_threaded_blas()
    def moments(self) -> tuple[Array, Array]:
        mean, variance = np.empty((2, self.size))
        for part, each in self._posterior.marginals(self._sites):
            mean[part] = each.mean
            variance[part] = each.error_variance + row_squares(
                self._posterior.spread(each.loadings)
            )
        return self._warp.to_user(mean), self._warp.unit * np.sqrt(variance + self._noise)

    @single_threaded_blas()
    def covariance(self) -> tuple[Array, Array]:
        """The means, and the covariance matrix."""
        work = f"return_cov=True at {self.size:,} sites"
        check_memory(24.0 * self.size**2, self._fitted.algebra.max_memory, work, "Use return_std")
        mean, loadings, error = self._posterior.joint(self._sites)
        spread = self._posterior.spread(loadings)
        cov = error.toarray() + spread @ spread.T
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0.0) + self._noise)
        return self._warp.to_user(mean), self._warp.unit**2 * cov

    def quantiles(self, levels: Array) -> Array:
        return self._warp.to_user(self._each(lambda law, part: law.quantiles(levels)))

    def log_density(self, y: Array) -> Array:
        z = self._warp.to_working(y)
        return self._each(lambda law, part: law.log_density(z[part])) + self._warp.log_jacobian(1)

    def chance(self, threshold: Any, sign: float) -> Array:
        z = np.broadcast_to(self._warp.to_working(threshold), self.size)
        return self._each(lambda law, part: law.chance(z[part], sign))

    @single_threaded_blas()
    def joint(self, threshold: Any, index: Any = slice(None)) -> Margins:
        posterior, sites = self._posterior, self._sites[index]
        mean, loadings, cov = posterior.joint(sites)
        if self._noise.any():
            cov = NoisyCovariance(cov, self._noise[index])
        rounding = rounding_of(
            posterior.kernel(sites).diagonal(), len(sites) + len(posterior.noise)
        )
        z = np.broadcast_to(self._warp.to_working(threshold), self.size)[index]
        base = mean - loadings @ posterior.knot_means - z
        return Margins(base, cov, rounding, loadings, posterior.draws())

    @single_threaded_blas()
    def sample(self, count: int, seed: int, conditional: bool) -> Array:
        """Whole fields, one a column."""
        data = self._fitted.data
        size = self.size + len(self._posterior.knot_means) + conditional * len(data)
        work = f"n_samples={count:,} at {self.size:,} sites"
        limit = self._fitted.algebra.max_memory
        check_memory(size * (32.0 * count + 1500), limit, work, "Draw fewer at a time")
        fields = simulate(self._posterior, self._sites, count, seed, conditional)
        if self._noise.any():
            normals = np.random.default_rng(child_seed(seed, 1)).standard_normal(fields.shape)
            fields += data.lean * np.sqrt(self._noise)[:, None] * normals
        return self._warp.to_user(fields)

    def free_draws(self, count: int, seed: int) -> tuple[Array, Array]:
        sites = self._sites * self._fitted.model.geometry.extent
        return sites, self.sample(count, seed, conditional=False)
