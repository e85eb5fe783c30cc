"""How far ``auto`` is from the best engine and proposal that can be named, over many families."""

import itertools
import warnings
from functools import partial

import numpy as np

from benchmarks.hard_problems import Case, chain, equicorrelated, field, sign_pattern
from benchmarks.harness import main, show, timed
from benchmarks.probabilities import warm_up
from skmvn.engines import Dense, Vecchia
from tests.problems import spatial_problem

CHOICES = list(itertools.product((Dense, Vecchia), ("plain", "tilted", "ep", "auto")))


def factor_model(size, count):
    loadings = np.random.default_rng(0).normal(size=(size, count))
    cov = loadings @ loadings.T + np.eye(size)
    return cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))


def families(size):
    steps = np.arange(1.0, size + 1)
    walk, rough, smooth = (
        np.minimum.outer(steps, steps),
        field(size, 0.5, 0.1),
        field(size, 1.5, 0.1),
    )
    return {
        "walk": Case(walk, 0, np.inf),
        "bridge": Case(
            walk - np.outer(steps, steps) / (size + 1), -0.8 * size**0.5, 0.8 * size**0.5
        ),
        "chain, positive": Case(chain(size, 10), 0, np.inf),
        "chain, signs": sign_pattern(chain(size, 10)),
        "factors, signs": sign_pattern(factor_model(size, 3)),
        "factors, below 2": Case(factor_model(size, 3), -np.inf, 2),
        "rough field, random limits": Case(rough, -np.inf, spatial_problem("tail", size)[1]),
        "rough field, within 1.5": Case(rough, -1.5, 1.5),
        "smooth field, negative": Case(smooth, -np.inf, 0),
        "smooth field, signs": sign_pattern(smooth),
        "smooth field, below 3.5": Case(smooth, -np.inf, 3.5),
        "equicorrelated, below 4": Case(equicorrelated(size, 0.7), -np.inf, 4),
    }


def problems():
    for size, df, rtol in [
        (16, np.inf, 1e-3),
        (100, np.inf, 3e-3),
        (400, np.inf, 0.01),
        (36, 4, 3e-3),
        (225, 10, 0.01),
    ]:
        for name, case in families(size).items():
            yield f"{name}, {size}" + f", t({df})" * (df < np.inf), case._replace(df=df), rtol


def seconds(case, **options):
    """The mean of three seeds, since their sample sizes differ; endless if one falls short.

    Each counts with the quicker of two runs, as a ratio to the least of many times magnifies noise.
    """
    times, most = [], 0
    for seed in range(3):
        first = timed(partial(case.run, random_state=seed, **options))
        if not first.result.converged:
            return np.inf, first.result.n_samples
        again = timed(partial(case.run, random_state=seed, **options))
        times.append(min(first.seconds, again.seconds))
        most = max(most, first.result.n_samples)
    return np.mean(times), most


def choice():
    lines = []
    for name, case, rtol in problems():
        own, count = seconds(case, rtol=rtol)
        # A choice that needs twice the samples of auto is not twice as fast.
        options = {"rtol": rtol, "max_samples": max(2 * count, 2048)}
        named = {
            f"{cls.__name__.lower()}, {proposal}": seconds(
                case, engine=cls(proposal=proposal), **options
            )[0]
            for cls, proposal in CHOICES
        }
        best = min(named, key=named.get)
        lines.append(
            {"problem": name, "seconds": own, "best": best, "auto / best": own / named[best]}
        )
    ratios = show("One core", lines)["auto / best"]
    print(f"{len(ratios)} problems: median {ratios.median():.2f}, worst {ratios.max():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warm_up()
    main(__doc__, choice)
