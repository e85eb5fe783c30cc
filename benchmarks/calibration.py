"""Do the reported errors cover? Every sampling engine, on random problems with exact answers."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from skmvn.engines import ANMC, TLR, Auto, Dense, Hierarchical, Vecchia
from tests.problems import FIRST_WIDER_SEED, random_solved

# Small tiles, so that even these sizes are compressed.
ENGINES = [Dense(), Hierarchical(tile_size=16), TLR(tile_size=16), Vecchia(), ANMC(), Auto()]


def one_problem(seed):
    problem, rows = random_solved(seed), []
    rtol = [0.05, 0.02, 0.005, 0.002][seed % 4]
    for engine in ENGINES:
        if engine.name == "anmc" and (problem.df < np.inf or problem.log_value < np.log(1e-3)):
            continue
        with warnings.catch_warnings():
            # A result that fell short says so itself, and is counted like any other.
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = problem.run(engine=engine, rtol=rtol, max_samples=2**16, random_state=seed)
        if result.engine != "exact":
            row = {
                "engine": engine.name,
                "seed": seed,
                "kind": problem.kind,
                "size": len(problem.upper),
            }
            row |= {
                "log p": problem.log_value,
                "error": result.rel_error,
                "converged": result.converged,
            }
            rows.append(
                {
                    **row,
                    "off": problem.errors_off(result),
                    "sign": np.sign(result.log_value - problem.log_value),
                }
            )
    return rows


def summarise(group):
    return pd.Series(
        {
            "problems": len(group),
            "converged %": 100 * group.converged.mean(),
            "within 2 errors %": 100 * (group.off <= 2).mean(),
            "worst": group.off.max(),
            "mean signed": (group.off * group.sign).mean(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=800)
    parser.add_argument("--first-seed", type=int, default=FIRST_WIDER_SEED)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    table = pd.DataFrame(
        [row for rows in Parallel(2)(map(delayed(one_problem), seeds)) for row in rows]
    )
    print(f"log p from {table['log p'].min():.0f} to {table['log p'].max():.1g}")
    print(
        table.groupby("engine")[["converged", "off", "sign"]].apply(summarise).round(2).to_string()
    )
    print(table.groupby("kind")[["converged", "off", "sign"]].apply(summarise).round(2).to_string())
    print(table.nlargest(12, "off").to_string(index=False))
