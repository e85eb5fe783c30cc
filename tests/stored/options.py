"""A fit for each option that the first stored models lack, and all that it answers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import (
    AutoField,
    ConservativeExcursionSet,
    CountField,
    GaussianField,
    GPOrthantProbability,
    ProbitField,
    SkewNormalField,
    kernels,
)
from skmvn.engines import Dense


class Case(NamedTuple):
    """An estimator, and the arguments of its ``fit``."""

    model: object
    X: object
    y: object
    arguments: dict = {}


def survey(size, seed=0):
    """A table with two coordinates, a number and a label; and a positive, skewed y."""
    rng = np.random.default_rng(seed)
    east, north, height = rng.random((3, size))
    soil = rng.choice(["clay", "loam", "sand"], size)
    signal = np.sin(5 * east + 2 * north) + 0.5 * np.cos(9 * north) + 0.3 * height
    y = np.exp(0.5 * (signal + 0.4 * (soil == "sand") + 0.15 * rng.standard_normal(size)))
    return pd.DataFrame({"east": east, "north": north, "height": height, "soil": soil}), y


def _plane_cases():
    table, y = survey(70)
    X = table[["east", "north"]].to_numpy()
    sides = np.where(np.arange(70) % 7 == 0, 1, -1 * (np.arange(70) % 11 == 0))
    given = {"location": 1.0, "scale": 0.5, "length_scale": 0.3, "nugget": 0.02}
    held = {"params": {"nugget": 0.02}, "bounds": {"nugget": "fixed", "length_scale": (0.1, 0.9)}}
    return {
        "rotated": Case(GaussianField(anisotropy="rotated"), X, y),
        "log": Case(GaussianField(warp="log", nu=np.inf), X, y),
        "boxcox": Case(GaussianField(warp="boxcox"), X, y, {"noise": np.linspace(0, 0.02, 70)}),
        "ceiling": Case(GaussianField(floor=0.7, ceiling=1.8), X, y),
        "both-sides": Case(GaussianField(), X, y, {"censored": sides}),
        "local-scale": Case(GaussianField(local_scale=True), X, y),
        "bounded": Case(GaussianField(optimizer="local", max_evals=200, **held), X, y),
        "given-members": Case(GaussianField(params=given, optimizer=None, n_members=4), X, y),
        "line": Case(AutoField(), X[:, :1], y),
        "space": Case(AutoField(drift="linear"), table.iloc[:, :3].to_numpy(), y),
        "skewed-engine": Case(SkewNormalField(nu=1.5, knots=9, engine=Dense()), X, y),
        "skewed-censored": Case(SkewNormalField(nu=1.5, knots=16), X, y, {"censored": sides}),
    }


def _table_cases():
    table, y = survey(70)
    named = ["height", "soil"]
    labelled = table.set_axis([f"s{k}" for k in range(70)])
    ordered = table.astype({"soil": pd.CategoricalDtype(["sand", "peat", "clay", "loam"])})
    globe = pd.DataFrame({"lat": 40 + 20 * table["north"], "lon": 170 + 25 * table["east"]})
    days = pd.DataFrame({"day": pd.to_datetime(np.arange(70) * 3, unit="D").as_unit("us")})
    skewed = SkewNormalField(nu=1.5, knots=16, covariates=named, local_scale=True)
    sphere = {"metric": "geographic", "anisotropy": "rotated", "drift": "linear"}
    return {
        "text": Case(GaussianField(covariates=named), labelled, y),
        "categorical": Case(AutoField(covariates=named), ordered, y),
        "objects": Case(GaussianField(covariates=[2, 3]), table.to_numpy(), y),
        "skewed-covariates": Case(skewed, table, y),
        "sphere": Case(GaussianField(**sphere), globe, y),
        "sphere-axes": Case(AutoField(metric="geographic", anisotropy="axes"), globe, y),
        "dates": Case(GaussianField(), days, np.sin(np.arange(70) / 6) + 0.1 * y),
    }


def _large_cases():
    medium, large = survey(900), survey(6500)
    return {
        "many-members": Case(AutoField(nu=1.5), medium[0].iloc[:, :2], medium[1]),
        "thinned": Case(AutoField(nu=1.5, n_neighbors=10), large[0].iloc[:, :2], large[1]),
    }


def _event_cases():
    table, y = survey(70)
    X, domain = table[["east", "north"]], survey(40, seed=1)[0]
    field = GaussianField(covariates=["height", "soil"], random_state=0)
    process = GaussianProcessRegressor(Matern(0.3, nu=1.5) + WhiteKernel(0.05), normalize_y=True)
    scaled = make_pipeline(StandardScaler(), GaussianField(random_state=0))
    logged = TransformedTargetRegressor(
        GaussianField(random_state=0), func=np.log, inverse_func=np.exp
    )
    return {
        "set-text": Case(ConservativeExcursionSet(field, threshold=1, domain=domain), table, y),
        "set-grid": Case(ConservativeExcursionSet(scaled, threshold=1, confidence=0.9), X, y),
        "set-process": Case(
            ConservativeExcursionSet(process, threshold=1, domain=domain[["north", "east"]]), X, y
        ),
        "orthant-text": Case(GPOrthantProbability(field, threshold=0.6), table, y),
        "orthant-noisy": Case(
            GPOrthantProbability(logged, threshold=0.5, include_noise=True), X, y
        ),
    }


def cases():
    return _plane_cases() | _table_cases() | _large_cases() | _event_cases()


def cases_of_format_3():
    table, y = survey(70)
    plane = ["east", "north"]
    ours = kernels.Matern(plane, anisotropy="rotated") * kernels.Matern("height")
    ours += kernels.Periodic("height", period=0.4) + kernels.Same("soil")
    theirs = kernels.Matern(nu=0.5) + Matern(0.3, nu=1.5) + WhiteKernel(0.05)
    counts = np.round(np.exp(y - y.mean()))
    days = table[plane].assign(day=np.arange(70) % 2)
    return {
        "probit": Case(ProbitField(covariates=["soil"]), table[[*plane, "soil"]], y > y.mean()),
        "poisson": Case(CountField(n_members=4), table[plane], counts, {"exposure": 2.0}),
        "binomial": Case(CountField(n_members=1), table[plane], counts, {"trials": 90}),
        "replicates": Case(
            SkewNormalField(
                replicates="day", knots=4, nu=1.5, params={"skew": 1}, bounds={"skew": "fixed"}
            ),
            days,
            y,
        ),
        "straight-tail": Case(AutoField(), table[plane], np.exp(y)),
        "kernel": Case(AutoField(kernel=ours), table, y),
        "kernel-vecchia": Case(GaussianField(kernel=ours, approximation="vecchia"), table, y),
        "kernel-skewed": Case(SkewNormalField(kernel=kernels.Matern(), knots=9), table[plane], y),
        "kernel-mixed": Case(GaussianField(kernel=theirs), table[plane], y),
    }


def _new_rows(X):
    """Six rows with each float moved a little, and in the last one far enough to be in a gap."""
    rows = pd.DataFrame(X).iloc[:6].infer_objects()
    for name in rows.select_dtypes(float):
        rows[name] += np.r_[np.full(5, 0.004), 0.3]
    return rows if isinstance(X, pd.DataFrame) else rows.to_numpy(dtype=X.dtype)


def everything(model, X, y):
    """What every public method and fitted attribute gives, as plain arrays and text."""
    X, y = _new_rows(X), y[:6]
    out = {"predict": model.predict(X), "score": model.score(X, y)}
    if hasattr(model, "coverage"):
        names = ["mask_", "sign_", "level_", "coverage_", "excursion_function_", "vorobev_mask_"]
        out |= {name: getattr(model, name) for name in names}
        return out | {"coverage": model.coverage(X), "probability_": model.probability_.value}
    if hasattr(model, "probability"):
        return out | {event: model.probability(X, event).value for event in ("all", "any")}
    if hasattr(model, "classes_"):
        out |= {"chances": model.predict_proba(X), "summary": model.summary()}
        return out | {"quantiles": model.predict_quantiles(X, [0.05, 0.9])}
    changes = {k: v for k, v in {"location": 0.3, "scale": 0.7}.items() if k in model.params_}
    return out | {
        "params_": np.hstack(list(model.params_.values())),
        "coef_": model.coef_.to_numpy(),
        "names": " ".join([*model.params_, *model.members_.columns]),
        "members_": model.members_.to_numpy(),
        "knots_": model.knots_,
        "std": model.predict(X, return_std=True)[1],
        "cov": model.predict(X, return_cov=True, include_noise=False)[1],
        "quantiles": model.predict_quantiles(X, [0.05, 0.5, 0.9]),
        "cdf": model.predict_cdf(X, y),
        "density": model.log_predictive_density(X, y),
        "left out": model.leave_one_out().to_numpy()[:70],
        "labels": " ".join(map(str, model.leave_one_out().index[:70])),
        "draws": model.sample_y(X, 3, random_state=0),
        "free draws": model.sample_y(X, 3, random_state=0, conditional=False),
        "log likelihood": model.log_likelihood(changes),
        "criteria": [model.aic(), model.bic()],
        "summary": model.summary(),
    }


def unfitted():
    """Estimators that were stored before any fit."""
    fields = [GaussianField(nu=1.5), SkewNormalField(nu=1.5, knots=9), AutoField(nu=1.5)]
    return [*fields, GPOrthantProbability(threshold=1), ConservativeExcursionSet(threshold=1)]
