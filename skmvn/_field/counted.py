"""What the fields of labels and of counts share: their arguments, and the law of new counts."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from skmvn._core.checks import DEFAULT_MAX_MEMORY
from skmvn._core.typing import Array, RandomState
from skmvn._field.model.link import Link
from skmvn._field.model.observations import Places
from skmvn._field.queries import DistributionMixin
from skmvn._law.counts import CountLaw, CountProcess
from skmvn._law.families import FAMILIES, Family


class CountedField(DistributionMixin, CountProcess):
    """A field with a link. Its defaults are `AutoField`'s."""

    handle_unknown = "prior"
    fill_gaps = False

    def __init__(
        self,
        *,
        kernel: Any = None,
        nu: float | str = "auto",
        metric: str = "euclidean",
        covariates: Any = None,
        time: Any = None,
        random_effects: Any = None,
        replicates: Any = None,
        smooth_covariates: bool | str = "auto",
        n_scales: int | str = "auto",
        mean_estimator: Any = None,
        handle_unknown: str = "prior",
        drift: str = "constant",
        anisotropy: str | None = "auto",
        n_members: int = 16,
        params: dict[str, Any] | None = None,
        bounds: dict[str, Any] | None = None,
        optimizer: str | None = "crs",
        max_evals: int | None = None,
        approximation: str = "auto",
        n_neighbors: int = 30,
        max_memory: float = DEFAULT_MAX_MEMORY,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.nu = nu
        self.metric = metric
        self.covariates = covariates
        self.time = time
        self.random_effects = random_effects
        self.replicates = replicates
        self.smooth_covariates = smooth_covariates
        self.n_scales = n_scales
        self.mean_estimator = mean_estimator
        self.handle_unknown = handle_unknown
        self.drift = drift
        self.anisotropy = anisotropy
        self.n_members = n_members
        self.params = params
        self.bounds = bounds
        self.optimizer = optimizer
        self.max_evals = max_evals
        self.approximation = approximation
        self.n_neighbors = n_neighbors
        self.max_memory = max_memory
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def _family(self) -> Family:
        link = self._fitted().model.warp
        assert isinstance(link, Link)
        return FAMILIES[link.family]

    def _counts_at(self, places: Places, sizes: Array) -> CountLaw:
        predictor = self._predictor()
        rates = predictor.law(places, np.zeros(len(places)))
        return CountLaw(self._family, sizes, rates, predictor.links(places))

    def _sampling_noise(self, X: Any) -> Array:
        """That of a count of the training rows' median size, at the median predicted rate."""
        sizes = self._fitted().data.counts[:, 1]
        means, _, weights = self._predictor().links(self._places(X))
        rates = np.clip(self._family.inverse(weights @ means), 1e-12, self._family.high - 1e-12)
        return 1 / (np.median(sizes[sizes > 0]) * self._family.information(rates))

    def leave_one_out(self) -> Any:
        """Predict each training row from the others, with the parameters as they are.

        Returns
        -------
        DataFrame
            A row a training site, under the labels of X: the ``mean`` and ``std`` of its
            probability or rate; ``z``, the normal score of the middle of its count's step in the
            distribution function; and ``log_density``, the log of its count's probability.
        """
        import pandas as pd

        data = self._fitted().data
        counts, sizes = data.counts.T
        law = self._counts_at(data.left_out(np.arange(len(data))), sizes)
        mean, std = law.rates.moments()
        z = ndtri((law.cdf(counts - 1) + law.cdf(counts)) / 2)
        columns = {"mean": mean, "std": std, "z": z, "log_density": law.log_mass(counts)}
        return pd.DataFrame(columns, index=self._row_labels())
