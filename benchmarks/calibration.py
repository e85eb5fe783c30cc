"""Do the reported errors cover? Engines, batches, quantiles and moments against exact answers."""

import os
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import newton
from sklearn.exceptions import ConvergenceWarning

from benchmarks.hard_problems import chain
from benchmarks.harness import main
from skmvn import (
    SparsePrecision,
    batch_probability,
    conservative_set,
    cumulative_probabilities,
    equicoordinate_quantile,
    mvt_probability,
    truncated_moments,
)
from skmvn.engines import ANMC, TLR, Auto, Dense, Hierarchical, Vecchia
from tests import references
from tests.problems import (
    FIRST_WIDER_SEED,
    chain_limits,
    chain_precision,
    random_limits,
    random_solved,
)

PROBLEMS = int(os.environ.get("PROBLEMS", 800))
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


def _row(call, value, exact, error, converged):
    off = abs(value - exact) / error
    return {"call": call, "converged": converged, "off": off, "sign": np.sign(value - exact)}


def one_batch(rng, loadings, df):
    size, cov = len(loadings), references.one_factor_covariance(loadings)
    # Few kinds of limit keep the reference for Student-t quick.
    kinds = np.arange(size) % 4
    lower, upper = np.stack([random_limits(rng, 4) for _ in range(3)], axis=1)[:, :, kinds]
    rtol = rng.choice([0.02, 0.005])
    batch = batch_probability(cov, lower=lower, upper=upper, df=df, rtol=rtol, random_state=rng)
    for p, low, high in zip(batch, lower, upper, strict=True):
        exact = references.log_one_factor(loadings, low, high, df)
        if exact > -0.01:
            exact = np.log1p(-np.exp(references.log_one_factor(loadings, low, high, df, True)))
        if p.engine != "exact":
            yield _row("batch_probability", p.log_value, exact, p.rel_error, p.converged)


def one_quantile(rng, loadings, df):
    cov = references.one_factor_covariance(loadings)
    q, tail = rng.choice([0.05, 0.5, 0.9, 0.95, 0.99]), rng.choice(["lower", "upper", "both"])
    found = equicoordinate_quantile(cov, q, tail=str(tail), df=df, atol=0.003, random_state=rng)
    exact = references.one_factor_quantile(loadings, q, tail, df, 0.0, 1.0, found.value)
    return _row("equicoordinate_quantile", found.value, exact, found.error, found.converged)


def one_mean(rng, loadings):
    cov, (lower, upper) = (
        references.one_factor_covariance(loadings),
        random_limits(rng, len(loadings)),
    )
    found = truncated_moments(cov, lower=lower, upper=upper, rtol=0.01, random_state=rng)
    exact, i = references.one_factor_moments(loadings, lower, upper)[0], rng.integers(len(cov))
    return _row("truncated_moments", found.mean[i], exact[i], found.mean_error[i], found.converged)


def other_calls(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(rng.choice([-0.8, 0.2]), 0.9, 4)[np.arange(rng.integers(4, 31)) % 4]
    df = rng.choice([np.inf, np.inf, 5.0, 30.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        rows = [*one_batch(rng, loadings, df), one_quantile(rng, loadings, df)]
        return [*rows, one_mean(rng, loadings)]


def one_long_chain(seed):
    """Signs, counts, one side or a band, on thousands of variables; a few with a small budget."""
    rng = np.random.default_rng(seed)
    size, length = int(np.exp(rng.uniform(np.log(3000), np.log(20_000)))), rng.uniform(3, 40)
    kind = ["signs", "counts", "one side", "band"][seed % 4]
    lower, upper = {
        "signs": chain_limits(size, length, None, seed),
        "counts": chain_limits(size, length, rng.uniform(0.3, 3), seed),
        "one side": (rng.uniform(-2, 0.5), np.inf),
        "band": (rng.uniform(-3, -1.5), rng.uniform(1.5, 3)),
    }[kind]
    exact = references.log_markov(np.arange(size), length, lower, upper)
    cov = chain(size, length) if seed % 3 else SparsePrecision(chain_precision(size, length))
    # Limits of 0 give Student's t the normal answer.
    df = 5 if kind == "signs" and seed % 8 else np.inf
    budget = {"rtol": 0.1, "max_samples": None if seed % 5 else 1024}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        p = mvt_probability(cov, df, lower=lower, upper=upper, **budget, random_state=seed)
    call = "3,000 to 20,000 variables" if np.isfinite(p.rel_error) else "the same, with no error"
    return [_row(call, p.log_value, exact, p.rel_error, p.converged)]


def chain_calls(seed):
    """A probability near 1, a curve's entry, one of several quantiles, and a set, of one chain."""
    rng = np.random.default_rng(seed)
    size, length = int(rng.integers(100, 800)), rng.uniform(1, 30)
    times, cov = np.arange(size), chain(size, length)
    upper = rng.uniform(3.5, 4.5)
    lower = rng.choice([-upper, -np.inf])
    p = mvt_probability(cov, np.inf, lower=lower, upper=upper, rtol=0.003, random_state=rng)
    exact = references.log_markov(times, length, lower, upper)
    rows = [_row("a chain near 1", p.log_value, exact, p.rel_error, p.converged)]

    upper, k = rng.uniform(1, 3), rng.integers(size)
    p = cumulative_probabilities(cov, upper=upper, rtol=0.03, random_state=rng)[k]
    exact = references.log_markov_curve(times, length, -np.inf, upper)[k]
    rows.append(_row("cumulative_probabilities", p.log_value, exact, p.rel_error, p.converged))

    levels, k = np.array([0.1, 0.5, 0.9, 0.95]), rng.integers(4)
    found = equicoordinate_quantile(cov, levels, atol=0.005, random_state=rng)[k]
    exact = newton(
        lambda c: references.log_markov(times, length, -np.inf, c) - np.log(levels[k]), found.value
    )
    rows.append(_row("several quantiles", found.value, exact, found.error, found.converged))

    mean = 4 * np.sin(times / rng.uniform(20, 100))
    precision = SparsePrecision(chain_precision(size, length))
    found = conservative_set(mean, precision, threshold=0, random_state=rng)
    exact = references.log_markov(times[found.mask], length, -mean[found.mask], np.inf)
    p = found.probability
    return [*rows, _row("a sparse precision's set", p.log_value, exact, p.rel_error, p.converged)]


def table_of(work, seeds):
    return pd.DataFrame([row for rows in Parallel(2)(map(delayed(work), seeds)) for row in rows])


def report(table, by):
    print(table.groupby(by)[["converged", "off", "sign"]].apply(summarise).round(2).to_string())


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


def engines():
    table = table_of(one_problem, range(FIRST_WIDER_SEED, FIRST_WIDER_SEED + PROBLEMS))
    print(f"log p from {table['log p'].min():.0f} to {table['log p'].max():.1g}")
    report(table, "engine")
    report(table, "kind")
    print(table.nlargest(12, "off").to_string(index=False))


def calls():
    report(table_of(other_calls, range(PROBLEMS // 2)), "call")


def chains():
    report(table_of(chain_calls, range(PROBLEMS // 4)), "call")
    report(table_of(one_long_chain, range(PROBLEMS // 5)), "call")


if __name__ == "__main__":
    main(__doc__, engines, calls, chains)
