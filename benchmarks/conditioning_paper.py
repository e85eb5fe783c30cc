"""The experiments of Cao et al. (2019). Errors are mean absolute relative ones, in percent."""

from functools import partial

import numpy as np
from scipy.stats import ortho_group
from sklearn.gaussian_process.kernels import Matern

from benchmarks.harness import main, show, timed
from skmvn import KernelCovariance, mvn_probability
from skmvn.engines import Conditioning

#: The paper's errors with no reordering, for d = 1, 2 and 4. With it they are 0.1 or less.
TABLE_2 = {16: "2.6 3.6 2.9", 32: "2.8 4.7 4.3", 64: "2.6 4.0 3.7", 128: "2.8 4.3 4.2"}
#: Its errors at n = 1,024 for methods 1, 2 and 3.
TABLE_3 = {
    ("constant", 16): "13.6 13.6 13.6",
    ("constant", 32): "13.6 13.7 13.7",
    ("constant", 64): "13.6 13.7 13.6",
    ("line", 16): "8.5 20.5 8.3",
    ("line", 32): "5.2 20.9 5.2",
    ("line", 64): "2.8 20.5 2.6",
}
#: Its errors for d = 2 at n = 256, 1,024, 4,096 and 16,384, without and with block reordering.
TABLES_5_6 = {
    0.3: ([22.2, 27.0, 37.3, 45.2], [1.0, 2.8, 2.1, 3.0]),
    0.1: ([10.5, 20.8, 30.0, 41.5], [0.3, 0.9, 0.3, 0.6]),
    0.03: ([0.9, 5.3, 13.2, 24.7], [0.0, 0.0, 0.0, 0.0]),
}


def compare(problems, engines):
    """For each engine, its mean error against the sampler, and its mean time."""
    truths = [
        mvn_probability(cov, upper=upper, rtol=2e-3, random_state=0) for cov, upper in problems
    ]
    cells = {}
    for name, engine in engines.items():
        runs = [
            timed(partial(mvn_probability, c, upper=u, engine=engine, random_state=0))
            for c, u in problems
        ]
        errors = [
            abs(run.result.value / truth.value - 1) for run, truth in zip(runs, truths, strict=True)
        ]
        cells[name] = f"{100 * np.mean(errors):.1f}% {np.mean([run.seconds for run in runs]):.3f}s"
    return cells


def table_2():
    rng, lines = np.random.default_rng(0), []
    for m, paper in TABLE_2.items():
        rotations = ortho_group.rvs(m, 50, random_state=rng)
        problems = [((q * rng.random(m)) @ q.T, rng.uniform(0, m, m)) for q in rotations]
        engines = {
            f"d={d}, {method}": Conditioning(
                dimension=d, tile_size=m, block_method=method, reorder=False
            )
            for method in ("unordered", "reordered")
            for d in (1, 2, 4)
        }
        lines.append({"m": m, "paper, unordered": paper, **compare(problems, engines)})
    show("Table 2, over 50 problems", lines)


def table_3():
    rng, lines = np.random.default_rng(0), []
    for (kind, m), paper in TABLE_3.items():
        for n in (512, 1024, 2048):
            line = KernelCovariance(Matern(10, nu=0.5), np.arange(n)[:, None])
            cov = line if kind == "line" else 0.7 + 0.3 * np.eye(n)
            engines = {
                f"method {k + 1}": Conditioning(
                    dimension=4, tile_size=m, block_method=method, reorder=False
                )
                for k, method in enumerate(("sampled", "unordered", "reordered"))
            }
            cells = compare([(cov, rng.uniform(0, n, n)) for _ in range(5)], engines)
            lines.append(
                {"covariance": kind, "m": m, "n": n, "paper": paper if n == 1024 else "", **cells}
            )
    show("Table 3, over 5 problems", lines)


def tables_5_and_6():
    rng, lines = np.random.default_rng(0), []
    for beta, paper in TABLES_5_6.items():
        for k, n in enumerate((256, 1024, 4096, 16384)):
            count = 10 if n < 4096 else 3 if n == 4096 else 2
            problems = [
                (KernelCovariance(Matern(beta, nu=0.5), rng.random((n, 2))), rng.uniform(0, n, n))
                for _ in range(count)
            ]
            engines = {
                f"d={d}{', reordered' * reorder}": Conditioning(dimension=d, reorder=reorder)
                for reorder in (False, True)
                for d in ((2, 4) if n < 16384 else (2,))
            }
            row = {
                "beta": beta,
                "n": n,
                "problems": count,
                "paper": paper[0][k],
                "paper, reordered": paper[1][k],
            }
            lines.append({**row, **compare(problems, engines)})
    show("Tables 5 and 6", lines)


if __name__ == "__main__":
    for method in ("sampled", "reordered"):
        mvn_probability(0.5 + 0.5 * np.eye(99), upper=1, engine=Conditioning(block_method=method))
    main(__doc__, table_2, table_3, tables_5_and_6)
