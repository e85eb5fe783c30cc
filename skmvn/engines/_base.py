"""The protocol of an engine, and the registry."""

from abc import ABC, abstractmethod
from typing import Any

from sklearn.base import BaseEstimator

from skmvn._core.blas import single_threaded_blas
from skmvn._core.result import Probability
from skmvn._core.runtime import Progress
from skmvn._sampling.estimators.exact import exact_probability
from skmvn._sampling.problem import Problem

_REGISTRY: dict[str, type["Engine"]] = {}


class Engine(BaseEstimator, ABC):
    """The base class of probability engines.

    A subclass stores its options in ``__init__``, as a scikit-learn estimator does, and writes
    :meth:`integrate`. It may also write :meth:`check`.

    Attributes
    ----------
    has_error_estimate : bool
        Set it to False on a class whose results have no ``rel_error``. Such an engine cannot
        back the guarantee of an excursion set.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from skmvn import Probability, mvn_probability
    >>> from skmvn.engines import Engine
    >>> class Independent(Engine):
    ...     has_error_estimate = False
    ...     def integrate(self, problem):
    ...         masses = norm.cdf(problem.upper) - norm.cdf(problem.lower)
    ...         log_p = np.log(masses).sum()
    ...         return Probability.from_log(log_p, rel_error=np.nan, engine=self.name)
    >>> mvn_probability(np.eye(3), upper=0, engine=Independent())
    Probability(0.125, rel_error=nan, engine='Independent')
    """

    has_error_estimate = True
    #: What to try, besides a larger budget, when the engine does not converge.
    _advice = ""

    @property
    def name(self) -> str:
        """The name under which the class is registered, or else the class's own."""
        names = (name for name, cls in _REGISTRY.items() if cls is type(self))
        return next(names, type(self).__name__)

    def check(self, problem: Problem) -> None:
        """Raise ValueError, naming an engine that can, if this one cannot do the problem.

        Parameters
        ----------
        problem : Problem
            The problem that :meth:`integrate` would be given next.
        """

    @abstractmethod
    def integrate(self, problem: Problem) -> Probability:
        """Compute the probability.

        Parameters
        ----------
        problem : Problem
            The standardised problem, with its tolerance and budget.

        Returns
        -------
        Probability
            The estimate. If it has not converged, the caller warns.
        """

    def _shortcut(self, problem: Problem) -> Probability | None:
        """Return the answer if there is a way to it with no set-up and no BLAS, else None."""
        return None

    def _check_options(self) -> None:
        """Validate the constructor's arguments."""


def register_engine(name: str, cls: type[Engine]) -> None:
    """Make an engine available by name, wherever ``engine=`` is accepted.

    Parameters
    ----------
    name : str
        The name. One of the user's own may be registered again; the library's may not.
    cls : type
        A subclass of :class:`Engine` that can be built with no arguments.

    Examples
    --------
    >>> from skmvn.engines import Dense, available_engines, register_engine
    >>> class Unscreened(Dense):
    ...     def __init__(self):
    ...         super().__init__(screen=False)
    >>> register_engine("unscreened", Unscreened)
    >>> "unscreened" in available_engines()
    True
    """
    if not (isinstance(cls, type) and issubclass(cls, Engine)):
        raise ValueError(f"cls must be a subclass of skmvn.engines.Engine; got {cls!r}.")
    if not isinstance(name, str) or not name:
        raise ValueError(f"name must be a non-empty string; got {name!r}.")
    is_builtin = name in _REGISTRY and _REGISTRY[name].__module__.startswith("skmvn.engines.")
    if name == "exact" or (is_builtin and _REGISTRY[name] is not cls):
        raise ValueError(f"name={name!r} is already used by skmvn; choose another.")
    _REGISTRY[name] = cls


def available_engines() -> list[str]:
    """List the names that ``engine=`` accepts.

    Returns
    -------
    list of str
        The names, sorted.

    Examples
    --------
    >>> from skmvn.engines import available_engines
    >>> available_engines()[:4]
    ['anmc', 'auto', 'conditioning', 'dense']
    """
    return sorted(_REGISTRY)


def resolve_engine(engine: Any, argument: str = "engine") -> Engine:
    """Turn a name into an engine, and validate the engine's options."""
    if isinstance(engine, str) and engine in _REGISTRY:
        engine = _REGISTRY[engine]()
    if not isinstance(engine, Engine):
        raise ValueError(
            f"{argument} must be an Engine instance or one of {available_engines()}; "
            f"got {engine!r}."
        )
    engine._check_options()
    return engine


def require_normal(engine: Engine, problem: Problem) -> None:
    """Raise ValueError if the problem is for a Student-t vector."""
    if problem.df is not None:
        raise ValueError(
            f"engine={engine.name!r} supports normal vectors only; got df={problem.df:g}. "
            "Use engine='dense', 'vecchia' or 'auto'."
        )


def integrate(problem: Problem, engine: Engine) -> Probability:
    """Return the closed form if there is one, else the engine's answer. The caller warns."""
    if problem.size <= 2:
        return exact_probability(problem)
    result = engine._shortcut(problem)
    if result is not None:
        with Progress(problem.verbose, result.engine, "samples") as progress:
            progress.advance(result.n_samples, repr(result) if problem.verbose else None)
        return result
    with single_threaded_blas():
        engine.check(problem)
        result = engine.integrate(problem)
    if not isinstance(result, Probability):
        raise TypeError(f"{engine!r}.integrate must return a Probability; got {result!r}.")
    return result
