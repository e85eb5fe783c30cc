"""The forms in which users have a covariance and limits, and what rounding does to them."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from skmvn import mvn_probability, mvt_probability
from tests.references import assert_agrees, log_one_factor, one_factor_covariance

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VARIANCES, UPPER = np.array([1.0, 4.0, 0.25]), np.array([0.5, -1.0, 0.2])
EXPECTED = stats.norm.cdf(UPPER / VARIANCES**0.5).prod()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"cov": stats.Covariance.from_precision(np.diag(1 / VARIANCES))},
        lambda: {"cov": sparse.diags_array(VARIANCES)},
        lambda: {"cov": sparse.csr_matrix(np.diag(VARIANCES))},
        lambda: {"cov": list(VARIANCES)},
        lambda: {
            "cov": pd.Series(VARIANCES, list("abc")),
            "upper": pd.DataFrame([UPPER], columns=list("abc"))[list("cab")],
        },
        lambda: {"upper": UPPER[None]},
        lambda: {"upper": UPPER[:, None]},
        lambda: {"upper": np.matrix(UPPER)},
        lambda: {"lower": None, "mean": None},
        lambda: {"max_samples": 1e6},
    ],
)
def test_each_form_means_the_same(options):
    result = mvn_probability(**{"cov": np.diag(VARIANCES), "upper": UPPER, **options()})
    assert result.value == pytest.approx(EXPECTED, rel=1e-10)


def test_df_may_be_an_array_of_no_dimensions():
    assert mvt_probability(1, np.array(5.0), upper=1).value == pytest.approx(stats.t.cdf(1, 5))


@pytest.mark.parametrize(
    "cov, upper", [(np.eye(3), np.zeros((4, 3))), (np.ones((4, 1, 1)), 0), (1, [0, 1])]
)
def test_many_boxes_are_sent_to_the_batch(cov, upper):
    with pytest.raises(ValueError, match="use batch_probability"):
        mvn_probability(cov, upper=upper)


def printed(matrix, form):
    return np.array([[float(format(entry, form)) for entry in row] for row in matrix])


def test_a_singular_correlation_printed_to_three_decimals():
    cov = [[1, 0.572, -0.503], [0.572, 1, 0.422], [-0.503, 0.422, 1]]
    with pytest.warns(UserWarning, match=r"moved a correlation by at most 0\.000\d"):
        assert mvn_probability(cov, lower=-2.35, upper=2.35).value == pytest.approx(
            0.9509, abs=1e-4
        )


@pytest.mark.parametrize(
    "form, scaled", [(".2f", 0), (".4f", 0), (".7f", 0), (".5g", 1), (".4f", 1)]
)
def test_a_rounded_matrix_of_rank_two_is_repaired(form, scaled):
    angles, deviation = np.linspace(0, 2, 12), np.geomspace(0.5, 30, 12) ** scaled
    cov = printed(np.cos(angles[:, None] - angles) * np.outer(deviation, deviation), form)
    with pytest.warns(UserWarning, match="rounding explains"):
        result = mvn_probability(cov, upper=0, random_state=0)
    assert result.value == pytest.approx(
        (np.pi - 2) / (2 * np.pi), rel=0.05 if "2" in form else 0.01
    )


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_float32_is_repaired_without_a_word(kind):
    rows = np.float32([[1, 0], [0, 1], [0.6, 0.8]])
    assert mvn_probability(kind(rows @ rows.T), upper=0).value == pytest.approx(0.25, abs=1e-6)


@pytest.mark.parametrize("years", [[2000, 2010, 2020], [2000, 2005, 2010, 2015, 2020]])
def test_contrasts_of_an_ill_conditioned_regression(years):
    def cov_of(origin):
        X, K = (np.vander(np.array(t, float) - origin, 3) for t in (range(2000, 2021), years))
        return K @ np.linalg.inv(X.T @ X) @ K.T

    rough, true = (mvn_probability(cov_of(o), upper=0.3, random_state=0) for o in (0, 2010))
    assert rough.value == pytest.approx(true.value, rel=0.01)


@pytest.mark.parametrize(
    "cov, least",
    [
        (1.6 * np.eye(3) - 0.6, "-0.2,"),
        (1.501 * np.eye(3) - 0.501, "-0.002,"),
        ((1.5 + np.pi * 1e-6) * np.eye(3) - 0.5 - np.pi * 1e-6, "-6.28e-06"),
        ([[1, 2], [2, 1]], "-1,"),
        ([[1, 1.01], [1.01, 1]], "-0.01,"),
    ],
)
def test_what_rounding_cannot_explain_is_refused_with_its_eigenvalue(cov, least):
    with pytest.raises(ValueError, match=f"least eigenvalue of its correlations is {least}"):
        mvn_probability(cov, upper=0)


@pytest.mark.parametrize("df", [np.inf, 4])
def test_constraints_put_the_limits_on_combinations(df):
    size = 5
    rising = np.diff(np.eye(size), axis=0)
    cov = 0.3 + np.eye(size)
    wide = mvt_probability(cov, df, lower=0, mean=7, constraints=rising, random_state=0)
    assert_agrees(wide, -np.log(120))
    pairs = [np.eye(size)[j] - np.eye(size)[i] for j in range(size) for i in range(j)]
    assert_agrees(
        mvt_probability(cov, df, lower=0, constraints=pairs, random_state=0), -np.log(120)
    )


def test_constraints_are_aligned_by_label_and_may_be_constant():
    cov = pd.DataFrame(np.eye(3) - 1 / 3, list("abc"), list("abc"))
    rows = pd.DataFrame([[1, 1, 1], [0, 0, 2.0]], ["sum", "a"], list("cba"))
    lower, upper = pd.Series({"a": 1, "sum": 0.6}), pd.Series({"a": np.inf, "sum": 0.6})
    result = mvn_probability(cov, lower=lower, upper=upper, mean=[0.1, 0.2, 0.3], constraints=rows)
    assert result.value == pytest.approx(stats.norm.sf(0.5, 0.1, (2 / 3) ** 0.5))
    with pytest.raises(ValueError, match=r"constraints has shape \(1, 2\) but cov has size 3"):
        mvn_probability(np.eye(3), constraints=[1, 1])


@pytest.mark.parametrize(
    "df, limit, delta",
    [(1, 50, 40), (0.5, 1, 2), (8, 2.4, 3), (8, 2, -4), (1e4, 1, 6), (30, -3, 2)],
)
def test_one_noncentral_variable_is_scipys(df, limit, delta):
    result = mvt_probability(4, df, upper=2 * limit + 1, mean=1, noncentrality=2 * delta)
    assert (result.engine, result.rel_error) == ("exact", 0)
    assert result.value == pytest.approx(stats.nct.cdf(limit, df, delta), rel=1e-7)
    assert result.complement == pytest.approx(stats.nct.sf(limit, df, delta), rel=1e-7)


def test_the_power_of_dunnetts_test():
    result = mvt_probability(0.5 + 0.5 * np.eye(3), 8, upper=2.416, noncentrality=3)
    assert result.value == pytest.approx(0.1190163, abs=1e-7)


@pytest.mark.parametrize("engine", ["auto", "tlr"])
@pytest.mark.parametrize(
    "lower, upper, delta", [(-2.5, 2.5, 1.0), (-np.inf, 1.0, 7), (0.5, np.inf, 5)]
)
def test_noncentral_boxes_meet_the_tolerance(engine, lower, upper, delta):
    loadings = np.array([0.8, 0.6, -0.5, 0.7, 0.4, 0.3])
    shift = delta * np.linspace(0.8, 1, 6)
    options = {"lower": lower, "upper": upper, "noncentrality": shift, "engine": engine}
    result = mvt_probability(one_factor_covariance(loadings), 6, random_state=0, **options)
    assert_agrees(result, log_one_factor(loadings, lower, upper, 6, noncentrality=shift))
    assert 0 < result.rel_error <= 0.005 * min(1, result.complement if result > 0.9 else 1) * 1.12


def test_entries_of_one_decimal_are_not_taken_for_rounded():
    """Given the other two, the third correlation can be at most 0.28."""
    with pytest.raises(ValueError, match="rounding cannot explain"):
        mvn_probability([[1, 0.6, -0.6], [0.6, 1, 0.3], [-0.6, 0.3, 1]], upper=0)
