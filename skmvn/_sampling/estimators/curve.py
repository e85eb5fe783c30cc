"""From a filter's records to a survival curve, with an error for each entry."""

import math
from typing import NamedTuple

import numpy as np

from skmvn._core.jit import compiled
from skmvn._core.parallel import Workers
from skmvn._core.runtime import Progress
from skmvn._core.typing import Array
from skmvn._sampling.estimators.stopping import default_budget, next_round
from skmvn._sampling.estimators.tally import error_statistics
from skmvn._sampling.integrands.survival import SurvivalCount, SurvivalFilter
from skmvn._sampling.points.lattice import REPLICATES, Points
from skmvn._sampling.problem import Problem

#: The particles that are resampled together in the first round, which is often enough, and later.
_FIRST_POPULATION = 256
_POPULATION = 1024

_Source = SurvivalFilter | SurvivalCount


class SurvivalCurve(NamedTuple):
    """Entry k of each array is for the variables 0 to k."""

    log_value: Array
    rel_error: Array
    converged: Array
    n_samples: int

    def take(self, index: Array) -> "SurvivalCurve":
        arrays = self.log_value[index], self.rel_error[index], self.converged[index]
        return SurvivalCurve(*arrays, self.n_samples)


class _CurveTally:
    """A `Tally` for each variable."""

    def __init__(self, size: int) -> None:
        self._log_unit = np.full(size, -1e300)
        self._sums = np.zeros((size, REPLICATES))
        self._squares = np.zeros(size)
        self._counts = np.zeros(REPLICATES)
        self.n_samples = 0

    def add(self, records: Array, population: int) -> None:
        """Add one population to the randomisation that has the fewest samples."""
        replicate = np.argmin(self._counts)
        self.n_samples += population
        log_unit, total, squares = records.T
        new_log_unit = np.maximum(self._log_unit, log_unit)
        shrink = np.exp(self._log_unit - new_log_unit)
        weight = np.exp(log_unit - new_log_unit)
        self._log_unit = new_log_unit
        self._sums *= shrink[:, None]
        self._sums[:, replicate] += total * weight
        self._squares = self._squares * shrink**2 + squares * weight**2
        self._counts[replicate] += population

    def log_means(self) -> Array:
        with np.errstate(divide="ignore"):
            log_means = self._log_unit + np.log(self._sums.sum(axis=1) / self.n_samples)
        # Only rounding can make them rise, or for Student's t exceed 1.
        return np.minimum.accumulate(np.minimum(log_means, 0.0))

    def errors(self) -> tuple[Array, Array]:
        """Return the relative errors, and where the weights have collapsed."""
        errors, is_collapsed = _errors_by_row(self._sums, self._counts, self._squares)
        # A spread of 16 values is too low somewhere along a long curve. So an error is no less than
        # that of independent samples, nor than the errors before it, which it inherits.
        totals = np.maximum(self._sums.sum(axis=1), 1e-150)
        independent = np.sqrt(np.abs(self._squares / totals**2 - 1 / self.n_samples))
        errors = np.maximum(errors, independent)
        return np.maximum.accumulate(errors), np.maximum.accumulate(is_collapsed)


@compiled
def _errors_by_row(sums: Array, counts: Array, squares: Array) -> tuple[Array, Array]:
    errors = np.empty(len(sums))
    is_collapsed = np.empty(len(sums), np.bool_)
    for k in range(len(sums)):
        _, errors[k], is_collapsed[k] = error_statistics(sums[k], counts, squares[k])
    return errors, is_collapsed


def _run_population(shared: tuple[_Source, Points], samples: slice) -> Array:
    source, points = shared
    return source.records(points.batch(samples))


def sample_curve(source: _Source, problem: Problem, bias: float) -> SurvivalCurve:
    """Run populations until every entry's error, with the factor's `bias`, meets ``rtol``."""
    budget = problem.max_samples or default_budget(source.cost)
    workers = Workers(
        (source, Points("lattice", source.n_dimensions, problem.seed)), problem.n_jobs
    )
    tally = _CurveTally(source.size)
    rtol = problem.rtol or math.inf
    goal = max(rtol - bias, 0.5 * min(bias, rtol))
    # Each randomisation needs a population, and each population whole periods of the lattice.
    population = REPLICATES * int(
        np.clip(budget // REPLICATES**2, 1, _FIRST_POPULATION // REPLICATES)
    )
    wanted = budget if problem.rtol is None else min(REPLICATES * population, budget)
    with Progress(problem.verbose, "curve", "samples") as progress:
        while True:
            tasks = [slice(s, s + population) for s in range(tally.n_samples, wanted, population)]
            progress.expect(len(tasks) * population)
            for records in workers.map(_run_population, tasks):
                tally.add(records, population)
                progress.advance(population)
            errors, is_collapsed = tally.errors()
            if tally.n_samples >= budget or (errors.max() <= goal and not is_collapsed.any()):
                break
            wanted = min(next_round(tally.n_samples, errors.max() / goal, source.cost), budget)
            if wanted >= 2 * REPLICATES * _POPULATION:
                population = _POPULATION
    errors += bias
    return SurvivalCurve(
        tally.log_means(), errors, (errors <= rtol) & ~is_collapsed, tally.n_samples
    )
