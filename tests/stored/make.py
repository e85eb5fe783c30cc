"""Write the stored models of the current format: ``python -m tests.stored.make``.

Run it once for each new format. The files of a released format are never rewritten.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

from skmvn import (
    AutoField,
    ConservativeExcursionSet,
    GaussianField,
    GPOrthantProbability,
    SkewNormalField,
)
from skmvn._core.storage import FORMAT_VERSION
from skmvn.datasets import load_wind, make_skew_normal_field
from skmvn.engines import TLR
from tests.stored import options

STRONG = {"scale": 0.3, "length_scale": 0.5, "skew": 2, "skew_length_scale": 0.06, "nugget": 0.01}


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


def kinds():
    """For each kind of fit: the estimator, X, y and the other arguments of ``fit``."""
    X, y = make_skew_normal_field(
        81, params=STRONG, nu=1.5, knots="auto", centered=True, random_state=0
    )
    frame, speed = (part[:60] for part in load_wind("stations", return_X_y=True, as_frame=True))
    no_nugget = {"params": {"nugget": 0}, "bounds": {"nugget": "fixed"}}
    paper = SkewNormalField(nu=0.5, knots="sites", centered=False, **no_nugget)
    noise = {"noise": np.linspace(0, 0.1, 81)}
    return {
        "gaussian": (GaussianField(), X, y, {}),
        "gaussian-mirrored": (GaussianField(nu=1.2), X, 5 - 3 * y, {}),
        "skewed-right": (SkewNormalField(nu=1.5), X, y, {}),
        "skewed-left": (SkewNormalField(nu=1.5, centered=False), X, 5 - 3 * y, {}),
        "vecchia": (SkewNormalField(nu=1.5, approximation="vecchia", n_neighbors=8), X, -y, {}),
        "geographic": (SkewNormalField(metric="geographic"), frame.iloc[:, ::-1], speed, {}),
        "noise-by-row": (GaussianField(), X, y, noise),
        "noise-scalar": (GaussianField(), X, -y, {"noise": 0.05}),
        "paper": (paper, *make_skew_normal_field(64, random_state=0), {}),
        "given": (SkewNormalField(nu=1.5, knots=X[::4], params=STRONG, optimizer=None), X, y, {}),
        "orthant": (GPOrthantProbability(threshold=0.5, side="below"), X, -y, noise),
        "orthant-skewed": (
            GPOrthantProbability(SkewNormalField(nu=1.5, random_state=0), threshold=0),
            X,
            -y,
            {},
        ),
        "set": (ConservativeExcursionSet(domain=X + 0.01), X, y, {}),
        "set-skewed": (
            ConservativeExcursionSet(
                SkewNormalField(nu=1.5, random_state=0), side="below", domain=X + 0.01
            ),
            X,
            -y,
            {},
        ),
    }


def kinds_of_format_2():
    X, y = make_skew_normal_field(
        81, params=STRONG, nu=1.5, knots="auto", centered=True, random_state=0
    )
    wide, censored = np.c_[X, np.cos(9 * y)], {"censored": np.arange(81) % 9 == 0}
    options = {"nu": 1.5, "anisotropy": "axes", "warp": "sqrt", "drift": "linear", "floor": -0.5}
    return {
        "auto": (AutoField(), X, y, {}),
        "covariates": (AutoField(covariates=[2], approximation="vecchia"), wide, y, censored),
        "set-either": (
            ConservativeExcursionSet(side="either", include_noise=True, domain=X + 0.01),
            X,
            y,
            {},
        ),
        "skewed-options": (SkewNormalField(n_members=4, **options), X, y, {}),
    }


def behaviour(model, X, y):
    """What every public method and fitted attribute gives, near the first training rows."""
    X, y = X[:6] + 0.004, np.asarray(y)[:6]
    out = {name: value for name, value in vars(model).items() if name.endswith("_")}
    out.pop("estimator_", None)
    out.update(predict=model.predict(X), score=model.score(X, y))
    if hasattr(model, "coverage"):
        return {**out, "probability_": model.probability_.value, "coverage": model.coverage(X)}
    if hasattr(model, "probability"):
        between = X + 0.03
        joint = {event: model.probability(between, event).value for event in ("all", "any")}
        return {**out, **joint, "between": model.predict(between)}
    return {
        **out,
        "std": model.predict(X, return_std=True)[1],
        "cov": model.predict(X + np.eye(X.shape[1])[1], return_cov=True, include_noise=False)[1],
        "quantiles": model.predict_quantiles(X, [0.05, 0.5, 0.9]),
        "density": model.log_predictive_density(X, y),
        "draws": model.sample_y(X, 3, random_state=0),
        "free draws": model.sample_y(
            X + np.eye(X.shape[1])[1], 3, random_state=0, conditional=False
        ),
        "log likelihood": model.log_likelihood({"location": 0.3, "scale": 0.7}),
        "criteria": [model.aic(), model.bic()],
        "summary": model.summary(),
    }


def store(name, content):
    path = Path(__file__).with_name(f"{name}-{FORMAT_VERSION}.pickle")
    if not path.exists():
        path.write_bytes(pickle.dumps(content, protocol=4))


if __name__ == "__main__":
    # Older formats' cases have their files already, and are opened through the migrations.
    warnings.simplefilter("ignore")
    for model in fitted_models():
        store(type(model).__name__, (model, answers(model)))
    for name, (model, X, y, arguments) in options.cases_of_format_3().items():
        model.set_params(random_state=0).fit(X, y, **arguments)
        store(name, (model, options.everything(model, X, y)))
