"""The asymmetric nested Monte Carlo engine."""

import math
from dataclasses import replace

import numpy as np

from skmvn._core.checks import (
    DEFAULT_MAX_MEMORY,
    check_choice,
    check_count,
    check_max_memory,
    check_memory,
)
from skmvn._core.parallel import Workers, chunks
from skmvn._core.result import Probability
from skmvn._core.runtime import Progress, child_seed
from skmvn._core.typing import Array
from skmvn._linalg.dense import BYTES_PER_ENTRY
from skmvn._sampling.estimators.nested import NestedSampler, ranked_dimensions
from skmvn._sampling.estimators.stopping import default_budget, exp_difference, log_error_scale
from skmvn._sampling.problem import Problem, restrict
from skmvn.engines._base import Engine, integrate, require_normal, resolve_engine

#: The most active dimensions, q, unless ``n_active`` is given.
_MOST_ACTIVE = 300
#: The tolerance of the estimates by which q is chosen.
_ROUGH_RTOL = 0.005
#: Below this probability of the active part, rejection sampling is too slow.
_LOWEST_ACCEPTANCE = 1e-4


class ANMC(Engine):
    """A few active dimensions by another engine, and the remainder by nested Monte Carlo.

    The chance of leaving the box is ``p_q + (1 - p_q) R_q``, where ``p_q`` concerns the q active
    dimensions. Supports normal vectors whose active part has a probability of at least 1e-4.
    ``n_samples`` counts the inner draws.

    Parameters
    ----------
    selection : {"A", "B", "spatial", "uniform"}, default="A"
        Active dimensions are drawn in proportion to their chance p of leaving the box (A), to
        p (1 - p) (B), to p times their distances from those already drawn (which needs a
        :class:`~skmvn.KernelCovariance`), or alike.
    n_active : int, optional
        q. By default it grows until ``p_q`` changes by less than its error, up to about 300.
    n_inner : int, optional
        Inner draws for each outer one; 1 is plain Monte Carlo. By default, the optimal count.
    active_engine : str or Engine, default="dense"
        The engine for the active part. It must have an error estimate.
    max_memory : float, default=8 GiB
        The bytes that the dense factor of the remainder may take.

    References
    ----------
    Azzimonti, D. and Ginsbourger, D. (2018). Estimating orthant probabilities of high-dimensional
    Gaussian vectors with an application to set estimation. *Journal of Computational and
    Graphical Statistics* 27, 255-267.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvn import mvn_probability
    >>> cov = 0.5 + 0.5 * np.eye(9)
    >>> round(mvn_probability(cov, upper=0, engine="anmc", random_state=0).value, 2)
    0.1
    """

    _advice = "engine='auto' usually needs far fewer samples."

    def __init__(
        self,
        *,
        selection: str = "A",
        n_active: int | None = None,
        n_inner: int | None = None,
        active_engine: str | Engine = "dense",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.selection = selection
        self.n_active = n_active
        self.n_inner = n_inner
        self.active_engine = active_engine
        self.max_memory = max_memory

    def _check_options(self) -> None:
        check_choice("selection", self.selection, ("A", "B", "spatial", "uniform"))
        check_count("n_active", self.n_active, optional=True)
        check_count("n_inner", self.n_inner, optional=True)
        check_max_memory(self.max_memory)
        if not resolve_engine(self.active_engine, "active_engine").has_error_estimate:
            raise ValueError(
                f"active_engine={self.active_engine!r} has no error estimate; use 'dense'."
            )

    def check(self, problem: Problem) -> None:
        """Refuse Student-t, and work above `max_memory`; see :meth:`Engine.check`."""
        require_normal(self, problem)
        if self.selection == "spatial" and problem.cov.sites is None:
            raise ValueError(
                "selection='spatial' needs sites; pass a KernelCovariance, or use 'A'."
            )
        work = f"Nested Monte Carlo on {problem.size:,} variables"
        check_memory(BYTES_PER_ENTRY * problem.size**2, self.max_memory, work, "Use engine='auto'")

    def _active_part(self, problem: Problem, active: Array, rtol: float, key: int) -> Probability:
        """Return the probability of the `active` variables alone. `key` selects the seed."""
        seed = child_seed(problem.seed, 4, key)
        part = replace(
            restrict(problem, active), rtol=rtol, max_samples=None, seed=seed, verbose=False
        )
        return integrate(part, resolve_engine(self.active_engine))

    def _choose_active(self, problem: Problem) -> Array:
        """Return the active dimensions, by Algorithm 3, but stop before rejection gets too slow."""
        most = min(self.n_active or _MOST_ACTIVE, problem.size)
        ranked = ranked_dimensions(problem, self.selection, most)
        if self.n_active:
            return ranked
        step = math.ceil(problem.size ** (1 / 3))
        count = step
        last = self._active_part(problem, ranked[:step], _ROUGH_RTOL, step)
        while count < len(ranked):
            current = self._active_part(problem, ranked[: count + step], _ROUGH_RTOL, count + step)
            if current.value < 100 * _LOWEST_ACCEPTANCE:
                break
            count += step
            change = abs(current.complement - last.complement) / (1 + current.complement)
            if change <= 3 * current.rel_error * current.value:
                break
            last = current
        return ranked[:count]

    def integrate(self, problem: Problem) -> Probability:
        """Compute the probability; see :meth:`Engine.integrate`."""
        active = self._choose_active(problem)
        # A fresh estimate, because the choice of q has looked at the others.
        part = self._active_part(problem, active, 0.4 * (problem.rtol or 2 * _ROUGH_RTOL), 0)
        if len(active) == problem.size:
            return replace(part, engine=self.name)
        if part.value < _LOWEST_ACCEPTANCE:
            raise ValueError(
                f"engine='anmc' needs a probability that is not tiny, but {len(active)} of the "
                f"variables alone have log p = {part.log_value:.4g}. Use engine='dense' or 'auto'."
            )
        log_outside = np.delete(problem._box.log_outside(), active)
        remainder = _Remainder(part, float(np.exp(log_outside).sum()), self.name)
        sampler = NestedSampler(problem, active, part.value)
        n_inner = self.n_inner or sampler.best_inner_count()
        # An error estimate needs two outer draws within the budget.
        n_inner = min(n_inner, (problem.max_samples or 2**30) // 2)
        return remainder.estimate(sampler, n_inner, problem)


class _Remainder:
    """Estimates 1 - R_q, and multiplies it by `part`, the probability of the active variables.

    `union_bound` is the sum of the other variables' chances of leaving their intervals.
    """

    def __init__(self, part: Probability, union_bound: float, engine: str) -> None:
        self._part = part
        self._engine = engine
        self._remainder_bound = union_bound / part.value  # R_q is at most this.
        self._n_outer = 0
        self._sum = 0.0
        self._squares = 0.0

    def _add(self, shares: Array) -> None:
        """Add some outer draws' shares of inner draws that are within the limits."""
        self._n_outer += len(shares)
        self._sum += shares.sum()
        self._squares += shares @ shares

    def _rel_error(self, share: float) -> float:
        """Return the relative error of the whole estimate, given a positive mean share."""
        count = self._n_outer
        variance = max(self._squares / count - share * share, 0.0) / max(count - 1, 1)
        # A rare outcome that no draw has shown can be worth a draw or two.
        unseen = min(1.5 / count, self._remainder_bound)
        error = math.sqrt(variance + unseen**2) / share
        # Equation 3: the variance of a product of independent estimates.
        part_error = self._part.rel_error
        return math.sqrt(error**2 + part_error**2 + (error * part_error) ** 2)

    def _result(self, n_inner: int, problem: Problem) -> tuple[Probability, float]:
        """Return the estimate so far, and its error on the scale of ``rtol``."""
        share = self._sum / self._n_outer
        error = self._rel_error(share) if share else math.inf
        log_value = self._part.log_value + (math.log(share) if share else -math.inf)
        result = Probability.from_log(
            log_value, rel_error=error, engine=self._engine, n_samples=self._n_outer * n_inner
        )
        if share and result.complement:
            log_scale = log_error_scale(problem, log_value, math.log(result.complement))
            error *= exp_difference(log_value, log_scale)
        n_inside = self._sum * n_inner
        is_met = n_inside >= 30 and self._part.converged and error <= (problem.rtol or math.inf)
        return replace(result, converged=is_met), error

    def estimate(self, sampler: NestedSampler, n_inner: int, problem: Problem) -> Probability:
        """Sample in growing rounds until the tolerance is met or the budget is spent."""
        cost = sampler.inner_cost + sampler.outer_cost / n_inner
        # `most`, `task_size` and `wanted` count outer draws.
        most = max((problem.max_samples or default_budget(cost)) // n_inner, 2)
        task_size = max(int(np.clip(2**21 // problem.size, 256, 2**14)) // n_inner, 1)
        wanted = most if problem.rtol is None else min(max(1024 // n_inner, 256), most)
        workers = Workers(sampler, problem.n_jobs)
        with Progress(problem.verbose, self._engine, "samples") as progress:
            while True:
                spans = chunks(wanted - self._n_outer, task_size)
                tasks = [(1 + self._n_outer + s.start, s.stop - s.start, n_inner) for s in spans]
                progress.expect((wanted - self._n_outer) * n_inner)
                for shares in workers.map(NestedSampler.shares, tasks):
                    self._add(shares)
                    result, error = self._result(n_inner, problem)
                    progress.advance(len(shares) * n_inner, repr(replace(result, converged=True)))
                if result.converged or wanted == most or problem.rtol is None:
                    return result
                growth = np.clip(1.1 * min(error / problem.rtol, 9) ** 2, 1.3, 8)
                wanted = min(int(wanted * growth), most)
