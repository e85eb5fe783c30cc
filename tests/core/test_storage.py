import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skmvn import GaussianField
from skmvn._core import storage
from tests.stored import options
from tests.stored.make import answers, behaviour, fitted_models, kinds, kinds_of_format_2

STORED = Path(__file__).parents[1] / "stored"
NAMES = ["GaussianField", "SkewNormalField", "GPOrthantProbability", "ConservativeExcursionSet"]
KINDS = kinds() | kinds_of_format_2()
OPTIONS = options.cases() | options.cases_of_format_3()
VERSIONS = [(kind, 1) for kind in kinds()] + [(kind, 2) for kind in KINDS]
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", NAMES)
def test_a_stored_model_gives_its_old_answers(name, version):
    model, expected = pickle.loads((STORED / f"{name}-{version}.pickle").read_bytes())
    # A skewed coverage is a mean over 8,192 draws, which another machine may take differently.
    tolerance = 4 * 0.5 * np.sqrt(2 / 8192) if name == "GPOrthantProbability" else 1e-4
    np.testing.assert_allclose(answers(model), expected, atol=tolerance)


@pytest.mark.filterwarnings("ignore:With knots='sites'", "ignore:The estimator was fitted with a")
@pytest.mark.parametrize("kind, version", VERSIONS)
def test_every_kind_of_fit_opens_and_behaves_as_it_did(kind, version):
    model, expected = pickle.loads((STORED / f"{kind}-{version}.pickle").read_bytes())
    X, y = KINDS[kind][1:3]
    found = behaviour(pickle.loads(pickle.dumps(model)), X, y)
    if (kind, version) == ("orthant", 1):
        # Format 1's score left out the rows' known noise, which was wrong.
        del expected["score"]
    for name, value in expected.items():
        if isinstance(value, str | dict) or name == "feature_names_in_":
            np.testing.assert_equal(found[name], value, err_msg=name)
        else:
            # Joint probabilities are sampled to 0.5%.
            tolerance = 0.02 if name in ("all", "any", "score") and "orthant" in kind else 1e-5
            np.testing.assert_allclose(found[name], value, 1e-6, tolerance, err_msg=name)
    assert repr(clone(model)) == repr(model)


@pytest.mark.parametrize("kind", OPTIONS)
def test_every_option_opens_and_answers_as_it_did(kind):
    (path,) = STORED.glob(f"{kind}-[0-9].pickle")
    stored = path.read_bytes()
    if b"pandas" in stored and int(pd.__version__.partition(".")[0]) < 3:
        pytest.skip("It holds a DataFrame of pandas 3, which earlier releases cannot open.")
    model, expected = pickle.loads(stored)
    found = options.everything(pickle.loads(pickle.dumps(model)), OPTIONS[kind].X, OPTIONS[kind].y)
    if kind == "given-members":
        # The summary spoke of intervals that members with given parameters do not have.
        del expected["summary"]
    for name, value in expected.items():
        if isinstance(value, str):
            assert found[name] == value
        else:
            # Joint probabilities are sampled to 0.5%.
            tolerance = 0.02 if name in ("all", "any", "score") and "orthant" in kind else 1e-5
            np.testing.assert_allclose(found[name], value, 1e-6, tolerance, err_msg=name)
    assert repr(clone(model)) == repr(model)


def test_estimators_stored_before_a_fit_have_todays_arguments():
    stored = pickle.loads((STORED / "unfitted-2.pickle").read_bytes())
    for model, fresh in zip(stored, options.unfitted(), strict=True):
        assert model.get_params() == fresh.get_params()


@pytest.mark.parametrize("kind", ["skewed-left", "vecchia", "paper", "noise-by-row"])
def test_a_clone_of_the_first_release_fits_as_it_did(kind):
    model = pickle.loads((STORED / f"{kind}-1.pickle").read_bytes())[0]
    _, X, y, arguments = KINDS[kind]
    again = clone(model).fit(X, y, **arguments)
    assert again.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.02)
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=0.02 * y.std())


def test_pickles_name_public_paths_only_and_lose_nothing():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    modules = set()
    for model in fitted_models():
        expected = answers(model)
        np.testing.assert_array_equal(
            answers(Watching(io.BytesIO(pickle.dumps(model))).load()), expected
        )
    assert {module for module in modules if not module.startswith("numpy")} == {
        "skmvn",
        "skmvn.engines",
    }


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        stored = pickle.dumps(GaussianField())
    with pytest.raises(ValueError, match="format 99.*Upgrade skmvn"):
        pickle.loads(stored)


@pytest.mark.parametrize("kind, sign", [("set", 1), ("set-skewed", -1)])
def test_a_set_of_format_1_gains_its_signs(kind, sign):
    model = pickle.loads((STORED / f"{kind}-1.pickle").read_bytes())[0]
    assert model.mask_.any() and model.include_noise is False
    np.testing.assert_array_equal(model.sign_, sign * model.mask_)
