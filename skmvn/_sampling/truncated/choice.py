"""Choose between the dense sampler of a truncated distribution and the sparse one."""

from sklearn.exceptions import ConvergenceWarning

from skmvn._core.checks import check_memory
from skmvn._core.runtime import warn
from skmvn._linalg.sparse.ladder import ladder, least_bytes
from skmvn._linalg.sparse.precision import PrecisionCovariance
from skmvn._sampling.markov.choice import error_of, first_guide, refined
from skmvn._sampling.markov.guide import MarkovGuide
from skmvn._sampling.problem import Problem
from skmvn._sampling.truncated.markov import MarkovSampler
from skmvn._sampling.truncated.sampler import SAMPLER_BYTES_PER_ENTRY, TruncatedSampler

#: Above this many variables, the dense sampler's set-up alone takes seconds.
_LARGEST_DENSE = 1500
#: The error in the log probability of the whole box that an approximate precision may make.
_MODEL_ERROR = 0.1


def exact_guide(problem: Problem, max_memory: float) -> MarkovGuide:
    """The guide for a `PrecisionCovariance`."""
    check_memory(
        least_bytes(problem.cov), max_memory, "Sampling this precision", "Use a coarser mesh"
    )
    return MarkovGuide(next(ladder(problem.cov, max_memory)), problem._box, problem.df)


def sampler_for(problem: Problem, max_memory: float) -> TruncatedSampler:
    """The sparse sampler for a sparse precision, or for a large problem that is close to one."""
    if isinstance(problem.cov, PrecisionCovariance):
        return MarkovSampler(exact_guide(problem, max_memory), problem)
    guide = _approximate_guide(problem, max_memory) if problem.size > _LARGEST_DENSE else None
    if guide is not None:
        return MarkovSampler(guide, problem)
    return TruncatedSampler(problem.cov, problem._box, problem.df, problem.seed, max_memory)


def _approximate_guide(problem: Problem, max_memory: float) -> MarkovGuide | None:
    """A guide whose precision is accurate, or else the best there is if nothing dense fits."""
    rungs = ladder(problem.cov, max_memory, max_work=float(problem.size) ** 3)
    guide = first_guide(problem, rungs)
    if guide is None:
        return None
    guide = refined(guide, problem, rungs, _MODEL_ERROR)
    if error_of(guide) <= _MODEL_ERROR:
        return guide
    if SAMPLER_BYTES_PER_ENTRY * problem.size**2 <= max_memory:
        return None
    warn(
        "The draws come from a sparse approximation of cov, which is off by about "
        f"{error_of(guide):.2g} in the log probability of the box. Raise max_memory, or use fewer "
        "variables.",
        ConvergenceWarning,
    )
    return guide
