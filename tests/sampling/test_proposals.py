import numpy as np
import pytest
from scipy.stats import norm

from skmvn import mvn_probability, mvt_probability
from skmvn.engines import TLR, Dense, Hierarchical, Vecchia
from tests.problems import LONG_RUNS, spatial_problem
from tests.references import assert_agrees, log_one_factor, one_factor_covariance

LOADINGS = np.tile([0.7, -0.4, 0.5], 23)
UPPER = np.tile([1.5, 2.0, 1.0], 23)


@pytest.mark.parametrize(
    "engine",
    [
        Dense(),
        Dense(points="richtmyer", reorder=False),
        Hierarchical(tile_size=16),
        TLR(tile_size=16),
        Vecchia(),
    ],
    ids=str,
)
@pytest.mark.parametrize("proposal", ["plain", "tilted", "ep"])
@pytest.mark.parametrize("df", [np.inf, 5])
def test_every_proposal_on_every_factor(engine, proposal, df):
    engine = type(engine)(**{**engine.get_params(), "proposal": proposal})
    result = mvt_probability(
        one_factor_covariance(LOADINGS), df, upper=UPPER, engine=engine, rtol=0.01, random_state=0
    )
    assert_agrees(result, log_one_factor(LOADINGS, -np.inf, UPPER, df))


def test_screening_counts_its_bound_and_can_be_switched_off():
    cov, upper = np.eye(40), np.r_[0.0, np.full(39, 4.5)]
    screened, whole = (
        mvn_probability(cov, upper=upper, engine=Dense(screen=s), random_state=0)
        for s in (True, False)
    )
    assert screened.value == 0.5 and screened.rel_error == pytest.approx(39 * norm.sf(4.5))
    assert whole.value == pytest.approx(0.5 * norm.cdf(4.5) ** 39, rel=1e-9)


def test_an_unlikely_limit_is_kept_when_another_makes_it_bind():
    loadings = np.sqrt([0.9, 0.9, 0.1, 0.1])
    lower, upper = np.array([5, -np.inf, -1, -1]), np.array([np.inf, 4, np.inf, np.inf])
    result = mvn_probability(
        one_factor_covariance(loadings), lower=lower, upper=upper, random_state=0
    )
    assert_agrees(result, log_one_factor(loadings, lower, upper))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "engine", [Vecchia(n_neighbors=4, reorder=False), TLR(tol=0.3), Hierarchical(tol=0.3)], ids=str
)
def test_a_coarse_factor_owns_up_to_its_error(engine):
    cov, upper = spatial_problem("tail", 4096)
    result = mvn_probability(
        cov, upper=upper, engine=engine, rtol=0.01, max_samples=2**14, random_state=0
    )
    assert_agrees(result, *LONG_RUNS["tail", 4096, 0.1, np.inf], errors=3)
