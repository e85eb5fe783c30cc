"""The non-central t probability, as a normal probability averaged over the radial scale r.

With r = sqrt(chi^2(df) / df), (Z + delta) / r lies in a box when Z + delta lies in r times the box.
The average is taken by the trapezoid rule in log r, which converges geometrically, and any engine
can evaluate its nodes. The nodes are first extended both ways from r = 1. The step is then halved
until the sum stops changing, and the nodes that carry most of the error are evaluated again.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from skmvn._core.result import Probability, log_one_minus
from skmvn._core.runtime import Progress, child_seed
from skmvn._core.typing import Array
from skmvn._probability.constraints import apply_constraints
from skmvn._probability.inputs import BoxQuery
from skmvn._probability.solve import solve_quietly
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.points.radial import LOWEST_LOG_SCALE, log_scale_density
from skmvn._sampling.problem import LOG_NEAR_ONE
from skmvn.engines._base import Engine

#: Gives the normal probability for (the scale r, a relative tolerance, a key for the seed).
NormalProbability = Callable[[float, float | None, int], Probability]
#: The tolerance of a node's first evaluation.
_LOOSEST_RTOL = 0.1
#: The step is not halved again once there are more nodes than this.
_MAX_NODES = 10_000
#: No node lies beyond this log r.
_HIGHEST_LOG_SCALE = 8
#: The exponential of anything lower underflows.
_LOG_UNDERFLOW = -745
#: Terms below this share of the sum end the rule, and count as 0 when its step is halved.
_NEGLIGIBLE = 1e-12
#: The relative change from halving the step that is accepted when every node is exact.
_EXACT_RTOL = 1e-9
#: The two sums that the rule can target: p and 1 - p. They index the rows of its terms.
_VALUE = 0
_COMPLEMENT = 1


class _TrapezoidRule:
    """An adaptive trapezoid rule in log r, whose node k is at log r = k * step."""

    def __init__(self, normal: NormalProbability, df: float, rtol: float | None) -> None:
        self._normal = normal
        self._df = df
        self._rtol = rtol
        self._n_calls = 0
        # For large df, the standard deviation of log r is about 1 / sqrt(2 df).
        self._step = min((2 * df) ** -0.5, 0.5)
        self.nodes: dict[int, Probability] = {}
        self._evaluate(0)
        is_exact = self.nodes[0].rel_error == 0
        self._log_negligible = math.log(_NEGLIGIBLE if is_exact else 1e-4 * (rtol or NOMINAL_RTOL))

    def _evaluate(self, k: int, rtol: float = _LOOSEST_RTOL) -> None:
        """Compute node k with a fresh seed. A rule with no tolerance spends the whole budget."""
        self._n_calls += 1
        node_rtol = None if self._rtol is None else rtol
        self.nodes[k] = self._normal(math.exp(k * self._step), node_rtol, self._n_calls)

    def _log_weights(self, keys: Array) -> Array:
        return log_scale_density(keys * self._step, self._df) + math.log(self._step)

    def _log_terms(self) -> tuple[Array, Array]:
        """Return each node's k, and the logs of its terms in p and 1 - p, of shape (2, n_nodes)."""
        logs = [(p.log_value, log_one_minus(p.log_value)) for p in self.nodes.values()]
        keys = np.array(list(self.nodes))
        return keys, np.transpose(logs) + self._log_weights(keys)

    def extend(self) -> None:
        """Add nodes outwards until the terms of p, which have one mode, and the weights vanish."""
        totals = logsumexp(self._log_terms()[1], axis=1)
        log_share = self._log_negligible + math.log(min(self._df * self._step, 1.0))
        for direction in (-1, 1):
            k = direction
            while LOWEST_LOG_SCALE < k * self._step < _HIGHEST_LOG_SCALE:
                self._evaluate(k)
                log_weight = self._log_weights(np.array(k))
                log_value = self.nodes[k].log_value
                terms = log_weight + np.array([log_value, log_one_minus(log_value)])
                totals = np.logaddexp(totals, terms)
                cutoffs = totals + log_share
                # A term of 1 - p is at most its weight.
                if terms[_VALUE] < cutoffs[_VALUE] and log_weight < cutoffs[_COMPLEMENT]:
                    break
                # Nothing is negligible beside a sum of 0, so also stop when the weights underflow.
                has_underflowed = log_weight < _LOG_UNDERFLOW and totals.min() < _LOG_UNDERFLOW
                if has_underflowed and terms[_VALUE] <= cutoffs[_VALUE]:
                    break
                k += direction

    def halve(self, target: int) -> None:
        """Halve the step, with new nodes beside those whose terms are not negligible."""
        keys, terms = self._log_terms()
        significant = keys[terms[target] > logsumexp(terms[target]) + self._log_negligible]
        self.nodes = {2 * k: p for k, p in self.nodes.items()}
        self._step /= 2
        for k in np.union1d(2 * significant - 1, 2 * significant + 1).tolist():
            self._evaluate(k)

    def tighten(self, target: int, rtol: float) -> None:
        """Evaluate again each node whose error exceeds its share of `rtol`.

        A node's share of the squared error is in proportion to its term.
        """
        keys, terms = self._log_terms()
        total = logsumexp(terms[target])
        allowed = math.log(0.7 * rtol) + 0.5 * (terms[target] + total) - self._log_weights(keys)
        for k, log_allowed in zip(keys.tolist(), allowed, strict=True):
            p = self.nodes[k]
            if p.rel_error > 0 and math.log(p.rel_error) + p.log_value > log_allowed > -math.inf:
                # Near 1, an engine's tolerance is relative to the complement.
                log_base = log_one_minus(p.log_value) if p.log_value > LOG_NEAR_ONE else p.log_value
                self._evaluate(k, math.exp(min(log_allowed - log_base, math.log(_LOOSEST_RTOL))))

    def sum(self, target: int) -> tuple[float, float, float]:
        """Return the log of the sum, and two errors relative to the sum.

        They are the nodes' combined error, and the change from the rule with twice the step.
        """
        keys, terms = self._log_terms()
        total = float(logsumexp(terms[target]))
        if total == -math.inf:
            return total, 0.0, 0.0
        errors = np.array([p.rel_error for p in self.nodes.values()])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_errors = np.log(errors) + terms[_VALUE] - total
        log_errors = np.where(terms[_VALUE] > -math.inf, log_errors, -math.inf)
        # The coarser rule is twice the even terms, so the change is the odd terms less the even.
        change = np.exp(terms[target] - total) @ np.where(keys % 2, 1.0, -1.0)
        return total, float(np.linalg.norm(np.exp(log_errors))), abs(float(change))


