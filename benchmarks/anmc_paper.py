"""The six-dimensional field of Azzimonti and Ginsbourger (2018).

The paper does not give the data that it conditions on, so these are drawn from its prior.
"""

from functools import partial

import numpy as np
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor

from benchmarks.harness import main, show, timed
from skmvn import mvn_probability
from skmvn._linalg.sources import MatrixCovariance
from skmvn._normal.box import Box
from skmvn._sampling.estimators.nested import ranked_dimensions
from skmvn._sampling.problem import Problem
from skmvn.engines import ANMC, Dense
from tests.problems import product_matern

THRESHOLD = 7.5


def field(size):
    """The posterior's sites, correlation and standardised threshold."""
    regressor = GaussianProcessRegressor(
        product_matern([0.5, 0.5, 1, 1, 0.5, 0.5], 8), optimizer=None
    )
    X, sites = (
        qmc.LatinHypercube(6, seed=0).random(60),
        qmc.Sobol(6, scramble=False).random(8192)[:size],
    )
    mean, cov = regressor.fit(X, regressor.sample_y(X, random_state=0)[:, 0]).predict(
        sites, return_cov=True
    )
    deviation = np.sqrt(cov.diagonal())
    return sites, cov / deviation / deviation[:, None], (THRESHOLD - mean) / deviation


def active_dimensions():
    sites, cov, upper = field(1000)
    source, box = MatrixCovariance(cov), Box.between(np.full(1000, -np.inf), upper)
    source.sites, whole = sites, mvn_probability(cov, upper=upper, random_state=0).complement

    def share(method, count, seed):
        active = ranked_dimensions(Problem(source, box, seed=seed), method, count)
        part = mvn_probability(
            cov[np.ix_(active, active)], upper=upper[active], rtol=0.02, random_state=seed
        )
        return part.complement / whole

    lines = [
        {
            "q": count,
            **{
                m: np.median([share(m, count, s) for s in range(15)])
                for m in ("uniform", "A", "B", "spatial")
            },
        }
        for count in (10, 50, 150)
    ]
    show(
        f"p_q / p at d = 1,000, where p = {whole:.3f}",
        lines,
    )


def efficiency():
    """1 / (variance of the estimate x seconds), the variance being the one reported."""
    engines = {
        "nested": ANMC(),
        "plain": ANMC(n_inner=1),
        "dense, unscreened": Dense(screen=False, proposal="plain"),
        "dense": Dense(),
    }
    lines = []
    for size in (1000, 2000, 4000, 7000):
        _, cov, upper = field(size)
        lines.append({"d": size})
        for name, engine in engines.items():
            run = timed(
                partial(
                    mvn_probability,
                    cov,
                    upper=upper,
                    engine=engine,
                    rtol=None,
                    max_samples=8192,
                    random_state=0,
                )
            )
            lines[-1] |= {
                "p": run.result.complement,
                name: 1 / (run.result.rel_error * run.result.value) ** 2 / run.seconds,
            }
    show("Efficiency with 8,192 samples", lines)


if __name__ == "__main__":
    mvn_probability(0.5 + 0.5 * np.eye(200), upper=2, engine="anmc", rtol=0.05)
    main(__doc__, active_dimensions, efficiency)
