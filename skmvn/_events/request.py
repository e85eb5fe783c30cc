"""Validate the arguments of an event, and derive the sampling effort from the confidence."""

from dataclasses import dataclass
from typing import Any

from skmvn._core.checks import check_between, check_choice, check_n_jobs
from skmvn.engines._base import Engine, resolve_engine

#: The sign of each side. 0 means that each site takes its likelier side.
SIDES = {"above": 1.0, "below": -1.0, "either": 0.0}
#: Sets and bands are chosen on a confidence bound this many standard errors from the estimate.
N_STANDARD_ERRORS = 2.6


@dataclass(frozen=True)
class Request:
    """The settings with which a set or a band is found."""

    confidence: float
    engine: Engine
    seed: int
    n_jobs: int | None
    verbose: bool

    @property
    def n_draws(self) -> int:
        """Enough draws to expect 2,000 failures, but between 2^15 and 2^21."""
        return round(min(max(2000 / (1 - self.confidence), 2**15), 2**21))

    @property
    def n_pilot_draws(self) -> int:
        return self.n_draws // 16

    @property
    def truncation_risk(self) -> float:
        """The probability allowed for a low-rank factor to miss a draw's failure."""
        return 1e-3 * (1 - self.confidence)

    @property
    def can_sample(self) -> bool:
        """Whether the draws would show enough failures to improve on Bonferroni's bound."""
        return (1 - self.confidence) * self.n_draws >= 20


def check_event(threshold: Any, side: Any, n_jobs: Any, sides: Any = SIDES) -> None:
    """Validate the arguments that every event has."""
    check_between("threshold", threshold)
    check_choice("side", side, sides)
    check_n_jobs(n_jobs)


def read_request(
    confidence: Any, engine: Any, seed: int, n_jobs: int | None, verbose: bool
) -> Request:
    """Validate the confidence and the engine, which must have an error estimate."""
    check_between("confidence", confidence, 0, 1)
    chosen = resolve_engine(engine)
    if not chosen.has_error_estimate:
        raise ValueError(
            f"engine={chosen.name!r} has no error estimate, so it cannot back a guarantee. "
            "Use engine='auto' or 'anmc'."
        )
    return Request(float(confidence), chosen, seed, n_jobs, verbose)
