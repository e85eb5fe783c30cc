"""The non-central t: a normal probability, averaged over the radial scale r.

(Z + delta) / r lies in a box when Z + delta lies in r times the box. The trapezoid rule in log r
converges geometrically, and any engine can give its nodes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from skmvn._core.result import Probability, log_one_minus
from skmvn._core.runtime import Progress, child_seed
from skmvn._core.typing import Array
from skmvn._probability.constraints import combined
from skmvn._probability.inputs import Question
from skmvn._probability.solve import solve_quietly
from skmvn._sampling.estimators.screening import NOMINAL_RTOL
from skmvn._sampling.estimators.stopping import LOG_NEAR_ONE
from skmvn._sampling.points.radial import LOWEST_LOG_SCALE, log_density
from skmvn.engines._base import Engine

#: The probability at a scale, to a tolerance, with a key for its seed.
Normal = Callable[[float, float | None, int], Probability]
_LOOSEST, _MOST_NODES = 0.1, 10_000
#: Terms below this share of the sum end the rule, and count as 0 when its step is halved.
_NEGLIGIBLE = 1e-12
#: What halving may still change when every node is exact.
_EXACT = 1e-9


class _Rule:
    """Node k is at log r = k * step."""

    def __init__(self, normal: Normal, df: float, rtol: float | None) -> None:
        self._normal, self._df, self._rtol, self._calls = normal, df, rtol, 0
        self._step = min((2 * df) ** -0.5, 0.5)
        self.nodes: dict[int, Probability] = {}
        self._visit(0)
        is_exact = self.nodes[0].rel_error == 0
        self._log_negligible = math.log(_NEGLIGIBLE if is_exact else 1e-4 * (rtol or NOMINAL_RTOL))

    def _visit(self, k: int, rtol: float = _LOOSEST) -> None:
        self._calls += 1
        self.nodes[k] = self._normal(math.exp(k * self._step), self._rtol and rtol, self._calls)

    def _log_weights(self, keys: Array) -> Array:
        return log_density(keys * self._step, self._df) + math.log(self._step)

    def _terms(self) -> tuple[Array, Array]:
        """The nodes, and the logs of their terms in p and in 1 - p."""
        logs = [(p.log_value, log_one_minus(p.log_value)) for p in self.nodes.values()]
        keys = np.array(list(self.nodes))
        return keys, np.transpose(logs) + self._log_weights(keys)

    def extend(self) -> None:
        """Outwards, until the terms of p, which have one mode, and the weights are negligible."""
        totals = logsumexp(self._terms()[1], axis=1)
        allowed = self._log_negligible + math.log(min(self._df * self._step, 1.0))
        for side in (-1, 1):
            k = 0
            while LOWEST_LOG_SCALE < (k := k + side) * self._step < 8:
                self._visit(k)
                log_weight, log_value = self._log_weights(np.array(k)), self.nodes[k].log_value
                terms = log_weight + np.array([log_value, log_one_minus(log_value)])
                totals = np.logaddexp(totals, terms)
                if terms[0] < totals[0] + allowed and log_weight < totals[1] + allowed:
                    break
                if log_weight < -745 and totals.min() < -745 and terms[0] <= totals[0] + allowed:
                    break

    def halve(self, side: int) -> None:
        keys, terms = self._terms()
        live = keys[terms[side] > logsumexp(terms[side]) + self._log_negligible]
        self.nodes, self._step = {2 * k: p for k, p in self.nodes.items()}, self._step / 2
        for k in np.union1d(2 * live - 1, 2 * live + 1).tolist():
            self._visit(k)

    def tighten(self, side: int, rtol: float) -> None:
        """Give each node a share of the squared error, in proportion to its term."""
        keys, terms = self._terms()
        total = logsumexp(terms[side])
        allowed = math.log(0.7 * rtol) + 0.5 * (terms[side] + total) - self._log_weights(keys)
        for k, log_allowed in zip(keys.tolist(), allowed, strict=True):
            p = self.nodes[k]
            if p.rel_error > 0 and math.log(p.rel_error) + p.log_value > log_allowed > -math.inf:
                own = log_one_minus(p.log_value) if p.log_value > LOG_NEAR_ONE else p.log_value
                self._visit(k, math.exp(min(log_allowed - own, math.log(_LOOSEST))))

    def sum(self, side: int) -> tuple[float, float, float]:
        """Its log; and relative to it, the nodes' error and the change from twice the step."""
        keys, terms = self._terms()
        if (total := float(logsumexp(terms[side]))) == -math.inf:
            return total, 0.0, 0.0
        errors = np.array([p.rel_error for p in self.nodes.values()])
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = np.where(terms[0] > -math.inf, np.log(errors) + terms[0] - total, -math.inf)
        change = np.exp(terms[side] - total) @ np.where(keys % 2, 1.0, -1.0)
        return total, float(np.linalg.norm(np.exp(parts))), abs(float(change))


def _average(normal: Normal, df: float, rtol: float | None) -> Probability:
    rule, goal = _Rule(normal, df, rtol), rtol or NOMINAL_RTOL
    rule.extend()
    side = int(rule.sum(0)[0] > math.log(0.5))
    while True:
        rule.halve(side)
        if rtol is not None:
            rule.tighten(side, rtol)
        total, noise, change = rule.sum(side)
        # The step is fine enough once the change is lost in the nodes' own errors.
        enough = _EXACT if noise == 0 else 0.2 * goal + 2 * np.nan_to_num(noise)
        if change <= enough or len(rule.nodes) > _MOST_NODES:
            break
    error = 0.0 if noise == 0 and change <= _EXACT else math.hypot(noise, change / 4)
    log_value = log_one_minus(total) if side else total
    nodes = rule.nodes.values()
    return Probability.from_log(
        log_value,
        rel_error=error * math.exp(total - log_value) if side else error,
        engine=max(nodes, key=lambda p: (p.engine != "exact", p.n_samples)).engine,
        n_samples=sum(p.n_samples for p in nodes),
        converged=change <= enough and not (rtol and error > rtol),
    )


def noncentral_probability(
    question: Question,
    shift: Array,
    df: float,
    engine: Engine,
    budget: dict[str, Any],
    seed: int,
    verbose: bool,
) -> Probability:
    """`shift` is the non-centrality. It does not warn."""
    cov, centre = combined(question)
    shift = shift if question.constraints is None else question.constraints @ shift
    lower, upper = question.lower - centre, question.upper - centre
    with Progress(verbose, "non-central t", "scales") as progress:

        def normal(scale: float, rtol: float | None, key: int) -> Probability:
            progress.advance()
            settings = {**budget, "rtol": rtol, "seed": child_seed(seed, key)}
            return solve_quietly(cov, lower * scale, upper * scale, shift, engine, **settings)

        result = _average(normal, df, budget["rtol"])
        progress.advance(0, repr(result))
    return result
