import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from sklearn.exceptions import ConvergenceWarning

from skmvn import equicoordinate_quantile
from skmvn._probability.quantile import search
from skmvn._probability.quantile.search import QuantileSearch
from skmvn._sampling.estimators import stopping
from tests.references import one_factor_covariance, one_factor_quantile


@pytest.mark.parametrize(
    "size, df, atol, value", [(9, 30, 1e-3, 2.855573), (3, 20, 2e-5, 2.540350)]
)
def test_dunnetts_critical_values(size, df, atol, value):
    cov = 0.5 + 0.5 * np.eye(size)
    found = equicoordinate_quantile(cov, 0.95, tail="both", df=df, atol=atol, random_state=0)
    assert found.error <= atol and abs(float(found) - value) <= 4 * found.error + 1e-6


@pytest.mark.parametrize("df", [np.inf, 5])
@pytest.mark.parametrize("q", [1e-6, 0.3, 0.9, 0.999])
@pytest.mark.parametrize("tail", ["lower", "upper", "both"])
def test_every_tail_with_means_and_unequal_variances(tail, q, df):
    loadings, deviation = np.array([0.8, -0.6, 0.5, 0.7, 0.3]), np.array([1, 2, 1.5, 1, 0.7])
    cov, mean = one_factor_covariance(loadings) * np.outer(deviation, deviation), deviation - 1.2
    atol = 0.002 if df == np.inf else 0.02
    found = equicoordinate_quantile(cov, q, tail=tail, df=df, mean=mean, atol=atol, random_state=0)
    exact = one_factor_quantile(loadings, q, tail, df, mean, deviation, found.value)
    assert 0 < found.error <= atol and abs(found - exact) <= 4 * found.error


def test_closed_forms_have_no_error():
    one = equicoordinate_quantile(4, 0.95, tail="both", df=7)
    assert (one.value, one.error) == (pytest.approx(2 * stats.t.ppf(0.975, 7)), 0)
    three = equicoordinate_quantile(np.eye(3), 0.2, tail="upper")
    assert (three.value, three.error) == (pytest.approx(stats.norm.isf(0.2 ** (1 / 3))), 0)
    assert equicoordinate_quantile(np.ones((6, 6)), 0.9).value == pytest.approx(stats.norm.ppf(0.9))
    assert equicoordinate_quantile([1, 0], 0.9, mean=[0, 5]).value == 5


def test_a_tolerance_out_of_reach_warns_with_an_honest_error(monkeypatch):
    monkeypatch.setattr(stopping, "_DEFAULT_WORK", 1e6)
    with pytest.warns(ConvergenceWarning, match="against atol=1e-08"):
        found = equicoordinate_quantile(0.5 + 0.5 * np.eye(9), 0.1, atol=1e-8, random_state=0)
    assert not found.converged and abs(found.value) < 4 * found.error < 0.01


@pytest.mark.parametrize("options", [{"q": 1}, {"tail": "two"}, {"atol": 0}, {"df": 0}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        equicoordinate_quantile(np.eye(2), **{"q": 0.5, **options})


@pytest.mark.parametrize("df, q", [(3, 1e-250), (0.5, 1e-100), (10, 1e-305), (30, 1e-300)])
@pytest.mark.parametrize("tail, sign", [("lower", -1), ("upper", 1)])
def test_far_student_tails_follow_their_power_law(df, q, tail, sign):
    # Far out, P(all X < -c) / P(X[0] < -c) = E[min(Z)^df; all Z > 0] / E[Z[0]^df; Z[0] > 0].
    def moment(density):
        return quad(lambda z: z**df * density(z), 0, 40, points=[1, df**0.5], epsabs=0)[0]

    share = moment(lambda z: 2 * stats.norm.pdf(z) * stats.norm.sf(z)) / moment(stats.norm.pdf)
    log_marginal = np.log(stats.t.sf(1e9, df)) + df * np.log(1e9)
    expected = np.exp((log_marginal + np.log(share) - np.log(q)) / df)
    found = equicoordinate_quantile(np.eye(2), q, df=df, tail=tail)
    assert found.value == pytest.approx(sign * expected, rel=1e-6)


@pytest.mark.parametrize("df, q", [(0.5, 1e-200), (1, 1e-305), (0.01, 1 - 1e-6)])
def test_a_quantile_beyond_the_floats_is_refused(df, q):
    with pytest.raises(ValueError, match=f"df={df:g}, the quantile at q=.* is beyond"):
        equicoordinate_quantile(np.eye(2), q, df=df)


def test_the_errors_are_the_size_of_the_mistakes():
    # All nine lie below 0 with the chance 1 / 10. With fewer, the errors are on the safe side.
    cov = 0.5 + 0.5 * np.eye(9)
    found = [equicoordinate_quantile(cov, 0.1, atol=0.003, random_state=seed) for seed in range(60)]
    scores = np.array([each.value / each.error for each in found])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * 60))


