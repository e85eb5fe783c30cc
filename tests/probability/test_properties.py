import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from skmvn import mvt_probability

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
degrees = st.sampled_from([np.inf, 1.0, 6.0])


@st.composite
def problems(draw):
    size, rng = draw(st.integers(1, 12)), np.random.default_rng(draw(st.integers(0, 2**20)))
    loadings = rng.standard_normal((size, size + draw(st.integers(1, 8))))
    cov = loadings @ loadings.T / loadings.shape[1]
    upper = draw(st.floats(-2, 3)) + rng.standard_normal(size)
    return cov, np.where(rng.random(size) < 0.5, -np.inf, upper - rng.uniform(0.1, 4, size)), upper


def run(cov, lower, upper, df, seed):
    return mvt_probability(cov, df, lower=lower, upper=upper, rtol=0.01, random_state=seed)


def margin(*results):
    return 4.5 * np.linalg.norm([result.rel_error for result in results]) + 1e-7


@quick
@given(problems(), degrees, st.integers(0, 2**20))
def test_unchanged_by_permuting_rescaling_and_reflecting(problem, df, seed):
    (cov, lower, upper), rng = problem, np.random.default_rng(seed)
    order = rng.permutation(len(cov))
    scale = rng.choice([-1, 1], len(cov)) * 10 ** rng.uniform(-9, 6, len(cov))
    limits = np.sort([lower * scale, upper * scale], axis=0)[:, order]
    first, second = (
        run(*problem, df, 0),
        run((cov * np.outer(scale, scale))[np.ix_(order, order)], *limits, df, 1),
    )
    assert abs(first.log_value - second.log_value) <= margin(first, second)


@quick
@given(problems(), degrees, st.floats(0, 1))
def test_grows_with_the_box(problem, df, growth):
    cov, lower, upper = problem
    small, large = run(*problem, df, 0), run(cov, lower - growth, upper + growth, df, 1)
    assert large.log_value >= small.log_value - margin(small, large)


@quick
@given(problems(), degrees, st.floats(0.05, 0.95))
def test_adds_up_when_a_box_is_split(problem, df, share):
    cov, lower, upper = problem
    cut = upper[0] - share * min(upper[0] - lower[0], 2)
    parts = (
        run(cov, lower, np.r_[cut, upper[1:]], df, 1),
        run(cov, np.r_[cut, lower[1:]], upper, df, 2),
    )
    whole = run(*problem, df, 0)
    assert abs(np.logaddexp(*(part.log_value for part in parts)) - whole.log_value) <= margin(
        whole, *parts
    )


@quick
@given(problems(), problems())
def test_multiplies_over_independent_blocks(first, second):
    parts = run(*first, np.inf, 1), run(*second, np.inf, 2)
    whole = run(
        block_diag(first[0], second[0]),
        np.r_[first[1], second[1]],
        np.r_[first[2], second[2]],
        np.inf,
        0,
    )
    assert abs(parts[0].log_value + parts[1].log_value - whole.log_value) <= margin(whole, *parts)
