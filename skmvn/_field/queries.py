"""The questions that can be asked of a field's predictive distribution."""

from typing import Any

from skmvn._core.checks import as_floats, check_count
from skmvn._core.runtime import draw_seed
from skmvn._core.typing import Array, RandomState
from skmvn._field.base import BaseField
from skmvn._tables.arguments import read_levels
from skmvn._tables.reader import read_vector
from skmvn._tables.suspicions import warn_of_shuffled_index
from skmvn._tables.table import RowIndex


class DistributionMixin(BaseField):
    """Quantiles, probabilities and draws: of y, or for labels and counts of the rate."""

    def predict_quantiles(self, X: Any, quantiles: Any, include_noise: bool = True) -> Array:
        """Predict quantiles.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.
        include_noise : bool, default=True
            Whether they describe a new observation or the noise-free field.

        Returns
        -------
        ndarray of shape (n_sites, n_quantiles)
            The quantiles.
        """
        levels = read_levels(quantiles)
        return self._law_of(X, include_noise).quantiles(levels)

    def predict_cdf(self, X: Any, y: Any, include_noise: bool = True) -> Array:
        """Compute the chance of a value at or below y, at each site.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        y : float or array-like of shape (n_sites,)
            The values.
        include_noise : bool, default=True
            Whether it concerns a new observation or the noise-free field.

        Returns
        -------
        ndarray of shape (n_sites,)
            The probabilities.
        """
        law = self._law_of(X, include_noise)
        values = as_floats("y", y, allow_infinite=True)
        if values.shape not in ((), (law.size,), (law.size, 1)):
            raise ValueError(
                f"y has shape {values.shape}; give one number, or one for each row of X."
            )
        if values.ndim:
            warn_of_shuffled_index(read_vector(y, "y"), RowIndex.of(X, law.size))
        return law.chance(values.ravel() if values.ndim else values, -1.0)

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: RandomState = None,
        conditional: bool = True,
        include_noise: bool = True,
    ) -> Array:
        """Draw whole fields.

        The Gaussian part is exact for up to 5,000 sites, the training ones included when
        `conditional`, and beyond that comes from a Vecchia factor with 60 neighbours.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        n_samples : int, default=1
            The number of fields.
        random_state : int, Generator or RandomState, optional
            The seed.
        conditional : bool, default=True
            Draw given the training data. False makes the model at ``params_`` a stochastic
            generator.
        include_noise : bool, default=True
            Whether to add the noise.

        Returns
        -------
        ndarray of shape (n_sites, n_samples)
            One field a column.
        """
        check_count("n_samples", n_samples)
        return self._law_of(X, include_noise).sample(
            n_samples, draw_seed(random_state), conditional
        )


class MomentsMixin(BaseField):
    """``predict``, where it gives a mean."""

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, include_noise: bool = True
    ) -> Array | tuple[Array, Array]:
        """Predict the mean, and on request its standard deviation or covariance.

        Parameters
        ----------
        X : array-like of shape (n_sites, n_features)
            The sites.
        return_std, return_cov : bool, default=False
            Also return the standard deviations, or the covariance matrix. Not both.
        include_noise : bool, default=True
            Whether those describe a new observation, with its noise, or the noise-free field. Under
            a warp, a limit or a link, that field is the *median* observation, which may lie far
            below the mean one. For means and totals over an area, use :func:`predict_regions`.

        Returns
        -------
        mean : ndarray of shape (n_sites,)
            The predictive mean.
        std : ndarray of shape (n_sites,)
            Only with `return_std`.
        cov : ndarray of shape (n_sites, n_sites)
            Only with `return_cov`.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both True; ask for one of them.")
        law = self._law_of(X, include_noise)
        if return_std:
            return law.moments()
        return law.covariance() if return_cov else law.mean()
