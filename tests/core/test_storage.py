import io
import pickle
from pathlib import Path

import numpy as np
import pytest

from skmvn import GaussianField
from skmvn._core import storage
from tests.stored.make import answers, fitted_models

STORED = Path(__file__).parents[1] / "stored"
NAMES = ["GaussianField", "SkewNormalField", "GPOrthantProbability", "ConservativeExcursionSet"]
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended on a bound")


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", NAMES)
def test_a_stored_model_gives_its_old_answers(name, version):
    model, expected = pickle.loads((STORED / f"{name}-{version}.pickle").read_bytes())
    # A skewed coverage is a mean over 8,192 draws, which another machine may take differently.
    tolerance = 4 * 0.5 * np.sqrt(2 / 8192) if name == "GPOrthantProbability" else 1e-4
    np.testing.assert_allclose(answers(model), expected, atol=tolerance)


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
