"""Write the stored models of the current format: ``python -m tests.stored.make``.

Run it once for each new format. The files of a released format are never rewritten.
"""

import pickle
from pathlib import Path

import numpy as np

from skmvn import ConservativeExcursionSet, GaussianField, GPOrthantProbability, SkewNormalField
from skmvn._core.storage import FORMAT_VERSION
from skmvn.datasets import load_wind
from skmvn.engines import TLR


def fitted_models():
    X, y = (part[:40] for part in load_wind("stations", return_X_y=True))
    shared = {"metric": "geographic", "random_state": 0}
    params = {"skew": 1.5, "skew_length_scale": 500}
    skewed = SkewNormalField(params=params, bounds=dict.fromkeys(params, "fixed"), **shared)
    models = [
        GaussianField(approximation="vecchia", **shared),
        skewed,
        GPOrthantProbability(skewed, threshold=2, engine=TLR(), random_state=0),
        ConservativeExcursionSet(
            GaussianField(**shared), threshold=2, domain=X + 0.1, random_state=0
        ),
    ]
    return [model.fit(X, y) for model in models]


def answers(model):
    sites = load_wind("stations").data[:30] + 0.2
    if hasattr(model, "coverage"):
        return np.r_[model.coverage(sites), model.mask_, model.probability_.value]
    if hasattr(model, "summary"):
        return np.r_[
            np.ravel(model.predict(sites, return_std=True)), model.log_likelihood(), model.bic()
        ]
    return model.predict(sites)


if __name__ == "__main__":
    for model in fitted_models():
        path = Path(__file__).with_name(f"{type(model).__name__}-{FORMAT_VERSION}.pickle")
        with path.open("xb") as file:
            pickle.dump((model, answers(model)), file, protocol=4)
