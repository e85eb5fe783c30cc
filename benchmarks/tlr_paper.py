"""The experiments of Cao et al. (2021), as they ran them: no dropping, the plain proposal."""

import warnings
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from benchmarks.harness import alone, main, peer, show, timed
from skmvn import mvn_probability, mvt_probability
from skmvn._core.blas import single_threaded_blas
from skmvn._linalg.kernels import kernel_source
from skmvn._normal.box import Box
from skmvn._sampling.problem import Problem
from skmvn.engines import TLR, Dense, Hierarchical, Vecchia
from tests.problems import spatial_problem

PLAIN = {"screen": False, "proposal": "plain", "points": "richtmyer"}
#: The paper's Table 3 for normal vectors: error % and seconds of sampling, method by method.
PAPER = {
    (0.3, 1024): "0.5 2.5  0.5 1.1  0.5 1.7  0.4 0.1  0.4 0.1",
    (0.3, 4096): "1.1 42.4  1.1 9.7  1.0 14.1  0.9 1.4  1.0 1.3",
    (0.3, 16384): "2.2 1233.5  2.3 56.2  2.2 93.9  2.0 8.2  1.8 8.2",
    (0.1, 1024): "0.4 2.4  0.4 1.0  0.4 1.6  0.4 0.1  0.3 0.1",
    (0.1, 4096): "1.3 38.5  1.3 5.2  1.4 9.3  1.0 1.0  1.2 1.0",
    (0.1, 16384): "4.4 1188.2  4.3 37.0  4.1 78.7  4.1 6.6  3.5 6.6",
    (0.03, 1024): "0.1 2.4  0.2 0.9  0.2 1.5  0.1 0.1  0.1 0.1",
    (0.03, 4096): "0.7 38.1  0.7 4.9  0.8 8.9  0.5 0.9  0.5 0.9",
    (0.03, 16384): "3.5 1118.5  3.6 29.4  4.0 64.5  2.8 5.4  2.4 5.4",
}


def methods(n, beta):
    """Each engine with its sample size."""
    shared = {"tile_size": round(n**0.5), "tol": 1e-4 if beta == 0.3 else 1e-3, **PLAIN}
    return {
        "dense": (Dense(reorder=False, **PLAIN), 10_000),
        "hierarchical": (Hierarchical(reorder=False, **shared), 10_000),
        "tlr": (TLR(reorder=False, **shared), 10_000),
        "tlr, block": (TLR(reorder="block", **shared), 1000),
        "tlr, iterative": (TLR(reorder="iterative", **shared), 1000),
    }


def run(engine, samples, n, beta, df=np.inf):
    cov, upper = spatial_problem("field", n, beta)
    options = {"engine": engine, "rtol": None, "max_samples": samples, "random_state": 0}
    return timed(partial(mvt_probability, cov, df, upper=upper, **options))


def cell(outcome):
    return f"{100 * outcome.result.rel_error:.2f}% {outcome.seconds:.2f}s"


def table_3():
    """One problem a cell. Our times include the factor; the paper's are of the sampling alone."""
    lines = []
    for (beta, n), figures in PAPER.items():
        engines = methods(n, beta)
        pairs = [pair.split() for pair in figures.split("  ")]
        paper = {name: f"{e}% {t}s" for name, (e, t) in zip(engines, pairs, strict=True)}
        lines.append({"beta": beta, "n": n, "run": "paper", **paper})
        for df in (np.inf, 10):
            # The largest dense factor takes minutes, so it is run once.
            skipped = "dense" if n > 4096 and (beta, df) != (0.1, np.inf) else None
            cells = {
                k: "-" if k == skipped else cell(run(*v, n, beta, df)) for k, v in engines.items()
            }
            lines.append({"beta": beta, "n": n, "run": "normal" if df == np.inf else "t", **cells})
    show("Table 3: relative error and time", lines)


def beside_r():
    """That package takes at least 2,000 samples, so both do."""
    cov, upper = spatial_problem("field", 16384)
    ours = alone(lambda: run(methods(16384, 0.1)["tlr, iterative"][0], 2000, 16384, 0.1).result)
    lines = [
        {
            "method": "skmvn",
            "log p": ours.result.log_value,
            "seconds": ours.seconds,
            "peak MiB": ours.peak_mib,
        }
    ]
    if other := peer("tlrmvnmvt-TLR", np.c_[cov.X, upper], 0.1, np.inf, 100, 1e-3):
        lines.append(
            {
                "method": "tlrmvnmvt",
                "log p": other.result[0],
                "seconds": other.seconds,
                "peak MiB": other.peak_mib,
            }
        )
    show("Field 16,384 with iterative reordering", lines)


def factor_bytes(engine, n):
    cov, upper = spatial_problem("field", n)
    source = kernel_source(cov.kernel, cov.X)
    problem = Problem(source, Box.between(np.full(n, -np.inf), upper))
    return list(engine._factors(source, problem))[-1].nbytes


def factors():
    """Each factor with the coarser one against which its error is measured."""
    engines = {
        Dense(): 4096,
        Hierarchical(tol=1e-3): 16384,
        TLR(tol=1e-3): 16384,
        Vecchia(n_neighbors=32): 262_144,
    }
    lines = []
    for engine, largest in engines.items():
        for n in (size for size in (1024, 4096, 16384, 262_144) if size <= largest):
            with single_threaded_blas():
                outcome = alone(partial(factor_bytes, engine, n))
            lines.append(
                {
                    "factor": engine.name,
                    "n": n,
                    "seconds": outcome.seconds,
                    "MB": outcome.result / 1e6,
                }
            )
    show("The factors as n grows", lines)


if __name__ == "__main__":
    # The plain proposal's weights are uneven at these sample sizes, which the errors show.
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in ("dense", "tlr", "hierarchical", "vecchia"):
        mvn_probability(spatial_problem("field", 256)[0], upper=3, engine=name, rtol=0.05)
    main(__doc__, table_3, beside_r, factors)
