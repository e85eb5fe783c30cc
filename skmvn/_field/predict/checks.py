"""How a fit does on its own training rows."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmvn._core.runtime import warn
from skmvn._core.typing import Array
from skmvn._field.likelihood.effects import ClosedForm
from skmvn._field.likelihood.measured import FINAL_TOLERANCE
from skmvn._field.parameters import Values
from skmvn._field.predict.law import FieldLaw
from skmvn._field.predict.predictor import Predictor
from skmvn._law.protocol import Law
from skmvn._normal.box import Box
from skmvn.engines._base import Engine

#: The error to which an engine checks a log likelihood: far below a difference that matters.
_ENGINE_ERROR = 0.02
#: Beyond this, rounding could decide a comparison of models.
_MOST_ROUNDING = 0.5


def log_likelihood(
    predictor: Predictor, changes: Values, engine: Engine | None, n_jobs: int | None, verbose: bool
) -> float:
    """In the user's units, at the fitted values with some `changes`."""
    fitted, plain = predictor.fitted, ClosedForm()
    values = fitted.values | changes
    likelihood = fitted.likelihood(values, n_jobs)
    if engine is not None:
        settings = {"seed": fitted.seed, "n_jobs": n_jobs, "verbose": verbose}
        value, result = likelihood.by_engine(values, plain, engine, rtol=_ENGINE_ERROR, **settings)
        cause = f"The orthant term is {result}" if result and not result.converged else ""
    else:
        is_known = fitted.form == plain and not changes
        found = predictor.mode.evaluation if is_known else likelihood.evaluate(values, plain)
        value = found.log_likelihood
        cause = "" if found.change < FINAL_TOLERANCE else "Expectation propagation did not converge"
        if found.rounding > _MOST_ROUNDING:
            warn(
                f"Rounding may move the log likelihood by {found.rounding:.1g}, because the scale "
                "and the nugget are tiny beside the skew. Raise either.",
                ConvergenceWarning,
            )
    if cause:
        remedy = "Try another engine, or fewer knots."
        warn(f"{cause}, so the log likelihood is rough. {remedy}", ConvergenceWarning)
    return float(value + fitted.model.warp.log_unit(fitted.data))


def leave_one_out(predictor: Predictor) -> dict[str, Array]:
    data = predictor.fitted.data

    def columns(law: Law, part: slice) -> Array:
        y, sides = data.y[part], data.censored[part]
        scores = np.where(sides > 0, -law.scores(y, 1.0), law.scores(y, -1.0))
        beyond = Box.between(
            np.where(sides > 0, scores, -np.inf), np.where(sides < 0, scores, np.inf)
        )
        z = np.where(sides, beyond.moments()[1], scores)
        return np.column_stack([*law.moments(), z, law.log_score(y, sides)])

    law = FieldLaw(predictor, data.left_out(np.arange(len(data))), data.noise)
    table = law.each(columns, needs_shape=False)
    return dict(zip(("mean", "std", "z", "log_density"), table.T, strict=True))