@pytest.mark.parametrize("df", [np.inf, 5])
@pytest.mark.parametrize("tail", ["lower", "upper", "both"])
def test_several_levels_come_back_in_their_order(tail, df):
    loadings, deviation = np.tile([0.8, 0.6, 0.5], 3), np.tile([1, 1.3, 0.8], 3)
    cov, mean = one_factor_covariance(loadings) * np.outer(deviation, deviation), deviation - 1.2
    levels = [0.9, 0.3, 0.9999, 0.9]
    atol = 0.003 if df == np.inf else 0.02
    found = equicoordinate_quantile(
        cov, levels, tail=tail, df=df, mean=mean, atol=atol, random_state=0
    )
    assert len(found) == 4 and found[0] == found[3] and np.asarray(found).shape == (4,)
    for q, each in zip(levels[:3], found[:3], strict=True):
        exact = one_factor_quantile(loadings, q, tail, df, mean, deviation, each.value)
        assert 0 < each.error <= atol and abs(each - exact) <= 4 * each.error


def test_many_levels_share_their_draws_and_keep_honest_errors(monkeypatch):
    monkeypatch.delattr(QuantileSearch, "run")
    cov, levels = 0.5 + 0.5 * np.eye(9), np.arange(1, 20) / 20
    found = [equicoordinate_quantile(cov, levels, random_state=seed) for seed in range(60)]
    scores = np.array([each[1].value / each[1].error for each in found])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * 60))
    assert all((np.diff(each.value) > 0).all() for each in found)


def test_several_levels_of_exact_and_singular_problems():
    levels = np.array([0.2, 0.9])
    for cov in (np.eye(1), np.ones((6, 6))):
        np.testing.assert_allclose(equicoordinate_quantile(cov, levels), stats.norm.ppf(levels))
    assert equicoordinate_quantile([0, 0], [0.5], mean=[1, 5]).value.tolist() == [5]
    for q in ([], [[0.5]], [0.5, 1], ["a"]):
        with pytest.raises(ValueError, match="q must be"):
            equicoordinate_quantile(np.eye(2), q)


def test_the_level_at_which_tolerances_switch_costs_no_more(monkeypatch):
    counts, own = [], search.solve_quietly

    def counted(*arguments, **settings):
        result = own(*arguments, **settings)
        counts.append(result.n_samples)
        return result

    monkeypatch.setattr(search, "solve_quietly", counted)
    for seed in range(5):
        equicoordinate_quantile(0.5 + 0.5 * np.eye(9), 0.9, tail="both", df=30, random_state=seed)
    assert max(counts) <= 2**15


@pytest.mark.parametrize("rho, q, tail", [(0.9, 1 - 1e-6, "lower"), (0.99, 0.9999, "both")])
def test_a_far_level_is_not_read_from_draws_that_never_reach_it(rho, q, tail):
    loadings = np.full(20, rho**0.5)
    exact = one_factor_quantile(loadings, q, tail, np.inf, 0.0, 1.0, 4.5)
    for seed in (6, 9):
        cov = one_factor_covariance(loadings)
        found = equicoordinate_quantile(cov, [0.5, 0.9, q], tail=tail, random_state=seed)[2]
        assert abs(found - exact) < 4 * found.error
