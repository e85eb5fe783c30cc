"""The result of every probability computation."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from skmvn._core.number import ActsAsFloat


def log_one_minus(log_value: float) -> float:
    """Return log(1 - exp(log_value)) without cancellation."""
    if log_value >= 0:
        return -math.inf
    if log_value > -math.log(2):
        return math.log(-math.expm1(log_value))
    return math.log1p(-math.exp(log_value))


@dataclass(frozen=True, eq=False, repr=False)
class Probability(ActsAsFloat):
    """A probability, with its error and the engine that computed it.

    It acts as its float in arithmetic, comparisons, format strings and NumPy, and ``1 - p`` is its
    `complement`. Two results are equal only if all their fields are.

    Attributes
    ----------
    value : float
        The estimate, also given by ``float(p)``.
    log_value : float
        Its logarithm, which stays finite where `value` underflows.
    complement : float
        One minus the estimate, with its own relative accuracy when `value` is near 1.
    rel_error : float
        One standard error divided by the estimate, and so the error of `log_value`, plus the
        bounds on dropped variables and on a compressed factor. NaN if the engine has no
        error estimate.
    engine : str
        The engine that ran, or ``"exact"`` for a closed form.
    n_samples : int
        The number of samples behind the estimate.
    converged : bool
        Whether the tolerance was met. For an engine with no error estimate, whether its
        iteration ended normally.

    Examples
    --------
    >>> from skmvn import mvn_probability
    >>> mvn_probability([[1, 0.5], [0.5, 1]], upper=0)
    Probability(0.333333, rel_error=0, engine='exact')
    """

    value: float
    log_value: float
    complement: float
    rel_error: float
    engine: str
    n_samples: int
    converged: bool

    @classmethod
    def from_log(
        cls,
        log_value: float,
        *,
        rel_error: float,
        engine: str,
        n_samples: int = 0,
        converged: bool = True,
    ) -> "Probability":
        """Build a result from its logarithm, as an engine does.

        Parameters
        ----------
        log_value : float
            The logarithm of the estimate. An estimate above 1 is reported as 1.
        rel_error, engine, n_samples, converged
            See the attributes.

        Returns
        -------
        Probability
            The result, with `value` and `complement` derived from `log_value`.
        """
        # Adding 0.0 turns -0.0 into 0.0.
        log_value = min(float(log_value), 0.0) + 0.0
        value = math.exp(log_value)
        complement = abs(math.expm1(log_value))
        return cls(
            value, log_value, complement, float(rel_error), engine, int(n_samples), bool(converged)
        )

    def __rsub__(self, other: Any) -> Any:
        return self.complement if isinstance(other, Real) and other == 1 else other - self.value

    def __repr__(self) -> str:
        if 0 < self.complement < 1e-4:
            parts = [f"1 - {self.complement:.4g}"]
        elif self.value < 1e-300 and math.isfinite(self.log_value):
            parts = [f"exp({self.log_value:.4f})"]
        else:
            parts = [f"{self.value:.6g}"]
        parts += [f"rel_error={self.rel_error:.2g}", f"engine={self.engine!r}"]
        if self.n_samples:
            parts.append(f"n_samples={self.n_samples}")
        if not self.converged:
            parts.append("converged=False")
        return f"Probability({', '.join(parts)})"
