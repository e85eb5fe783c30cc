"""Fitting fields, on two cores."""

from functools import partial

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from benchmarks.harness import alone, main, show
from skmvn import GaussianField, SkewNormalField
from skmvn.datasets import load_wind, make_skew_normal_field

PAPER = {
    "location": 0,
    "scale": 1,
    "length_scale": 0.3,
    "skew": 1,
    "skew_length_scale": 0.3,
    "nugget": 0,
}
WIND, SPEED = load_wind(return_X_y=True)
ORDER = np.random.default_rng(0).permutation(len(SPEED))


def paper_model(**options):
    fixed = {"params": {"nugget": 0}, "bounds": {"nugget": "fixed"}}
    return SkewNormalField(
        **{"nu": 0.5, "knots": "sites", "centered": False, "random_state": 0, **fixed, **options}
    )


def line(name, work):
    run = alone(work)
    row = {"problem": name, "seconds": run.seconds, "peak MiB": run.peak_mib, **run.result}
    print(row, flush=True)
    return row


def on_wind(model, size):
    train, test = ORDER[:size], ORDER[size:]
    model.fit(WIND[train], SPEED[train])
    return (
        {"held-out RMSE": np.sqrt(np.mean((model.predict(WIND[test]) - SPEED[test]) ** 2))}
        if len(test)
        else {}
    )


def wind():
    field = SkewNormalField(metric="geographic", random_state=0, n_jobs=2)
    regressor = GaussianProcessRegressor(
        ConstantKernel() * Matern(nu=1.5) + WhiteKernel(), normalize_y=True
    )
    lines = [
        line(f"{size:,} sites", partial(on_wind, field, size)) for size in (200, 1000, 3000, 6045)
    ]
    for cls in (SkewNormalField, GaussianField):
        flat = cls(random_state=0, n_jobs=2)
        lines.append(line(f"3,000 sites, {cls.__name__} in degrees", partial(on_wind, flat, 3000)))
    lines.append(line("3,000 sites, GaussianProcessRegressor", lambda: on_wind(regressor, 3000)))
    show("The default model on the wind forecast", lines)


def fit_summary(model, X, y, truth):
    model.fit(X, y)
    summary = {"evaluations": model.n_evals_, "log likelihood": model.log_likelihood_}
    return {
        **summary,
        **{
            f"{name} / true": model.params_[name] / truth[name]
            for name in ("scale", "length_scale", "skew", "skew_length_scale")
        },
    }


def large():
    lines = []
    for size in (18_910, 200_000):
        # The skew's range keeps pace with the lattice, whose knots are capped.
        truth = {**PAPER, "skew": 2, "skew_length_scale": size**0.5 / 500, "nugget": 0.05}
        X, y = make_skew_normal_field(
            size, params=truth, knots="auto", centered=True, random_state=0
        )
        model = SkewNormalField(random_state=0, n_jobs=2)
        lines.append(line(f"{size:,} sites", partial(fit_summary, model, X, y, truth)))
    show("The default model on simulated fields", lines)


def approximation():
    lines = []
    X, y = WIND[ORDER[:4096]], SPEED[ORDER[:4096]]
    params = {
        "location": 6,
        "scale": 2.3,
        "length_scale": 230,
        "skew": 1.5,
        "skew_length_scale": 480,
        "nugget": 0.02,
    }
    models = {
        "wind, default model": (SkewNormalField(nu=1.5, metric="geographic", params=params), X, y),
        "the paper's model": (
            paper_model(params=PAPER),
            *make_skew_normal_field(4096, random_state=0),
        ),
    }
    for name, (model, X, y) in models.items():
        dense, sparse = (
            model.set_params(optimizer=None, approximation=a).fit(X, y).log_likelihood_
            for a in ("dense", "vecchia")
        )
        lines.append(
            {"problem": name, "dense": dense, "difference a site": (sparse - dense) / 4096}
        )
    show("The approximate log likelihood at 4,096 sites", lines)


def paper_likelihood():
    X, y = make_skew_normal_field(16_384, random_state=0)
    model = paper_model(params=PAPER, optimizer=None, n_jobs=2)
    lines = [
        line(
            "by ep, with the fit's setup",
            lambda: {"log likelihood": model.fit(X, y).log_likelihood_},
        )
    ]
    model.set_params(engine="tlr")
    lines.append(
        line("by ep, then by tlr", lambda: {"log likelihood": model.fit(X, y).log_likelihood_})
    )
    show("One likelihood of the paper's model at 16,384 sites", lines)


def paper_fit():
    X, y = make_skew_normal_field(16_384, random_state=0)
    show(
        "A fit of the paper's model",
        [line("16,384 sites", lambda: fit_summary(paper_model(n_jobs=2), X, y, PAPER))],
    )


if __name__ == "__main__":
    SkewNormalField(approximation="vecchia", random_state=0).fit(
        WIND[ORDER[:50]], SPEED[ORDER[:50]]
    )
    main(__doc__, wind, approximation, large, paper_likelihood, paper_fit)
