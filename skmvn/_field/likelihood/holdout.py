"""Leave-one-out prediction of the training rows."""

from functools import partial

import numpy as np

from skmvn._core.parallel import chunks
from skmvn._core.typing import Array
from skmvn._field.likelihood.measured import Evaluation, Likelihood
from skmvn._field.solvers.protocol import Kriging
from skmvn._linalg.sources import row_squares

#: A row that alone determines an effect has a leverage of 1, and so an infinite variance.
_MOST_LEVERAGE = 1 - 1e-6


def kriging_of(
    likelihood: Likelihood, evaluation: Evaluation, breadth: int, like: Kriging | None = None
) -> Kriging:
    """The solver's predictor at an evaluation, with `breadth` times the fit's neighbours."""
    kernel = partial(likelihood.model.kernel.at, evaluation.terms.values)
    blocks = [block for block, _ in evaluation.blocks]
    return likelihood.solver.kriging(kernel, evaluation.terms.noise.value, blocks, breadth, like)


def hold_out(
    likelihood: Likelihood, evaluation: Evaluation, kriging: Kriging, rows: Array
) -> tuple[Array, ...]:
    """For each row: its value less its prediction, and that error's variance.

    Kriging gives an error e of variance v with the effects known. Taking the row out of their
    posterior as well, where it has the leverage h, leaves e / (1 - h), of variance v / (1 - h).
    """
    effects = evaluation.effects
    results = []
    signed = np.r_[1.0, -effects.mean]
    for part in chunks(len(rows), max(2**22 // kriging.cost(len(signed)), 1200)):
        errors_of, variances = kriging.leave_out(rows[part])
        errors = errors_of(lambda rows: likelihood.columns(evaluation.terms, rows).matrix)
        leverage = row_squares(effects.spread(errors[:, 1:])) / np.maximum(variances, 1e-300)
        complement = 1 - np.minimum(leverage, _MOST_LEVERAGE)
        results.append([errors @ signed / complement, variances / complement])
    return tuple(np.hstack(results))
