"""Problems for tests and benchmarks."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.stats import norm, poisson
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from skmvn import KernelCovariance, mvt_probability
from tests import references

#: The mean and the deviation of the upper limits.
FAMILIES = {"field": (5.5, 1.25), "tail": (4.0, 1.5), "orthant": (0.0, 0.0), "sparse": (6.5, 1.25)}
#: (family, n, beta, df): log p and its standard error, from long runs of a dense sampler.
LONG_RUNS = {
    ("field", 1024, 0.1, np.inf): (-0.14935, 0.00023),
    ("field", 4096, 0.3, np.inf): (-0.61056, 0.00046),
    ("field", 4096, 0.1, np.inf): (-1.07733, 0.00042),
    ("field", 4096, 0.1, 10): (-1.11013, 0.00042),
    ("field", 4096, 0.03, np.inf): (-1.35655, 0.0002),
    ("field", 16384, 0.3, np.inf): (-1.12586, 0.00047),
    ("field", 16384, 0.1, np.inf): (-2.48951, 0.00147),
    ("field", 16384, 0.03, np.inf): (-4.20308, 0.00079),
    ("field", 65536, 0.1, np.inf): (-6.58936, 0.00658),
    ("tail", 4096, 0.1, np.inf): (-24.46498, 0.00153),
    ("orthant", 400, 0.1, np.inf): (-43.22897, 0.00857),
    ("orthant", 900, 0.1, np.inf): (-51.209, 0.0251),
    ("orthant", 900, 0.03, np.inf): (-249.83076, 0.00205),
}


#: From this seed on, `random_solved` also gives bridges, sign patterns and near-certain events.
FIRST_WIDER_SEED = 800


def spatial_problem(family, n, beta=0.1, seed=0):
    """An exponential covariance on a perturbed grid in the unit square, and upper limits."""
    side, rng = round(n**0.5), np.random.default_rng(seed)
    sites = (np.column_stack(np.divmod(np.arange(n), side)) + rng.uniform(0, 0.8, (n, 2))) / side
    return KernelCovariance(Matern(beta, nu=0.5), sites), rng.normal(*FAMILIES[family], n)


def chain_limits(size, length, rate=None, seed=0):
    """The box of one draw of a chain: of its signs, or of its Poisson counts with this mean."""
    rho = np.exp(-1 / length)
    noise = np.random.default_rng(seed).standard_normal(size)
    noise[1:] *= np.sqrt(1 - rho**2)
    draw = lfilter([1], [1, -rho], noise)
    if rate is None:
        return np.where(draw > 0, 0, -np.inf), np.where(draw > 0, np.inf, 0)
    counts = poisson.ppf(norm.cdf(draw), rate)
    return norm.ppf(poisson.cdf([counts - 1, counts], rate))


def chain_precision(size, length):
    """The inverse of exp(-|i - j| / length)."""
    rho = np.exp(-1 / length)
    scales = np.r_[1.0, np.full(size - 1, (1 - rho**2) ** -0.5)]
    root = sparse.diags_array([scales, -rho * scales[1:]], offsets=[0, -1])
    return (root.T @ root).tocsr()


def lattice_laplacian(side):
    """That of a square lattice, which is the precision of an intrinsic CAR model."""
    steps = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side)
    return sparse.kronsum(steps.T @ steps, steps.T @ steps, format="csr")


def lattice_precision(side, reach):
    """A Matern field of smoothness 1 and about unit variance, with this range in cells."""
    operator = lattice_laplacian(side) + 8 / reach**2 * sparse.eye_array(side**2)
    return (operator @ operator * reach**2 / (32 * np.pi)).tocsr()


def wavy_mean(side):
    """A mean on that lattice, with hills that are surely above 0 and valleys that are not."""
    axis = np.linspace(0, 1, side)
    return (2 + 3 * np.sin(6 * axis)[:, None] * np.cos(5 * axis)).ravel()


def product_matern(lengths, variance):
    """A product of one-dimensional Matern 5/2 kernels."""
    kernel = ConstantKernel(variance)
    for axis, length in enumerate(lengths):
        kernel *= Matern(np.where(np.arange(len(lengths)) == axis, length, 1e12), nu=2.5)
    return kernel


def unit_grid(side):
    axis = np.linspace(0, 1, side)
    return np.column_stack([np.repeat(axis, side), np.tile(axis, side)])


@dataclass
class Solved:
    """A problem with its exact answer."""

    kind: str
    cov: object
    lower: np.ndarray
    upper: np.ndarray
    df: float
    log_value: float

    def run(self, **options):
        return mvt_probability(self.cov, self.df, lower=self.lower, upper=self.upper, **options)

    def errors_off(self, result):
        """The distance from the truth, in reported errors."""
        distance = max(abs(result.log_value - self.log_value) - 1e-7 * abs(self.log_value), 0.0)
        return distance / result.rel_error if distance else 0.0


def random_limits(rng, size):
    """From nearly certain to deep in the tail, on one side or on both."""
    centre = rng.choice([-4.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0])
    upper = centre + rng.choice([0.0, 0.3, 1.0]) * rng.standard_normal(size)
    is_two_sided = rng.random(size) < rng.choice([0.0, 0.0, 0.5, 1.0])
    width = rng.uniform(0.5, 2, size) * max(2 * centre, 1)
    return np.where(is_two_sided, upper - width, -np.inf), upper


def _one_factor(rng, size, df=np.inf):
    # Student-t needs a second integral, which is quick only with few kinds of variable.
    kinds = size if df == np.inf else min(size, 4)
    loadings = rng.uniform(*rng.permutation([(-0.7, 0.7), (0.2, 0.8), (0.7, 0.95)])[0], kinds)
    index = np.arange(size) % kinds
    loadings, lower, upper = loadings[index], *(limit[index] for limit in random_limits(rng, kinds))
    log_value = references.log_one_factor(loadings, lower, upper, df)
    if log_value > -0.01:
        log_value = np.log1p(-np.exp(references.log_one_factor(loadings, lower, upper, df, True)))
    return Solved(
        "one factor" if df == np.inf else "t",
        references.one_factor_covariance(loadings),
        lower,
        upper,
        df,
        log_value,
    )


def _markov(rng, size):
    positions, length = rng.permutation(np.cumsum(rng.uniform(1, 2, size))), rng.uniform(0.5, 15)
    lower, upper = random_limits(rng, size)
    upper = np.minimum(upper, 4.5)
    lower = np.minimum(lower, upper - 0.5)
    cov = KernelCovariance(Matern(length, nu=0.5), positions[:, None])
    return Solved(
        "Markov", cov, lower, upper, np.inf, references.log_markov(positions, length, lower, upper)
    )


def _walk(rng, size):
    steps, df = rng.permutation(size) + 1.0, rng.choice([np.inf, 3.0])
    limits = np.zeros(size), np.full(size, np.inf)
    return Solved(
        "walk", np.minimum.outer(steps, steps), *limits, df, references.log_positive_walk(size)
    )


def _bridge(rng, size):
    """A walk that ends at 0 stays positive on the way once in as many times as it has steps."""
    steps, df = rng.permutation(size) + 1.0, rng.choice([np.inf, 4.0])
    cov = np.minimum.outer(steps, steps) - np.outer(steps, steps) / (size + 1)
    return Solved("bridge", cov, np.zeros(size), np.full(size, np.inf), df, -np.log(size + 1))


def _signs(rng, size):
    """A long-ranged chain, all positive or with the signs of one of its draws."""
    positions, length = np.arange(3.0 * size), rng.uniform(5, 40)
    cov = KernelCovariance(Matern(length, nu=0.5), positions[:, None])
    draw = np.linalg.cholesky(cov.toarray()) @ rng.standard_normal(len(positions))
    is_positive = (draw > 0) | (rng.random() < 0.4)
    lower, upper = np.where(is_positive, 0, -np.inf), np.where(is_positive, np.inf, 0)
    log_value = references.log_markov(positions, length, lower, upper)
    return Solved("signs", cov, lower, upper, rng.choice([np.inf, np.inf, 5.0]), log_value)


def _near_certain(rng, size):
    loadings = np.full(size, rng.choice([0.3, 0.7, 0.9, 0.99]))
    upper = np.full(size, rng.uniform(2.5, 5))
    lower = -upper if rng.random() < 0.5 else np.full(size, -np.inf)
    outside = references.log_one_factor(loadings, lower, upper, complement=True, points=801)
    cov = references.one_factor_covariance(loadings)
    return Solved("near-certain", cov, lower, upper, np.inf, np.log1p(-np.exp(outside)))


def _join(rng, size):
    first, second = _one_factor(rng, size // 2 + 1), _markov(rng, size // 2 + 1)
    order = rng.permutation(2 * (size // 2 + 1))
    cov = block_diag(first.cov, second.cov.kernel(second.cov.X))[np.ix_(order, order)]
    lower, upper = np.r_[first.lower, second.lower][order], np.r_[first.upper, second.upper][order]
    return Solved("join", cov, lower, upper, np.inf, first.log_value + second.log_value)


def random_solved(seed, largest=300):
    """A random problem from one of the exact families."""
    rng = np.random.default_rng(seed)
    size = int(np.exp(rng.uniform(np.log(3), np.log(largest))))
    if seed >= FIRST_WIDER_SEED and seed % 10 < 3:
        return [_bridge, _signs, _near_certain][seed % 10](rng, size)
    kind = rng.choice(5, p=[0.3, 0.2, 0.25, 0.05, 0.2])
    if kind == 1:
        return _one_factor(rng, size, rng.choice([0.5, 1.0, 2.5, 5.0, 30.0]))
    return [_one_factor, None, _markov, _walk, _join][kind](rng, size)


def excursion_problem():
    """An unfitted regressor, and 15 noise-free observations on the unit square."""
    data = json.loads((Path(__file__).parent / "excursion_problem.json").read_text())
    regressor = GaussianProcessRegressor(product_matern([0.4, 0.2], 0.5), optimizer=None)
    return regressor, np.array(data["sites"]), np.array(data["y"])
