"""Excursion sets: beside the R package excursions, on the anMC paper's examples, and at scale."""

from functools import partial

import numpy as np
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from benchmarks.harness import main, median_run, peer, show
from skmvn import ConservativeExcursionSet
from tests.problems import excursion_problem, product_matern, unit_grid


def fit(regressor, X, y, side_length, seed, **options):
    model = ConservativeExcursionSet(
        regressor, domain=unit_grid(side_length), random_state=seed, **options
    ).fit(X, y)
    return {"candidates": np.sum(model.coverage_ >= 0.95), "set": model.mask_.sum()}


def line(name, problem, side_length, seeds=5, **options):
    run = median_run(
        [partial(fit, *problem, side_length, seed, **options) for seed in range(seeds)]
    )
    return {"problem": name, **run.result, "seconds": run.seconds, "peak MiB": run.peak_mib}


def paper_example(kernel):
    """The paper does not give its realisations, so these are drawn from the same priors."""
    regressor, X = (
        GaussianProcessRegressor(kernel, optimizer=None),
        qmc.LatinHypercube(2, seed=0).random(15),
    )
    return regressor, X, 1 + regressor.sample_y(X, random_state=0)[:, 0]


def sets():
    regressor, X, y = problem = excursion_problem()
    fit(*problem, 10, 0)
    lines = [line("50 x 50", problem, 50)]
    mean, cov = regressor.fit(X, y).predict(unit_grid(50), return_cov=True)
    index = np.flatnonzero(mean > 1.6449 * np.sqrt(cov.diagonal()))
    # That package needs a precision matrix, and so a nugget.
    if run := peer("excursions", np.c_[mean[index], cov[np.ix_(index, index)]], 0, 1e-8):
        lines.append(
            {
                "problem": "R excursions, given the candidates",
                "candidates": len(index),
                "set": run.result[0],
                "seconds": run.seconds,
                "peak MiB": run.peak_mib,
            }
        )
    lines.append(line("50 x 50, by bisection with anmc", problem, 50, 1, engine="anmc"))
    for name, kernel in {
        "Matern": product_matern([0.4, 0.2], 0.5),
        "Gaussian": 0.5 * RBF([0.2, 0.4]),
    }.items():
        lines.append(
            line(f"100 x 100, {name}", paper_example(kernel), 100, 3, threshold=1, side="below")
        )
    lines.append(line("500 x 500, two cores", problem, 500, 1, n_jobs=2))
    show("95% sets, from the observations on", lines)


if __name__ == "__main__":
    main(__doc__, sets)