def _average_over_scale(normal: NormalProbability, df: float, rtol: float | None) -> Probability:
    """Integrate `normal` over the distribution of r, summing the smaller of p and 1 - p."""
    rule = _TrapezoidRule(normal, df, rtol)
    goal = rtol or NOMINAL_RTOL
    rule.extend()
    target = _COMPLEMENT if rule.sum(_VALUE)[0] > math.log(0.5) else _VALUE
    while True:
        rule.halve(target)
        if rtol is not None:
            rule.tighten(target, rtol)
        log_total, noise, change = rule.sum(target)
        # The step is fine enough once the change is lost in the nodes' own errors.
        allowed_change = _EXACT_RTOL if noise == 0 else 0.2 * goal + 2 * np.nan_to_num(noise)
        if change <= allowed_change or len(rule.nodes) > _MAX_NODES:
            break
    error = 0.0 if noise == 0 and change <= _EXACT_RTOL else math.hypot(noise, change / 4)
    if target == _COMPLEMENT:
        log_value = log_one_minus(log_total)
        rel_error = error * math.exp(log_total - log_value)
    else:
        log_value = log_total
        rel_error = error
    nodes = rule.nodes.values()
    misses_rtol = rtol is not None and error > rtol
    return Probability.from_log(
        log_value,
        rel_error=rel_error,
        engine=max(nodes, key=lambda p: (p.engine != "exact", p.n_samples)).engine,
        n_samples=sum(p.n_samples for p in nodes),
        converged=change <= allowed_change and not misses_rtol,
    )


def noncentral_probability(
    query: BoxQuery,
    shift: Array,
    df: float,
    engine: Engine,
    budget: dict[str, Any],
    seed: int,
    verbose: bool,
) -> Probability:
    """Return the probability for the non-centrality `shift`, of shape (n,), without warning."""
    cov, centre = apply_constraints(query)
    if query.constraints is not None:
        shift = query.constraints @ shift
    lower = query.lower - centre
    upper = query.upper - centre
    with Progress(verbose, "non-central t", "scales") as progress:

        def normal(scale: float, rtol: float | None, key: int) -> Probability:
            progress.advance()
            settings = {**budget, "rtol": rtol, "seed": child_seed(seed, key)}
            return solve_quietly(cov, lower * scale, upper * scale, shift, engine, **settings)

        result = _average_over_scale(normal, df, budget["rtol"])
        progress.advance(0, repr(result))
    return result
