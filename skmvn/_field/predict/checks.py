"""How a fit does on its own training rows: the log likelihood, and leaving one out."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.measured import FINAL_TOLERANCE, Evaluation
from skmvn._field.model.observations import Observations, Places
from skmvn._field.parameters import Values
from skmvn._field.predict.predictor import Predictor
from skmvn._law.protocol import Law
from skmvn._normal.box import Box
from skmvn.engines._base import Engine

#: The error to which an engine checks a log likelihood: far below a difference that matters.
_ENGINE_ERROR = 0.02
#: Beyond this, rounding could decide a comparison of models.
_MOST_ROUNDING = 0.5
_ROUGH = "so the log likelihood is rough. Try another engine, or fewer knots."


def log_likelihood(
    predictor: Predictor, changes: Values, engine: Engine | None, n_jobs: int | None, verbose: bool
) -> float:
    """The log likelihood in the user's units, at the fitted values with some `changes`."""
    fitted = predictor.fitted
    values = fitted.values | changes
    likelihood = fitted.likelihood(values, n_jobs) if changes else predictor.likelihood.fresh()
    if engine is not None:
        settings = {"seed": fitted.seed, "n_jobs": n_jobs, "verbose": verbose}
        value, orthant = likelihood.by_engine(
            values, ClosedForm(), engine, rtol=_ENGINE_ERROR, **settings
        )
        if orthant and not orthant.converged:
            warn(f"The orthant term is {orthant}, {_ROUGH}", ConvergenceWarning)
    elif fitted.form == ClosedForm() and not changes:
        value = _checked_value(predictor.mode.evaluation)
    else:
        value = _checked_value(likelihood.evaluate(values, ClosedForm()))
    if fitted.set_aside:
        value += fitted.set_aside.log_likelihood
    return float(value + fitted.model.warp.log_unit(fitted.data))


def _checked_value(evaluation: Evaluation) -> float:
    if evaluation.rounding > _MOST_ROUNDING:
        warn(
            f"Rounding may move the log likelihood by {evaluation.rounding:.1g}, because the scale "
            "and the nugget are tiny beside the skew. Raise either.",
            ConvergenceWarning,
        )
    if not evaluation.change < FINAL_TOLERANCE:
        warn(f"Expectation propagation did not converge, {_ROUGH}", ConvergenceWarning)
    return evaluation.log_likelihood


def leave_one_out(predictor: Predictor) -> dict[str, Array]:
    """The columns of `Field.leave_one_out`. A copy of a row is left out together with it."""
    data = predictor.fitted.data
    table = _scores(predictor, data.left_out(np.arange(len(data))), data)
    if aside := predictor.fitted.set_aside:
        if len(aside.wild):
            table = np.r_[table, _scores(predictor, aside.wild.places, aside.wild)]
        table = table[aside.sources]
    return dict(zip(("mean", "std", "z", "log_density"), table.T, strict=True))


def _scores(predictor: Predictor, places: Places, truth: Observations) -> Array:
    def columns(law: Law, rows: slice) -> Array:
        y = truth.y[rows]
        sides = truth.censored[rows]
        scores = np.where(sides > 0, -law.scores(y, 1.0), law.scores(y, -1.0))
        # A censored row has the mean of a standard normal beyond its limit's score.
        lower = np.where(sides > 0, scores, -np.inf)
        upper = np.where(sides < 0, scores, np.inf)
        z = np.where(sides, Box.between(lower, upper).moments()[1], scores)
        return np.column_stack([*law.moments(), z, law.log_score(y, sides)])

    return predictor.law(places, truth.noise).by_chunks(columns, needs_shape=False)
