import numpy as np
import pytest
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF

from skmvn import KernelCovariance, Probability, engines, mvn_probability, mvt_probability
from skmvn.engines import ANMC, Auto, Dense, Engine, _base, available_engines, register_engine
from tests.problems import spatial_problem

COV = 0.5 + 0.5 * np.eye(4)
CLASSES = ["Dense", "Hierarchical", "TLR", "Conditioning", "ANMC", "Vecchia", "EP", "Auto"]


@pytest.mark.parametrize("name", CLASSES)
def test_each_engine_is_listed_and_can_be_cloned(name):
    engine = getattr(engines, name)().set_params(max_memory=1e9)
    assert engine.name == name.lower() and engine.name in available_engines()
    result = mvn_probability(COV, upper=0, engine=clone(engine), random_state=0)
    assert result.engine == engine.name.replace("auto", "dense")
    assert result.value == pytest.approx(0.2, rel=0.05)


def test_a_users_engine_runs_by_name(monkeypatch):
    class Constant(Engine):
        def integrate(self, problem):
            return Probability.from_log(-problem.upper.sum(), rel_error=0.0, engine=self.name)

    monkeypatch.setattr(_base, "_REGISTRY", dict(_base._REGISTRY))
    register_engine("constant", Constant)
    result = mvn_probability(4 * COV, upper=3, mean=1, engine="constant")
    assert (result.log_value, result.engine) == (-4, "constant")
    with pytest.raises(ValueError, match="already used"):
        register_engine("dense", Constant)
    with pytest.raises(ValueError, match="subclass"):
        register_engine("other", dict)


@pytest.mark.parametrize("engine", ["ep", "conditioning", "anmc"])
def test_student_t_is_refused_with_an_engine_that_can(engine):
    with pytest.raises(ValueError, match="normal vectors only.*'dense'"):
        mvt_probability(COV, 3, upper=0, engine=engine)


@pytest.mark.parametrize(
    "engine, upper, message",
    [
        ("anmc", -6, "not tiny"),
        (ANMC(selection="spatial"), 0, "needs sites"),
        (ANMC(active_engine="ep"), 0, "no error estimate"),
    ],
)
def test_anmc_refuses_what_it_cannot_do(engine, upper, message):
    with pytest.raises(ValueError, match=message):
        mvn_probability(0.5 + 0.5 * np.eye(40), upper=upper, engine=engine, random_state=0)


def test_auto_picks_by_size_and_structure():
    def picked(cov, upper, engine="auto"):
        return mvn_probability(cov, upper=upper, engine=engine, rtol=0.02, random_state=0).engine

    cov, upper = spatial_problem("field", 16384)
    assert picked(cov, upper) == "vecchia"
    assert picked(cov, upper + 1.5 * (upper > 3)) == "dense"
    assert picked(KernelCovariance(RBF(0.5), cov.X[::8]), 2.0) == "dense"
    assert picked(*spatial_problem("tail", 900), Auto(max_memory=4e6)) == "vecchia"


def test_an_indefinite_matrix_is_refused_at_any_size():
    cov = np.eye(2100)
    cov[:3, :3] = 1.6 * np.eye(3) - 0.6
    for engine in (Dense(), "vecchia", "tlr", "hierarchical"):
        with pytest.raises(ValueError, match="not positive semi-definite"):
            mvn_probability(cov, upper=3, engine=engine)
